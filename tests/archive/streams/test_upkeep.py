"""From pieces to parts to an ordinary recording, and what may happen on the way."""

import io
from datetime import timedelta

import numpy as np
import pytest
from django.test import Client
from django.utils import timezone

import ecgarchive
from ecgarchive.archive.ingest import compression
from ecgarchive.archive.integrity import mirroring, verification
from ecgarchive.archive.models import Blob, Job, Recording, StreamDay, StreamPart, StreamPiece
from ecgarchive.archive.patients import review
from ecgarchive.archive.storage.blob_store import FolderStore
from ecgarchive.archive.streams import opening, upkeep
from ecgarchive.source import Excerpt, load
from tests.archive.helpers import age, days_pass, flip, row, set_policy
from tests.archive.mirrors import contents, copies_of, mirror, unmount  # noqa: F401
from tests.archive.streams.sender import RATE, Sender, finish, fold
from tests.hospital import refusal


def with_part_and_piece(hospital, **fields):
    bed = Sender(hospital, **fields)
    bed.send(0, 20)
    fold(hospital)
    bed.send(20, 30)
    return bed


def parts_in(hospital):
    return [path for path in hospital.objects() if "-part-" in path.name]


def test_the_closed_recording_is_an_ordinary_one(hospital):
    bed = with_part_and_piece(hospital)
    assert not bed.close()["live"]["is_open"]
    assert bed.post(30, [[1], [1]]).json()["code"] == "stream_closed"
    fold(hospital)
    assert bed.status()["status"] == "queued"
    assert bed.read() == bed.samples
    finish(hospital)
    days_pass(hospital, 0)
    assert (bed.close()["status"], bed.status()["live"]) == ("stored", None)
    assert len(hospital.objects()) == Blob.objects.count() == 1
    assert bed.status()["stored_bytes"] == hospital.counted_bytes()
    assert [each["kind"] for each in hospital.get("changes/").json()["results"]] == ["stored"]
    assert hospital.get(bed.route + "summary/").status_code == 200
    original = ecgarchive.decompress(hospital.get(bed.route + "original/").getvalue())
    assert [each.samples.tolist() for each in original.channels] == bed.samples
    set_policy(hospital, ageing_after_days=0, ageing_codec="spiht", ageing_target="peak_uv=40")
    age(hospital)
    assert bed.status()["aged_at"]
    assert 0 < np.abs(np.subtract(bed.read(), bed.samples)).max() <= 40 / 5
    set_policy(hospital, ageing_after_days=None)
    compression.run(row(bed.route).jobs.get(kind="restore").pk)
    assert bed.read() == bed.samples


@pytest.mark.parametrize("how", [{}, {"codec": "spiht", "target": "rms_uv=20,peak_uv=80"}])
def test_it_is_as_small_as_an_upload_and_lossy_only_once(hospital, data, how):
    with ecgarchive.formats.open_recording([data / "mitdb" / "100.hea"]) as opened:
        whole = ecgarchive.Recording(load(Excerpt(opened.source, 0, 120)).channels)
    names = ("label", "sampling_rate", "gain", "baseline", "unit")
    channels = [{name: getattr(each, name) for name in names} for each in whole.channels]
    samples = [each.samples.tolist() for each in whole.channels]
    bed = Sender(hospital, channels=channels, **how)
    for start_s in range(0, 120, 20):
        bed.post(start_s, [each[start_s * 360 :][: 20 * 360] for each in samples])
        fold(hospital)
    assert bed.read() == samples
    bed.close()
    finish(hospital)
    uploaded = hospital.stored(hospital.wfdb_files(whole, "whole"), patient="MRN-2", **how)
    assert bed.read() == bed.read(uploaded)
    assert (bed.read() == samples) == (not how) == bed.status()["lossless"]
    assert row(bed.route).stored_bytes <= 1.1 * row(uploaded).stored_bytes


def test_a_stream_too_short_for_its_bit_rate_is_kept_exactly(hospital):
    bed = Sender(hospital, codec="spiht", target="bit_rate=100")
    bed.send(0, 1)
    bed.close()
    finish(hospital)
    assert (bed.status()["status"], bed.status()["lossless"]) == ("stored", True)
    assert bed.read() == bed.between(0, 1)


def test_a_silent_stream_closes_itself(hospital, settings):
    silent, empty, busy = with_part_and_piece(hospital), Sender(hospital), Sender(hospital)
    long_ago = timezone.now() - timedelta(seconds=settings.STREAM_IDLE_S + 1)
    StreamDay.objects.update(last_piece_at=long_ago)
    busy.send(0, 1)
    upkeep.close_silent()
    finish(hospital)
    assert [bed.status()["status"] for bed in (silent, empty, busy)] == ["stored", "failed", "live"]
    assert "before any sample" in empty.status()["error"]
    assert silent.read() == silent.samples


def test_each_day_is_a_recording_in_the_chart_of_the_day_before(hospital, monkeypatch):
    monkeypatch.setattr(opening, "DAY_S", 11)
    bed = Sender(hospital)
    bed.send(0, 8)
    assert hospital.post(bed.route + "move/", "admin", patient="MRN-2").status_code == 200
    second = bed.send(10, 12)["recording_id"]
    assert bed.send(8, 10)["recording_id"] == bed.id
    assert bed.status()["live"]["continued_in"] == second
    StreamDay.objects.filter(pk=bed.id).update(last_piece_at=timezone.now() - timedelta(1))
    upkeep.close_silent()
    finish(hospital)
    assert bed.status()["status"] == "stored"
    assert bed.post(10, bed.between(10, 13)).json()["code"] == "stream_closed"
    third = bed.send(12, 30)["recording_id"]
    assert refusal(hospital.post(f"streams/{second}/close/"), 404)
    assert bed.close()["id"] == third
    finish(hospital)
    for day, recording_id in enumerate((bed.id, second, third)):
        found = hospital.get(f"recordings/{recording_id}/").json()
        assert (found["status"], found["patient"]) == ("stored", "MRN-2")
        assert found["start_time"] == f"2024-05-06T09:15:{11 * day:02}+02:00"
        assert bed.read(f"recordings/{recording_id}/") == bed.between(11 * day, 11 * day + 11)


def test_the_days_that_a_move_leaves_behind_are_doubtful(hospital, monkeypatch):
    def doubtful():
        return {each["id"] for each in hospital.get("doubtful/", "admin").json()["results"]}

    monkeypatch.setattr(opening, "DAY_S", 5)
    bed, other = Sender(hospital), Sender(hospital)
    first, second, third = (bed.send(at, at + 5)["recording_id"] for at in (0, 5, 10))
    hospital.post(f"recordings/{second}/move/", "admin", patient="MRN-2")
    fourth = bed.send(15, 20)["recording_id"]
    review.request(Recording.objects.all())
    review.run_due()
    assert doubtful() == {first, third, fourth}
    assert "another day" in bed.segment(f"recordings/{fourth}/")["identity_warning"]
    assert not other.status()["identity_warning"]
    hospital.post(f"recordings/{first}/confirm-patient/", "admin")
    for day in (third, fourth):
        assert not hospital.post(f"recordings/{day}/move/", "admin", patient="MRN-2").json()[
            "warnings"
        ]
    assert doubtful() == set()


def test_a_stream_is_not_on_the_worklist(hospital):
    bed, ecg = with_part_and_piece(hospital), hospital.stored()
    for _ in ("live", "stored"):
        listed = hospital.get("worklist/").json()["results"]
        assert [f"recordings/{each['id']}/" for each in listed] == [ecg]
        bed.close()
        finish(hospital)


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_held_stream_takes_pieces_until_it_is_released(hospital, is_closed):
    Sender(hospital, stated_patient={"name": "Berg^Anna", "birth_date": "1950-01-02"})
    stranger = {"name": "Okafor^Ben", "birth_date": "1988-11-30"}
    bed = with_part_and_piece(hospital, stated_patient=stranger)
    assert bed.opened["status"] == "held"
    if is_closed:
        bed.close()
    finish(hospital)
    assert bed.status()["status"] == "held"
    assert refusal(hospital.get(bed.route + "segment/"), 404)
    released = hospital.post(bed.route + "release/", "admin", patient="MRN-2").json()
    assert released["status"] == ("queued" if is_closed else "live")
    assert bed.read() == bed.samples
    bed.close()
    finish(hospital)
    assert (bed.status()["status"], bed.read()) == ("stored", bed.samples)


def test_a_live_recording_follows_a_merge(hospital):
    bed, other = with_part_and_piece(hospital), Sender(hospital, patient="MRN-2")
    merged = hospital.post(f"patients/{bed.opened['patient_id']}/merge/", "admin", into="MRN-2")
    assert merged.status_code == 200
    assert bed.post(30, [[1], [1]]).status_code == 200
    assert bed.status()["patient_id"] == other.opened["patient_id"]
    assert bed.read(duration=30) == bed.samples


def test_a_deleted_live_recording_can_come_back_or_be_erased(hospital):
    kept, erased = with_part_and_piece(hospital), with_part_and_piece(hospital)
    for bed in (kept, erased):
        assert hospital.post(bed.route + "delete/", "admin").status_code == 200
        assert "deleted" in refusal(bed.post(30, [[1], [1]]), 409)
        assert refusal(hospital.post(f"streams/{bed.id}/close/"), 404)
    StreamDay.objects.filter(pk=kept.id).update(state="closed")
    finish(hospital)
    assert not hospital.get("changes/").json()["results"]
    hospital.post(kept.route + "undelete/", "admin")
    days_pass(hospital, 365)
    finish(hospital)
    days_pass(hospital, 0)
    assert (kept.status()["status"], kept.read()) == ("stored", kept.samples)
    assert len(hospital.objects()) == Recording.objects.count() == 1
    assert not StreamPiece.objects.exists()


def test_pieces_stay_while_the_store_garbles_their_part(hospital, monkeypatch):
    bed, put = Sender(hospital), FolderStore.put
    bed.send(0, 30)
    with monkeypatch.context() as patch:
        patch.setattr(
            FolderStore, "put", lambda self, key, it: put(self, key, io.BytesIO(it.read()[::-1]))
        )
        fold(hospital)
    assert (StreamPiece.objects.count(), parts_in(hospital)) == (1, [])
    fold(hospital)
    assert (StreamPiece.objects.count(), bed.read()) == (0, bed.samples)


def test_nothing_is_dropped_before_the_mirror_has_what_replaces_it(hospital, mirror):  # noqa: F811
    mount = unmount(mirror)
    bed = with_part_and_piece(hospital)
    flip(parts_in(hospital)[0])
    assert len([fault for fault in verification.check_all() if fault]) == 1
    fold(hospital)  # The damaged part is made again from its piece.
    days_pass(hospital, 0)
    fold(hospital)
    assert (StreamPiece.objects.count(), bed.read()) == (2, bed.samples)
    mount()
    mirroring.catch_up()
    fold(hospital)
    assert (StreamPiece.objects.count(), copies_of(hospital, bed.route)["intact"]) == (0, 2)
    flip(parts_in(hospital)[0])
    assert bed.read() == bed.samples
    bed.close()
    finish(hospital)
    assert bed.status()["status"] == "stored"
    assert StreamPart.objects.exists()
    mirroring.catch_up()
    fold(hospital)
    days_pass(hospital, 0)
    mirroring.catch_up()
    assert list(contents(mirror)) == list(contents(hospital.blobs)) == [row(bed.route).blob.key]


def test_a_blob_that_is_damaged_at_once_is_made_again_from_the_parts(hospital):
    bed = with_part_and_piece(hospital)
    bed.close()
    fold(hospital)
    hospital.work()
    flip(hospital.blobs / row(bed.route).blob.key)
    finish(hospital)
    assert (StreamPart.objects.count(), bed.read()) == (0, bed.samples)


def test_a_lost_part_is_reported_and_never_becomes_a_gap(hospital):
    bed = with_part_and_piece(hospital)
    (part,) = parts_in(hospital)
    intact = part.read_bytes()
    part.unlink()
    assert refusal(hospital.get(bed.route + "segment/"), 500)
    assert bed.post(0, bed.between(0, 2)).json()["code"] == "faulty_copy"
    (finding,) = hospital.get("integrity/", "admin").json()["findings"]
    assert (finding["part"], finding["recordings"]) == ("part of a stream", [bed.id])
    bed.close()
    finish(hospital)
    assert (bed.status()["status"], bed.read(start=21)) == ("failed", bed.between(21, 30))
    part.write_bytes(intact)
    hospital.post(bed.route + "retry/")
    finish(hospital)
    assert (bed.status()["status"], bed.read()) == ("stored", bed.samples)


def test_the_pages_show_a_stream_before_and_after_it_is_stored(hospital):
    bed = with_part_and_piece(hospital)
    chart = f"patients/{bed.opened['patient_id']}/"
    pages = {
        "admin": ["admin/", f"admin/{bed.route}", f"admin/{chart}", "admin/queue/", "admin/audit/"],
        "physician": [bed.route, chart, "worklist/", f"api/v1/fhir/Observation/{bed.id}"],
        "uploader": ["upload/", "upload/recent/"],
    }
    for _ in range(2):
        for who, addresses in pages.items():
            browser = Client()
            browser.force_login(hospital.logins[who].user)
            assert [each for each in addresses if browser.get(f"/{each}").status_code != 200] == []
        bed.close()
        finish(hospital)
    assert bed.status()["channels"][0]["n_samples"] == 30 * RATE


@pytest.mark.parametrize("is_damaged", [False, True])
def test_an_aged_stream_is_restored_from_its_copy_or_says_why_not(hospital, is_damaged):
    bed = with_part_and_piece(hospital)
    bed.close()
    finish(hospital)
    set_policy(hospital, ageing_after_days=0, ageing_codec="spiht")
    age(hospital)
    if is_damaged:
        flip(hospital.blobs / row(bed.route).lossless_copy.key)
    set_policy(hospital, ageing_after_days=None)
    job = Job.objects.get(kind="restore")
    compression.run(job.pk)
    assert (bed.read() == bed.samples) != is_damaged
    assert Job.objects.filter(error__contains="lossless copy is missing").exists() == is_damaged
