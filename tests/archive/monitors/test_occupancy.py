"""Whose a monitor's samples are, also when the record system is late."""

import pytest
from django.db import OperationalError, connection

from ecgarchive.archive.models import AuditEvent, BedEvent, Recording
from ecgarchive.archive.monitors import occupancy
from ecgarchive.archive.patients import review
from ecgarchive.archive.retention import deletion
from tests.archive.helpers import set_policy
from tests.archive.patients.people import merge
from tests.archive.streams.sender import finish
from tests.listeners.hl7.gateway import BED, lead, push, ramp, recordings, stamp
from tests.listeners.hl7.record_system import chart, line, pid, send

pytestmark = pytest.mark.usefixtures("ehr")

PEOPLE = {"A1": pid(), "B2": pid("B2", "Cole^Ben", "19550607", "M"), "": "PID|||"}


def adt(event, number, time_s, bed=BED):
    when = stamp(time_s, 0)
    send(f"ADT^{event}", line("EVN", f2=when), PEOPLE[number], f"PV1||I|{bed}", at=when)


def monitor(seconds, number="", **options):
    for second in seconds:
        push(second, lead(ramp(0, 100)), patient=PEOPLE.get(number, number), **options)


def filed():
    return [(each.patient and each.patient.number, each.duration_s) for each in recordings()]


def warnings(hospital):
    statuses = (hospital.get(f"recordings/{each.pk}/", "admin").json() for each in recordings())
    return [each["identity_warning"] for each in statuses]


def test_the_bed_gives_the_patient_and_each_change_ends_the_recording(hospital):
    adt("A01", "A1", 2)
    adt("A03", "A1", 5)
    adt("A01", "B2", 7)
    monitor(range(10))
    assert filed() == [(None, 2), ("A1", 3), (None, 2), ("B2", 3)]
    assert [each.status for each in recordings()] == ["held", "live", "held", "live"]
    assert warnings(hospital) == [""] * 4


@pytest.mark.django_db(transaction=True)
def test_an_outage_just_after_the_commit_refuses_no_message(monkeypatch):
    def fail_after_commit(*_):
        if not connection.in_atomic_block:
            raise OperationalError

    for name in ("_follow_change", "review"):
        monkeypatch.setattr(occupancy, name, fail_after_commit)
    adt("A01", "A1", -60)
    monitor([0])
    assert filed() == [("A1", 1)]


@pytest.mark.parametrize(("place", "number"), [("ICU", None), ("ICU^2", None), ("ICU^7", "A1")])
def test_a_ward_or_a_shared_room_gives_no_patient(place, number):
    adt("A01", "A1", -60, bed=place)
    adt("A01", "B2", -60)
    monitor(range(2), bed=place)
    assert filed() == [(number, 2)]


def test_a_message_that_spans_a_change_of_patient_is_held():
    adt("A01", "A1", 0)
    adt("A01", "B2", 2)
    monitor((0.5, 1.5, 2.5))
    assert filed() == [("A1", 1), (None, 1), ("B2", 1)]


def test_without_the_record_system_the_message_gives_the_patient():
    monitor((0, 1), "A1")
    monitor((2,), "B2")
    monitor((3,), "PID|||UNKNOWN")
    monitor((4,), "PID|||A1||Cole^Ben||19550607")
    assert filed() == [("A1", 2), ("B2", 1), (None, 1), (None, 1)]


@pytest.mark.parametrize("stated", ["B2", "PID|||A11", "PID|||||Cole^Ben||19550607"])
def test_a_message_that_disagrees_with_the_bed_is_held(stated):
    adt("A01", "A1", -60)
    monitor((0, 1), "A1")
    monitor((2, 3), stated)
    assert filed() == [("A1", 2), (None, 2)]


def test_a_monitor_that_still_names_the_last_patient_is_held():
    adt("A01", "A1", -60)
    monitor(range(3), "A1")
    adt("A02", "A1", 4, "WARD^1^1")
    monitor(range(3, 6), "A1")
    assert filed() == [("A1", 4), (None, 2)]
    assert not Recording.objects.exclude(doubt="").exists()


def test_beds_that_the_two_systems_name_differently_do_not_disagree():
    adt("A01", "A1", -60)
    monitor((0,), "A1", bed="ICU-23")
    monitor((0,), "B2", bed="ICU-23")
    monitor((1,), "A1", bed="ICU-23")
    assert filed() == [("A1", 2), ("B2", 1)]


@pytest.mark.parametrize("stated", ["", "A1"])
@pytest.mark.parametrize("late", [("A03", "A1", 2), ("A02", "A1", 2, "W^1^1"), ("A01", "B2", 2)])
def test_a_late_report_flags_what_is_filed_and_ends_it(hospital, stated, late):
    adt("A01", "A1", -60)
    monitor(range(4), stated)
    adt(*late)
    [warning] = warnings(hospital)
    assert warning.endswith("another patient's from 1 Mar 2024, 12:00:02 UTC.")
    monitor((4,), stated)
    assert filed() == [("A1", 4), ("B2" if late[1] == "B2" and not stated else None, 1)]
    assert AuditEvent.objects.filter(action="doubt_patient").count() == 1


def test_the_flag_reaches_a_stored_recording_and_lasts_until_an_admin_decides(hospital):
    adt("A01", "A1", -60)
    monitor(range(4))
    [recording] = recordings()
    route, admin = f"recordings/{recording.pk}/", hospital.logins["admin"].user
    hospital.post(f"streams/{recording.pk}/close/", "admin")
    finish(hospital)
    assert hospital.status(route) == "stored"
    adt("A11", "A1", 600)
    Recording.objects.update(is_reviewed=False)
    review.run_due()
    assert list(review.in_doubt(admin)) == [recording]
    assert "12:00:00" in hospital.get(f"{route}segment/").json()["identity_warning"]
    assert hospital.post(f"{route}move/", "admin", patient="B2").status_code == 200
    assert warnings(hospital) == [""]
    assert not review.in_doubt(admin)


def test_a_late_admission_leaves_the_held_stretch_to_an_admin():
    monitor(range(3))
    adt("A01", "A1", -60)
    monitor((3,))
    assert filed() == [(None, 3), ("A1", 1)]


def test_undoing_a_merge_gives_back_what_was_recorded_in_the_merged_patients_bed(hospital):
    adt("A01", "A1", -60)
    adt("A04", "B2", -60, bed="")
    merge(hospital, "A1", into="B2")
    monitor(range(2))
    assert filed() == [("B2", 2)]
    assert hospital.post(f"patients/{chart('A1').pk}/unmerge/", "admin").status_code == 200
    assert filed() == [("A1", 2)]


def test_erasing_a_patient_does_not_put_the_one_before_back_into_the_bed(hospital):
    adt("A01", "A1", -60)
    adt("A01", "B2", -30)
    set_policy(hospital, deletion_grace_days=0)
    hospital.post(hospital.stored(patient="B2") + "delete/", "admin")
    deletion.erase_due()
    assert not BedEvent.objects.filter(patient=chart("B2")).exists()
    monitor(range(2))
    assert filed() == [(None, 2)]
