"""A read that meets damage records it, serves the other copy and repairs the bad one."""

import hashlib
import io
import random

import pytest

from ecgarchive.archive.integrity import copies, failover, mirroring, splicing, verification
from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import Blob
from ecgarchive.archive.retrieval import reads
from ecgarchive.errors import DamagedError
from ecgarchive.recording import Span
from ecgarchive.synthetic import synthetic_ecg
from tests.archive.helpers import flip, originals, row, set_policy
from tests.archive.mirrors import (  # noqa: F401
    HARMS,
    contents,
    copies_of,
    mirror,
    samples,
    segment,
    unmount,
)
from tests.archive.patients.test_patient_models import send  # noqa: F401
from tests.hospital import refusal

# ruff: noqa: F811


def test_each_kind_of_read_survives_each_harm(hospital, mirror):
    route = hospital.stored()
    mirroring.catch_up()
    intact, (path,) = contents(hospital.blobs), hospital.objects()
    ways = (
        lambda: samples(hospital, route) == [c.samples.tolist() for c in hospital.signal.channels],
        lambda: originals(hospital, route) == hospital.files,
        lambda: [hospital.get(route + "export/").getvalue()] == list(intact.values()),
    )
    for name, harm in HARMS.items():
        for is_right in ways:
            harm(path)
            assert is_right(), name
            assert contents(hospital.blobs) == intact, name
    assert Blob.objects.get().repaired_at


def test_so_do_models_copies_and_uploads(hospital, mirror, send):
    set_policy(hospital, lossless_copy_days=1)
    route = send(1)
    mirroring.catch_up()
    intact = contents(hospital.blobs)
    before = samples(hospital, route), originals(hospital, route)
    for path in hospital.objects():
        for harm in HARMS.values():
            harm(path)
            assert (samples(hospital, route), originals(hospital, route)) == before
            assert contents(hospital.blobs) == intact
    route = hospital.accepted()
    mirroring.catch_up()
    for path, harm in zip(hospital.objects("uploads"), HARMS.values(), strict=False):
        harm(path)
    hospital.work()
    assert originals(hospital, route) == hospital.files


def test_a_download_changes_copies_midway(hospital, mirror, monkeypatch):
    monkeypatch.setenv("ECGARCHIVE_THREADS", "2")
    monkeypatch.setattr(failover, "_CHECKED_AT_ONCE_BYTES", 0)
    signal = synthetic_ecg(600, 250, n_leads=2, seed=1)
    route = hospital.stored(hospital.wfdb_files(signal, "long"))
    mirroring.catch_up()
    under_way = reads.open_blob(row(route))
    under_way.read([Span(0, 0, 100)])
    flip(hospital.objects()[0])
    for number, sent in enumerate(signal.channels):
        (found,) = under_way.read([Span(number, 0, len(sent.samples))])
        assert found.samples.tolist() == sent.samples.tolist()
    assert Blob.objects.get().fault == copies.SUSPECTED
    mirroring.catch_up()
    assert contents(hospital.blobs) == contents(mirror)
    assert copies_of(hospital, route)["intact"] == 2


def test_the_mirror_serves_while_the_main_store_is_away(hospital, mirror):
    route = hospital.stored()
    mirroring.catch_up()
    mount = unmount(hospital.blobs)
    assert originals(hospital, route) == hospital.files
    mount()
    assert Blob.objects.get().fault == ""


def test_a_check_repairs_either_copy_or_both_and_worsens_neither(hospital, mirror):
    key = row(hospital.stored()).blob.key
    mirroring.catch_up()
    intact, ours, theirs = contents(mirror), hospital.blobs / key, mirror / key
    for harms in (
        *([(path, harm)] for path in (ours, theirs) for harm in HARMS.values()),
        [(ours, flip), (theirs, HARMS["flipped in its header"])],
        [(ours, HARMS["cut"]), (theirs, HARMS["flipped in its header"])],
    ):
        for path, harm in harms:
            harm(path)
        assert list(verification.check_all(mirroring.connect())) == [None]
        assert contents(mirror) == contents(hospital.blobs) == intact
    flip(ours, 0.9)
    HARMS["cut"](theirs)
    damaged = ours.read_bytes(), theirs.read_bytes()
    assert all(verification.check_all(mirroring.connect()))
    assert (ours.read_bytes(), theirs.read_bytes()) == damaged


@pytest.mark.parametrize("seed", range(20))
def test_splicing_finds_the_original(seed):
    draw = random.Random(seed)
    data = draw.randbytes(4000)
    pair = [bytearray(data), bytearray(data)]
    for place in draw.sample(range(0, 3900, 100), 5):
        draw.choice(pair)[place : place + 20] = draw.randbytes(20)
    found = splicing.splice(*map(io.BytesIO, pair), len(data), hashlib.sha256(data).hexdigest())
    assert found.getvalue() == data
    assert splicing.splice(*map(io.BytesIO, pair), len(data), "0" * 64) is None


@pytest.mark.parametrize("harm", HARMS.values(), ids=HARMS)
def test_without_a_mirror_a_failed_read_is_recorded(hospital, harm):
    route = hospital.stored()
    harm(hospital.objects()[0])
    assert hospital.get(route + "segment/").status_code >= 400
    assert hospital.get("integrity/", "admin").json()["n_faults"] == 1
    status = hospital.get(route, "uploader").json()
    assert (status["copies"]["intact"], status["copies"]["damaged"]) == (0, True)
    assert "Keep your files" in status["warnings"][-1]


def test_an_unmounted_store_is_an_outage(hospital):
    stored, queued = hospital.stored(), hospital.accepted(patient="MRN-2")
    writing.write_overdue(older_than_s=0)  # as its commit would have
    mount = unmount(hospital.blobs)
    refusal(hospital.upload(patient="MRN-3"), 503)
    refusal(hospital.upload(), 503)
    refusal(hospital.get(stored + "segment/"), 503)
    hospital.work()
    with pytest.raises(OSError, match="not mounted"):
        list(verification.check_all())
    mount()
    assert hospital.status(queued) == "queued"
    assert hospital.get("integrity/", "admin").json()["n_faults"] == 0


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", ["blob", "model"])
def test_a_lossless_copy_stands_in_and_says_so(hospital, send, monkeypatch, kind, is_large):
    if is_large:
        monkeypatch.setattr(reads, "_TESTED_WHOLE_BYTES", 0)
    set_policy(hospital, lossless_copy_days=1)
    route = send(1) if kind == "model" else hospital.stored(codec="spiht", target="rms_uv=20")
    assert segment(hospital, route)["quality"]["codec"] == row(route).codec
    blob = hospital.blobs / row(route).blob.key
    flip(hospital.objects("models")[0] if kind == "model" else blob)
    found = segment(hospital, route)
    assert found["quality"]["codec"] == "lossless"
    if kind == "blob":
        assert found["channels"][0]["samples"] == hospital.signal.channels[0].samples.tolist()
    assert hospital.get("integrity/", "admin").json()["n_faults"] == 1


def test_a_large_blob_stays_open_between_pages_until_a_read_of_it_fails(hospital, monkeypatch):
    monkeypatch.setattr(failover.read_cache, "is_large", lambda _: True)
    blob = row(hospital.stored()).blob
    [path] = hospital.objects("recordings")
    whole = [Span(0, 0, hospital.signal.lengths[0])]

    def reopen():
        return failover.reopen_container(blob.key, blob.n_bytes, lambda: None)

    first = reopen()
    assert reopen() is first
    flip(path)
    with pytest.raises(DamagedError):
        first.read(whole)
    flip(path)
    assert reopen() is not first
    assert (reopen().read(whole)[0].samples == hospital.signal.channels[0].samples).all()


def test_background_work_does_not_take_the_blob_that_readers_have_open(hospital, monkeypatch):
    monkeypatch.setattr(failover.read_cache, "is_large", lambda _: True)
    recording = row(hospital.stored())
    shared = reads.open_whole(recording)[0]
    assert reads.open_whole(recording)[0] is shared
    assert reads.open_blob(recording) is not shared
    assert reads.open_as_filed(recording)[0] is not shared
