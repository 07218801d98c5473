"""Whatever happened to the database, the store alone gives the archive back."""

import gzip
import random

import pytest
from django.db import connection, transaction

from ecgarchive.archive.audit import chain_check
from ecgarchive.archive.db import dump
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.jobs import job_queue
from ecgarchive.archive.ledger import checking, writing
from ecgarchive.archive.models import Erasure, Job, Patient, Recording, Site
from ecgarchive.archive.patients import review
from ecgarchive.archive.rebuild.run import rebuild
from ecgarchive.archive.storage import store_marker
from ecgarchive.archive.storage.blob_store import FolderStore
from ecgarchive.archive.users import accounts
from tests.archive.helpers import age, days_pass, flip, originals, set_policy
from tests.archive.patients.people import GIRL, MAN, WOMAN, chart, merge, route, send
from tests.archive.patients.test_random_histories import History
from tests.hospital import CAST

# Real commits, because entries are written when a transaction commits.
pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture
def archive(hospital):
    store_marker.claim_store()
    writing.write_everything()
    return hospital


def empty_the_database():
    statements = connection.ops.sql_flush(
        dump.no_style(), connection.introspection.django_table_names(only_existing=True)
    )
    connection.ops.execute_sql_flush(statements)


def snapshot():
    """What a dump of the database would hold, its store marker included."""
    tables = [*dump.backed_up_tables(), store_marker.StoreMark]
    return {table: list(dump.rows_of(table)) for table in tables}


def set_back(rows):
    empty_the_database()
    with transaction.atomic():
        for table, values in rows.items():
            columns = [field.column for field in table._meta.concrete_fields]
            dump.load(table, (dict(zip(columns, each, strict=True)) for each in values))
        dump.reset_sequences(list(rows))


def lose_database_and_rebuild(hospital):
    empty_the_database()
    report = rebuild()
    hospital.logins = {n: accounts.add_user(n, role, [site]) for n, (role, site) in CAST.items()}
    return report


def answers(hospital):
    """All that the API says of the north site, but for what follows from the store's state."""
    review.run_due()
    found = {"policy": hospital.get("sites/north/policy/", "admin").json()}
    for name in ("recordings/", "deleted/", "patients/", "duplicates/"):
        found[name] = hospital.get(name, "admin", page_size=500).json()["results"]
    for each in found["patients/"]:
        for tail in ("models/", "merged/"):
            found[each["id"], tail] = hospital.get(f"patients/{each['id']}/{tail}", "admin").json()
    for each in found["recordings/"] + found["deleted/"]:
        del each["doubt"], each["identity_warning"], each["warnings"]
        if each["status"] == "stored" and not each["deleted_at"]:
            each["content"] = hospital.get(route(each) + "segment/").json()["channels"]
            each["statements"] = hospital.get(route(each)).json()["statements"]
    return found


def work_off(hospital):
    hospital.notified += Job.objects.filter(state="waiting").values_list("pk", flat=True)
    hospital.work()


def entries(hospital, kind="*"):
    return sorted(hospital.blobs.glob(f"ledger/{kind}/*/*"))


def live_through_a_week(hospital):
    set_policy(hospital, time_zone="Europe/Berlin", lossless_copy_days=400, issuers=["N"])
    man, girl, woman = (
        send(hospital, MAN, "A"),
        send(hospital, GIRL, "A"),
        send(hospital, WOMAN, "W"),
    )
    lossy = [hospital.stored(patient="B", codec="pan-vq", target=f"prdn={n}") for n in (8, 9)]
    hospital.post(lossy[0] + "move/", "admin", patient="C")
    hospital.post(route(man) + "legal-hold/", "admin")
    hospital.patch(f"patients/{man['patient_id']}/", name="Berg^Carl")
    merge(hospital, "B", "A")
    hospital.post(route(woman) + "delete/", "admin")
    days_pass(hospital, 31)
    deleted = hospital.stored(patient="D")
    hospital.post(deleted + "delete/", "admin")
    hospital.stored(patient="D")
    return girl, woman, send(hospital, to="Q")


def test_a_lost_database_comes_back_as_it_was(archive):
    held, erased, queued = live_through_a_week(archive)
    before = answers(archive)
    report = lose_database_and_rebuild(archive)
    assert (report.problems, report.unclaimed, report.has_users) == ([], [], False)
    assert answers(archive) == before
    assert not Recording.objects.filter(pk=erased["id"]).exists()
    assert not any(b"Lund" in gzip.decompress(path.read_bytes()) for path in entries(archive))
    assert chain_check.check().faults == []

    archive.post(route(held) + "release/", "admin", patient="G")
    work_off(archive)
    assert [archive.status(route(each)) for each in (held, queued)] == ["stored"] * 2
    assert archive.upload(patient="D").status_code == 200
    (merged,) = Patient.objects.filter(number="B")
    archive.post(f"patients/{merged.pk}/unmerge/", "admin")
    assert archive.get("recordings/", patient="B").json()["count"] == 1


def test_an_older_database_is_brought_up_to_the_store(archive):
    kept, erased, aged = (archive.stored(patient=number) for number in "XYZ")
    archive.post(kept + "delete/", "admin")
    old = snapshot()
    archive.post(kept + "undelete/", "admin")
    archive.post(kept + "legal-hold/", "admin")
    archive.post(erased + "delete/", "admin")
    for number, new in (("X", "T"), ("Z", "X"), ("T", "Z")):
        archive.patch(f"patients/{chart(archive, number)['id']}/", number=new)
    set_policy(archive, ageing_after_days=0)
    age(archive)
    set_policy(archive, ageing_after_days=0, ageing_codec="spiht")
    live_through_a_week(archive)
    archive.stored(patient="Y")
    before = answers(archive)
    assert archive.get(aged).json()["aged_at"]

    set_back(old)
    Recording.objects.exclude(erase_at=None).update_untracked(erase_at="2020-01-01T00:00Z")
    days_pass(archive, 0)
    assert checking.check_all().n_ahead
    report = rebuild()
    assert (report.problems, report.recordings.n_erased) == ([], 1)
    assert answers(archive) == before
    assert originals(archive, kept) == archive.files
    assert (checking.check_all().n_ahead, chain_check.check().faults) == (0, [])
    again = rebuild().recordings
    assert (again.n_added, again.n_updated, again.n_erased) == (0, 0, 0)


@pytest.mark.parametrize("seed", range(2))
def test_random_histories_come_back(archive, seed):
    history, choose = History(archive, seed), random.Random(seed).choice
    for step in range(50):
        if step % 2 == 0:
            history.upload()
        else:
            history.correct(choose(["move", "release", "merge", "unmerge", "delete", "legal-hold"]))
        archive.work()
        if step == 20:
            old = snapshot()
        if step == 35:
            days_pass(archive, 31)
    before = answers(archive)
    set_back(old)
    assert (rebuild().problems, answers(archive)) == ([], before)
    assert (lose_database_and_rebuild(archive).problems, answers(archive)) == ([], before)


def test_a_failed_recording_that_was_deleted_is_not_tried_again(archive):
    at = archive.accepted()
    job_queue.fail(job_queue.claim(archive.notified.pop()), "No good.")
    assert archive.post(at + "delete/", "admin").status_code == 200
    lose_database_and_rebuild(archive)
    assert not Job.objects.exists()
    assert Recording.objects.values_list("status", "error").get() == ("failed", "No good.")


def test_an_earlier_archive_gains_its_entries_in_the_background(archive):
    at = archive.stored()
    for path in entries(archive):
        path.unlink()
    for table in (Site, Patient, Recording):
        table.objects.update(revision=1)
    writing.start_afresh()
    with pytest.raises(ConflictError, match="no ledger"):
        rebuild()
    days_pass(archive, 0)
    lose_database_and_rebuild(archive)
    assert originals(archive, at) == archive.files


def test_an_entry_that_could_not_be_written_is_written_later(archive, monkeypatch):
    at = archive.stored()

    def refuse(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(FolderStore, "put", refuse)
        assert archive.post(at + "legal-hold/", "admin").status_code == 200
    writing.write_overdue(older_than_s=0)
    lose_database_and_rebuild(archive)
    assert archive.get(at).json()["legal_hold"]


def test_a_check_mends_entries_from_the_database(archive):
    at = archive.stored()
    before = {path: path.read_bytes() for path in entries(archive)}
    flip(entries(archive, "recordings")[0])
    entries(archive, "charts")[0].unlink()
    entries(archive, "sites")[0].write_bytes(b"")
    assert checking.check_all() == checking.Outcome(n_checked=4, n_mended=3, n_ahead=0)
    assert {path: path.read_bytes() for path in entries(archive)} == before
    lose_database_and_rebuild(archive)
    assert originals(archive, at) == archive.files


def test_what_damaged_entries_cost_is_said_and_no_object_is_removed(archive):
    named, lost = route(send(archive, MAN, "A")), archive.stored(patient="B")
    for path in entries(archive):
        if lost.split("/")[1].replace("-", "") in path.name or "charts" in path.parts:
            flip(path)
    objects = archive.objects()
    report = lose_database_and_rebuild(archive)
    assert (len(report.problems), len(report.unclaimed)) == (4, 1)
    days_pass(archive, 0)
    assert (archive.get(named).json()["patient"], archive.objects()) == ("A", objects)
    assert not Erasure.objects.exists()


def test_a_user_added_before_the_rebuild_does_not_reset_the_policy(archive):
    set_policy(archive, min_retention_days=3650)
    at = archive.stored()
    empty_the_database()
    archive.logins["uploader"] = accounts.add_user("uploader", "uploader", ["north"])
    rebuild()
    assert Site.objects.get(name="north").min_retention_days == 3650
    assert archive.get(at, "uploader").status_code == 200
