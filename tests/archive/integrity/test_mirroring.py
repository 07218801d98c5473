"""The mirror holds every object, and an upload stays until it does."""

import shutil
import threading
from datetime import timedelta

import pytest
from django.utils import timezone

from ecgarchive.archive.audit import heads
from ecgarchive.archive.integrity import mirroring, verification
from ecgarchive.archive.models import Blob, MirrorRemoval
from ecgarchive.archive.periodic import mirror_upkeep
from ecgarchive.archive.periodic.recovery import run_pass
from ecgarchive.archive.statistics import gauges
from ecgarchive.archive.storage import deadlines, store_marker
from ecgarchive.archive.storage.blob_store import FolderStore, blob_store, mirror_store
from ecgarchive.service.home import SetupError
from tests.archive.helpers import days_pass, flip, originals, row, set_policy
from tests.archive.mirrors import contents, copies_of, mirror, unmount, use_mirror  # noqa: F401
from tests.archive.patients.test_patient_models import send  # noqa: F401
from tests.archive.storage.test_s3 import BROKEN, REFUSED
from tests.misbehaving_s3 import MisbehavingS3

# ruff: noqa: F811


def test_it_gets_every_kind_of_object_before_the_upload_goes(hospital, mirror, send):
    set_policy(hospital, lossless_copy_days=1)
    route, waiting = send(1), hospital.accepted()
    head = heads.key_of(heads.advance())
    run_pass(hospital.notify)
    assert row(route).files.filter(kept=True).exists()
    assert copies_of(hospital, route)["intact"] == 1
    assert gauges.read().recordings_short_of_copies == {"2": 2}

    mirror_upkeep.run_due()
    assert hospital.upload_is_kept()  # of the waiting recording alone
    assert contents(mirror) == contents(hospital.blobs)
    assert len(contents(mirror)) == 3 + len(hospital.files)
    assert (mirror / head).exists()
    both = {"intact": 2, "configured": 2, "backed_up": False, "damaged": False}
    assert copies_of(hospital, route) == copies_of(hospital, waiting) == both
    assert gauges.read().recordings_short_of_copies == {"2": 0}
    Blob.objects.update(backed_up_at=timezone.now())
    assert copies_of(hospital, route)["backed_up"]

    hospital.work()
    mirroring.catch_up()
    assert contents(mirror) == contents(hospital.blobs)
    assert not hospital.objects("uploads")
    assert not mirroring.has_work()


def test_a_mirror_that_damages_what_it_gets_keeps_the_upload(hospital, mirror, monkeypatch):
    def replace(store, key, content, replace=FolderStore.replace):
        replace(store, key, content)
        flip(store.root / key)

    route = hospital.stored()
    monkeypatch.setattr(FolderStore, "replace", replace)
    mirroring.catch_up()
    assert hospital.upload_is_kept()
    assert copies_of(hospital, route)["intact"] == 1
    assert "In the mirror" in hospital.get("integrity/", "admin").json()["findings"][0]["fault"]


def test_an_old_model_is_read_again_before_an_upload_relies_on_it(hospital, mirror, send):
    send(1)
    mirroring.catch_up()
    flip(next(path for path in mirror.glob("models/**/*") if path.is_file()))
    Blob.objects.update(mirror_checked_at=timezone.now() - timedelta(days=1))
    send(1)
    mirroring.catch_up()
    assert contents(mirror) == contents(hospital.blobs)


def test_an_unmounted_mirror_is_no_copy_and_catches_up(hospital, mirror):
    erased = hospital.stored(patient="MRN-2")
    mirroring.catch_up()
    mount = unmount(mirror)
    route = hospital.stored()
    mirroring.catch_up()
    assert hospital.upload_is_kept()
    assert copies_of(hospital, erased)["intact"] == 1
    assert gauges.read().mirror_up == {"mirror": 0}
    hospital.post(erased + "delete/", "admin")
    days_pass(hospital, 400)

    mount()
    mirroring.catch_up()
    assert list(contents(mirror)) == list(contents(hospital.blobs)) == [row(route).blob.key]
    assert not MirrorRemoval.objects.exists()


def test_a_mirror_that_goes_just_after_its_check_leaves_no_bare_mount_point_to_adopt(
    hospital, mirror
):
    route = hospital.stored()
    mirroring.catch_up()
    unmount(mirror)
    store_marker.note_mirror_place()  # which follows each check
    mirroring.catch_up()
    assert (list(mirror.iterdir()), copies_of(hospital, route)["intact"]) == ([], 1)


@pytest.mark.parametrize("how", ["added", "emptied", "replaced", "seeded"])
def test_a_new_mirror_is_filled(hospital, settings, how):
    route, folder = hospital.stored(), hospital.folder / "mirror"
    if how == "seeded":
        shutil.copytree(hospital.blobs / "recordings", folder / "recordings")
        flip(folder / row(route).blob.key)
    use_mirror(settings, folder)
    if how in ("emptied", "replaced"):
        mirroring.catch_up()
    if how == "emptied":
        for path in folder.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    if how == "replaced":
        unmount(folder)
    mirror_upkeep.run_due(is_starting=how == "replaced")
    assert contents(folder) == contents(hospital.blobs) != {}
    assert copies_of(hospital, route)["intact"] == 2


@pytest.mark.parametrize("marker", ["archive-0", "mirror-0-0", f"uploads/{32 * '0'}-0"])
def test_another_archives_store_is_no_mirror(hospital, settings, marker):
    theirs = use_mirror(settings, hospital.folder / "theirs")
    (theirs / marker).parent.mkdir(parents=True)
    (theirs / marker).touch()
    route = hospital.stored()
    mirror_upkeep.run_due(is_starting=True)
    assert [path for path in theirs.rglob("*") if path.is_file()] == [theirs / marker]
    assert hospital.upload_is_kept()
    assert copies_of(hospital, route)["intact"] == 1


def test_nor_is_the_main_store(hospital, settings):
    (hospital.folder / "link").symlink_to(hospital.blobs)
    for folder in (hospital.folder / "link", hospital.blobs / "inside"):
        use_mirror(settings, folder)
        for step in (store_marker.claim_store, store_marker.take_over):
            with pytest.raises(SetupError, match="overlap"):
                step()
        assert mirroring.connect() is None


def test_a_mirror_that_hangs_is_left_alone(hospital, mirror, monkeypatch):
    calls, released = [], threading.Event()

    def read(store, *args, read=FolderStore.read):
        if store.root == mirror:
            calls.append(args)
            released.wait()
        return read(store, *args)

    monkeypatch.setattr(FolderStore, "read", read)
    try:
        route = hospital.stored()
        assert originals(hospital, route) == hospital.files
        run_pass(hospital.notify)
        assert calls == []
        monkeypatch.setattr(deadlines, "_PATIENT_S", 0.2)
        assert mirroring.connect() is mirroring.connect() is None
        assert len(calls) == 1
        assert hospital.upload_is_kept()
    finally:
        released.set()


@pytest.mark.parametrize("answer", [BROKEN, REFUSED])
def test_one_bad_key_on_s3_is_named_and_stops_nothing(
    hospital, settings, s3_server, monkeypatch, answer
):
    monkeypatch.setattr("ecgarchive.archive.storage.s3._BLAME_AFTER_S", 0)
    monkeypatch.setattr("ecgarchive.archive.storage.retries._PATIENT_S", 1)
    with MisbehavingS3(s3_server.url) as proxy:
        options = s3_server.options() | {"endpoint_url": proxy.url}
        backend = "ecgarchive.archive.storage.s3.S3Store"
        settings.MIRROR_STORE = {"BACKEND": backend, "OPTIONS": options}
        bad, good = (row(hospital.stored(patient=f"MRN-{n}")).blob for n in range(2))
        mirroring.catch_up()
        assert not hospital.objects("uploads")
        proxy.rule = lambda seen: answer if seen.path.endswith(bad.key) else None
        mirror_store().delete(good.key)
        fault, other = verification.check_all(mirroring.connect())
        assert (fault.key, other) == (bad.key, None)
        whole = (good.key, 0, good.n_bytes)
        assert mirror_store().read(*whole) == blob_store().read(*whole)
