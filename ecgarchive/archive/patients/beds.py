"""Keep who was in which bed, from when to when.

Only arrivals and discharges are stored, and a stay lasts until its patient's next one. So messages
may come in any order, and a cancellation, a merge or its undoing needs no stay to be rewritten.
"""

from dataclasses import asdict, dataclass
from datetime import datetime

from django.db.models import Q, QuerySet

from ecgarchive.archive.models import BedEvent, Patient, Site

_EARLIER_ARRIVALS = 5  # So many are looked at for a stay that had already begun.


@dataclass(frozen=True)
class Bed:
    unit: str = ""
    room: str = ""
    bed: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, (self.unit, self.room, self.bed)))


@dataclass(frozen=True)
class Stay:
    """The stay excludes `until`, which is None if it goes on.

    `patient` is a chart that remains. `number` is that of the chart which was put in the bed, and
    which may be merged into it.
    """

    patient: Patient
    number: str
    since: datetime
    until: datetime | None


def note(site: Site, number: str, visit: str, kind: BedEvent.Kind, bed: Bed, at: datetime) -> None:
    """Note that the patient of an existing chart has come to a bed, or has been discharged."""
    patient = Patient.objects.get(site=site, number=number)
    place = asdict(Bed() if kind == BedEvent.Kind.DISCHARGE else bed)
    if any(place.values()) or kind != BedEvent.Kind.ADMISSION:
        event = {"site": site, "patient": patient, "visit": visit, "kind": kind, "at": at, **place}
        if not BedEvent.objects.filter(**event).exists():
            BedEvent.objects.create(**event)
            Patient.objects.filter(pk=patient.pk).touch()


def cancel(
    site: Site, number: str, visit: str, kind: BedEvent.Kind, at: datetime
) -> datetime | None:
    """Take back a visit's latest event of this kind, and return its time.

    An admission takes its transfers along.
    """
    if not (patient := Patient.objects.filter(site=site, number=number).first()):
        return None
    events = _events_of(patient).filter(_same_visit(visit), at__lte=at)
    if latest := events.filter(kind=kind).order_by("at", "pk").last():
        if kind == BedEvent.Kind.ADMISSION:
            _remove(events.filter(kind=BedEvent.Kind.TRANSFER, at__gte=latest.at))
        _remove(events.filter(pk=latest.pk))
    return latest.at if latest else None


def erase(patient: Patient) -> None:
    """Remove a chart's beds. A stay that only its arrival had ended gets an end of its own."""
    events = _events_of(patient)
    for arrival in events.exclude(bed=""):
        place = {"unit": arrival.unit, "room": arrival.room, "bed": arrival.bed}
        earlier = BedEvent.objects.filter(site=patient.site_id, at__lt=arrival.at, **place)
        if (before := earlier.order_by("at", "pk").last()) and _departure(before) is None:
            kind = BedEvent.Kind.TRANSFER
            note(patient.site, before.patient.number, before.visit, kind, Bed(), arrival.at)
    _remove(events)


def _remove(events: QuerySet[BedEvent]) -> None:
    """Each is in its chart's ledger entry."""
    Patient.objects.filter(pk__in=events.values("patient")).touch()
    events.delete()


def stays_in(site: Site, bed: Bed, start: datetime, end: datetime) -> list[Stay]:
    """List the stays that touch a span of time, the earliest first.

    Two overlap if the record system put two patients there. A stay whose end was never reported
    ends when the next patient arrives, provided that the place is a single bed.
    """
    if not str(bed):
        return []
    rows = BedEvent.objects.filter(site=site, **asdict(bed)).select_related("patient__merged_into")
    earlier = rows.filter(at__lt=start).order_by("-at", "-pk")[:_EARLIER_ARRIVALS]
    arrivals = [*list(earlier)[::-1], *rows.filter(at__gte=start, at__lt=end).order_by("at", "pk")]
    stays = []
    for arrival in arrivals:
        until = _departure(arrival)
        if until is None and bed.bed:
            until = _first_time(rows.filter(at__gt=arrival.at))
        if until is None or until > max(start, arrival.at):
            placed = arrival.patient
            stays.append(Stay(placed.merged_into or placed, placed.number, arrival.at, until))
    return stays


def is_known(site: Site, bed: Bed) -> bool:
    return bool(str(bed)) and BedEvent.objects.filter(site=site, **asdict(bed)).exists()


def holds_one_patient(site: Site, place: Bed) -> bool:
    """Tell a bed, or a room in which none was ever named, from a ward or a shared room."""
    if place.bed or not place.room:
        return bool(place.bed)
    in_room = BedEvent.objects.filter(site=site, unit=place.unit, room=place.room)
    return not in_room.filter(bed__gt="").exists()


def first_noted(patient: Patient) -> datetime | None:
    """Return since when the record system has said where a patient is."""
    return _first_time(_events_of(patient))


def _departure(arrival: BedEvent) -> datetime | None:
    """Another visit, such as an outpatient's appointment, ends a stay only by giving a bed."""
    later = Q(at__gt=arrival.at) | Q(at=arrival.at, pk__gt=arrival.pk)
    ending = _same_visit(arrival.visit) | ~Q(bed="") if arrival.visit else Q()
    return _first_time(_events_of(arrival.patient).filter(later, ending))


def _first_time(events: QuerySet[BedEvent]) -> datetime | None:
    return events.order_by("at").values_list("at", flat=True).first()


def _same_visit(visit: str) -> Q:
    return Q(visit__in=(visit, "")) if visit else Q()


def _events_of(patient: Patient) -> QuerySet[BedEvent]:
    chart_id = patient.merged_into_id or patient.pk
    charts = Patient.objects.filter(Q(pk=chart_id) | Q(merged_into=chart_id))
    return BedEvent.objects.filter(patient__in=charts.values("pk"))
