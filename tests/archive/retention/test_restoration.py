"""Undoing ageing, and the minimum retention."""

from datetime import timedelta
from importlib import import_module

import pytest
from django.apps import apps
from django.db.models import F
from django.utils import timezone

from ecgarchive.archive.ingest import compression
from ecgarchive.archive.models import AuditEvent, Job, PatientModel, Recording
from ecgarchive.archive.periodic import recovery
from ecgarchive.archive.retention import ageing
from ecgarchive.archive.storage.blob_store import StoreUnavailableError, blob_store
from ecgarchive.errors import VerificationError
from ecgarchive.synthetic import synthetic_ecg
from tests.archive.helpers import age, days_pass, flip, originals, row, set_policy
from tests.archive.patients.test_patient_models import adds_up
from tests.hospital import refusal


def settle(hospital):
    """Let the workers and the periodic tasks finish all that is due."""
    for _ in range(2):
        recovery.run_pass(hospital.notify)
        hospital.work()
        days_pass(hospital, 0)


def time_passes(hospital, days):
    names = ("uploaded_at", "aged_at", "resent_at")
    Recording.objects.update(**{name: F(name) - timedelta(days=days) for name in names})
    days_pass(hospital, days)
    settle(hospital)


def days_until(date):
    return round((date - timezone.now()) / timedelta(days=1))


def status_of(hospital, route):
    """Without the size of its ledger entry, which differs by a few bytes with each revision."""
    status = hospital.get(route).json()
    return status | {"stored_bytes": status["stored_bytes"] - row(route).entry_bytes}


@pytest.fixture
def aged(hospital):
    """The route of an aged recording, and what the API said of it before."""
    route = hospital.stored()
    before = status_of(hospital, route)
    set_policy(hospital, ageing_after_days=0)
    age(hospital)
    assert not row(route).lossless
    return route, before


def assert_whole(hospital, route, before):
    assert status_of(hospital, route) == before
    assert originals(hospital, route) == hospital.files
    assert hospital.objects() == [hospital.blobs / row(route).blob.key]
    assert adds_up(hospital)


def test_switching_ageing_off_within_the_grace_period_undoes_it(hospital, aged):
    route, before = aged
    days_pass(hospital, 29)
    assert originals(hospital, route) == hospital.files
    set_policy(hospital, ageing_after_days=None)
    days_pass(hospital, 9)  # the workers are down, and the copy must wait for them
    settle(hospital)
    assert_whole(hospital, route, before)
    assert AuditEvent.objects.get(action="restore_lossless").recording_id == row(route).pk
    set_policy(hospital, ageing_after_days=0)
    age(hospital)
    assert not row(route).lossless


def test_one_change_cannot_both_age_and_take_away_the_time_to_undo_it(hospital):
    route = hospital.stored()
    set_policy(hospital, ageing_after_days=0, deletion_grace_days=0)
    age(hospital)
    time_passes(hospital, 6.9)
    assert not row(route).lossless
    assert originals(hospital, route) == hospital.files
    time_passes(hospital, 1.2)
    assert row(route).lossless_copy is None


def test_the_copy_follows_a_longer_grace_period_but_not_a_shorter(hospital, aged):
    for grace, left in ((0, 30), (90, 90)):
        set_policy(hospital, deletion_grace_days=grace)
        assert days_until(row(aged[0]).lossless_copy_until) == left


def test_a_copy_that_the_first_release_left_gets_the_grace_period(hospital, aged):
    Recording.objects.update(lossless_copy_until=F("aged_at"))
    migration = import_module("ecgarchive.archive.migrations.0006_first_release_data")
    migration._keep_aged_originals(apps, None)
    days_pass(hospital, 29)
    set_policy(hospital, ageing_after_days=None)
    settle(hospital)
    assert_whole(hospital, *aged)


def test_a_later_age_restores_only_what_is_no_longer_due(hospital, aged):
    time_passes(hospital, 10)
    young = hospital.stored(patient="MRN-2")
    age(hospital)
    assert not row(young).lossless
    set_policy(hospital, ageing_after_days=5)
    settle(hospital)
    assert (row(aged[0]).lossless, row(young).lossless) == (False, True)


@pytest.mark.parametrize("is_shared", [False, True])
def test_restoring_gives_up_the_models_that_no_other_recording_needs(
    hospital, is_shared, monkeypatch
):
    monkeypatch.setattr("ecgarchive.codecs.beat.Beat.needs_model", True)  # or none would pay
    files = hospital.wfdb_files(synthetic_ecg(240, 250, seed=2), "long")
    route = hospital.stored(files)
    set_policy(hospital, ageing_after_days=0)
    age(hospital)
    model_bytes = row(route).model_bytes
    assert model_bytes
    if is_shared:
        borrower = hospital.stored(files, codec="beat")
        samples = hospital.get(borrower + "export/").getvalue()
    set_policy(hospital, ageing_after_days=None)
    settle(hospital)
    assert (row(route).lossless, row(route).model_bytes) == (True, 0)
    assert PatientModel.objects.exists() == bool(hospital.objects("models")) == is_shared
    assert adds_up(hospital)
    if is_shared:
        assert row(borrower).model_bytes == model_bytes
        assert hospital.get(borrower + "export/").getvalue() == samples


def test_a_damaged_copy_never_replaces_the_lossy_blob(hospital, aged):
    route, _ = aged
    copy = hospital.blobs / row(route).lossless_copy.key
    flip(copy)
    set_policy(hospital, ageing_after_days=None)
    settle(hospital)
    assert (row(route).lossless, row(route).status) == (False, "stored")
    assert "damaged" in ageing.failures(row(route).site, Job.Kind.RESTORE).get().error
    days_pass(hospital, 40)
    flip(copy)
    set_policy(hospital, lossless_copy_days=1)
    settle(hospital)
    assert_whole(hospital, *aged)


@pytest.mark.parametrize("state", ["has its copy", "no copy", "damaged copy", "damaged blob"])
def test_sending_the_files_again_restores_an_aged_recording(hospital, aged, state):
    route, before = aged
    if state == "damaged copy":
        flip(hospital.blobs / row(route).lossless_copy.key)
    elif state != "has its copy":
        days_pass(hospital, 32)
        assert "no lossless copy" in refusal(hospital.get(route + "original/"), 409)
    if state == "damaged blob":
        flip(hospital.blobs / row(route).blob.key)
    for _ in range(2):
        answer = hospital.upload()
        assert (answer.status_code, answer.json()["id"]) == (200, before["id"])
    hospital.notified.clear()  # the broker loses the message
    compression.upload_removal.drop_verified()
    assert hospital.upload_is_kept()
    assert adds_up(hospital)
    Job.objects.update(due_at=timezone.now())
    settle(hospital)
    assert_whole(hospital, route, before)
    time_passes(hospital, 29)
    assert row(route).lossless, "it is not aged again straight away"
    time_passes(hospital, 2)
    assert not row(route).lossless


def test_resent_files_outlast_a_failed_job(hospital, aged, monkeypatch):
    def fail(*_):
        raise VerificationError("A sample differs.")

    days_pass(hospital, 32)
    with monkeypatch.context() as patch:
        patch.setattr(compression, "_verify", fail)
        hospital.upload()
        settle(hospital)
    assert not row(aged[0]).lossless
    assert hospital.upload_is_kept()
    hospital.upload()
    settle(hospital)
    assert_whole(hospital, *aged)


def test_resent_files_are_not_acknowledged_unless_they_are_stored(hospital, aged, monkeypatch):
    def fail(*_):
        raise StoreUnavailableError("The store is down.")

    monkeypatch.setattr(type(blob_store()), "put", fail)
    assert hospital.upload().status_code == 503
    assert not row(aged[0]).files.filter(kept=True).exists()


@pytest.mark.parametrize("is_set_first", [True, False])
def test_nothing_is_erased_within_the_minimum_retention(hospital, is_set_first):
    set_policy(hospital, deletion_grace_days=1, lossless_copy_days=1)
    set_policy(hospital, min_retention_days=100 * is_set_first)
    deleted, copied, old = (
        hospital.stored(),
        *(hospital.stored(patient="MRN-2", **asked) for asked in ({"codec": "beat"}, {})),
    )
    hospital.post(deleted + "delete/", "admin")
    set_policy(hospital, ageing_after_days=0)
    age(hospital)
    assert row(old).lossless == is_set_first
    set_policy(hospital, min_retention_days=100)
    time_passes(hospital, 99)
    assert days_until(row(deleted).erase_at) == 1
    assert originals(hospital, copied) == hospital.files
    assert row(old).lossless
    time_passes(hospital, 2.1)
    assert Recording.objects.count() == 2
    assert (row(copied).lossless_copy, row(old).lossless) == (None, False)


def test_a_shorter_minimum_retention_leaves_the_grace_period_to_undo_it(hospital):
    set_policy(hospital, min_retention_days=3650)
    route = hospital.stored()
    hospital.post(route + "delete/", "admin")
    time_passes(hospital, 100)
    for days, left in ((365, 265), (0, 30), (3650, 3550)):
        set_policy(hospital, min_retention_days=days)
        assert days_until(row(route).erase_at) == left
