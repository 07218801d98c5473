"""Who was in which bed, from admissions, transfers and discharges."""

import itertools
from datetime import UTC, datetime, timedelta

import pytest

from ecgarchive.archive.models import Site
from ecgarchive.archive.patients import beds
from tests.listeners.hl7.record_system import chart, line, pid, send

pytestmark = pytest.mark.usefixtures("ehr")


def event(code, hour, number="A1", place="", visit="V1"):
    segments = (
        line("EVN", f6=f"20240301{hour:02}00"),
        pid(number),
        line("PV1", f3=place, f19=visit),
    )
    send(f"ADT^{code}", *segments, at="20240302000000")


def at(hour):
    return datetime(2024, 3, 1, hour, tzinfo=UTC)


def who(place, *hours):
    site, bed = Site.objects.get(name="north"), beds.Bed(*place.split("^"))
    stays = (beds.stays_in(site, bed, at(n), at(n) + timedelta(microseconds=1)) for n in hours)
    numbers = ({stay.patient.number for stay in each} for each in stays)
    return [each.pop() if len(each) == 1 else None for each in numbers]


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_stays_follow_from_events_in_any_order(order):
    events = [
        ("A01", 8, "A1", "ICU^1^A"),
        ("A02", 10, "A1", "ICU^1^B"),
        ("A03", 12, "A1", "ICU^1^B"),
    ]
    for place in order:
        event(*events[place])
    assert who("ICU^1^A", 7, 8, 9, 10) == [None, "A1", "A1", None]
    stays = beds.stays_in(chart().site, beds.Bed("ICU", "1", "B"), at(0), at(23))
    assert stays == [beds.Stay(chart(), "A1", at(10), at(12))]


def test_an_unreported_discharge_ends_with_the_next_arrival_and_an_overlap_is_in_doubt():
    event("A01", 8, "A1", "ICU^1^A")
    event("A01", 10, "B2", "ICU^1^A")
    event("A03", 14, "B2")
    assert who("ICU^1^A", 9, 10, 15) == ["A1", "B2", None]
    event("A03", 12, "A1")
    assert who("ICU^1^A", 9, 11, 13) == ["A1", None, "B2"]


def test_another_visit_does_not_end_a_stay():
    event("A01", 8, place="ICU^1^A")
    event("A04", 9, place="ECHO", visit="V2")
    event("A03", 10, visit="V2")
    assert who("ICU^1^A", 11) == ["A1"]


def test_cancellations():
    event("A01", 8, place="ICU^1^A")
    event("A02", 10, place="ICU^1^B")
    event("A03", 12)
    event("A13", 12)
    assert who("ICU^1^B", 13) == ["A1"]
    event("A12", 10)
    assert who("ICU^1^B", 13) + who("ICU^1^A", 13) == [None, "A1"]
    event("A11", 8)
    assert who("ICU^1^A", 9) == [None]


def test_a_swap():
    event("A01", 8, "A1", "ICU^1^A")
    event("A01", 8, "B2", "ICU^1^B")
    send("ADT^A17", pid("A1"), "PV1|||ICU^1^B", pid("B2"), "PV1|||ICU^1^A")
    assert who("ICU^1^A", 11, 12) + who("ICU^1^B", 11, 12) == ["A1", "B2", "B2", "A1"]


def test_a_stay_follows_a_merge_and_its_undoing(hospital):
    event("A01", 8, "A1", "ICU^1^A")
    send("ADT^A40", pid("B2"), "MRG|A1", at="20240303000000")
    event("A03", 12, "B2")
    assert who("ICU^1^A", 9, 13) == ["B2", None]
    hospital.post(f"patients/{chart().pk}/unmerge/", "admin")
    assert who("ICU^1^A", 9) == ["A1"]


def test_a_time_without_an_offset_is_the_sites():
    Site.objects.update(time_zone="Europe/Berlin")
    event("A01", 8, place="ICU^1^A")
    assert who("ICU^1^A", 6, 7) == [None, "A1"]
