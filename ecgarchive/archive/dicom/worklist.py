"""Serve a site's open orders as a Modality Worklist (PS3.4 K.6)."""

from datetime import UTC, datetime, timedelta

from django.db.models import Q

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.db.read_tracker import Subject
from ecgarchive.archive.dicom import charts, matching
from ecgarchive.archive.dicom.matching import Attributes, Found, Keys
from ecgarchive.archive.models import Order, Peer
from ecgarchive.archive.patients import clock
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.formats.dicom.values import LO, SH, day_of, line, person_name

_DATE, _TIME = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
_STATION = "ScheduledStationAETitle"
_MATCHED_STEP_KEYS = (
    *(_DATE, _TIME, "Modality", "ScheduledPerformingPhysicianName"),
    *("ScheduledProcedureStepDescription", "ScheduledProcedureStepID"),
    *("ScheduledProcedureStepLocation", "ScheduledProcedureStepStatus"),
)
STEP_KEYS = (_STATION, *_MATCHED_STEP_KEYS)
_MATCHED = (
    *(*charts.KEYS, *_MATCHED_STEP_KEYS),
    *("AccessionNumber", "StudyInstanceUID", "ReferringPhysicianName", "RequestingPhysician"),
    *("RequestedProcedureID", "RequestedProcedureDescription", "CurrentPatientLocation"),
    *("PlacerOrderNumberImagingServiceRequest", "FillerOrderNumberImagingServiceRequest"),
)


def find(peer: Peer, keys: Keys) -> Found:
    """An order names no station, so it is offered to whichever one asks."""
    constraints = matching.constraints_in(keys, _MATCHED)
    rows = Order.objects.filter(
        charts.narrowed(peer.site, constraints, "patient"),
        _near(constraints.get(_DATE, "")),
        site=peer.site,
        state=Order.State.SCHEDULED,
    )
    for name, column in (("AccessionNumber", "accession"), ("StudyInstanceUID", "study_uid")):
        if name in constraints:
            rows = rows.filter(matching.narrowed(name, constraints[name], column))
    first, last = _take_period(constraints)
    matches, issuer = matching.matcher(constraints), charts.issuer_for(peer.site, keys)
    station = keys.get(_STATION, "").split("\\")[0]
    station = line(station, SH) if station and not matching.has_wildcard(station) else peer.name
    found: list[Attributes] = []
    shown, shortfall = set(), ""
    for order in rows.select_related("patient").order_by("start_at", "pk").iterator():
        if issuer is None or not (patient := charts.attributes_of(Identity.of(order.patient))):
            continue
        item = patient | _attributes(order, peer) | issuer | {_STATION: station}
        if matches(item) and first <= f"{item[_DATE]}{item[_TIME]}.000000" <= last:
            if len(found) == matching.MAX_MATCHES:
                shortfall = matching.TOO_MANY
                break
            found.append(item)
            shown.add(Subject(peer.site_id, order.patient_id))
    subjects = shown or {Subject(peer.site_id)}
    audit_log.record_about(None, audit_log.Action.VIEW, subjects, request="C-FIND worklist")
    return Found(found, shortfall)


def _near(dates: str) -> Q:
    """Build a filter for a range of dates, with a margin that covers any time zone."""
    near = Q()
    ends = matching.bounds(_DATE, dates)
    for end, lookup, days in zip(ends, ("start_at__gte", "start_at__lt"), (-1, 2), strict=True):
        if "1000" < end < "9999":
            day = datetime.strptime(end, "%Y%m%d").replace(tzinfo=UTC)
            near &= Q(**{lookup: day + timedelta(days)})
    return near


def _take_period(constraints: dict[str, str]) -> tuple[str, str]:
    """Ranges of both dates and times make one period, which replaces them (PS3.4 table K.6-1)."""
    is_period = all("-" in constraints.get(name, "") for name in (_DATE, _TIME))
    days, times = (
        matching.bounds(name, constraints.pop(name) if is_period else "") for name in (_DATE, _TIME)
    )
    return days[0] + times[0], days[1] + times[1]


def _attributes(order: Order, peer: Peer) -> Attributes:
    start = order.start_at.astimezone(clock.zone_of(peer.site) or UTC)
    accession, description = _whole(order.accession, SH), line(order.description, LO) or "ECG"
    procedure_id = _whole(order.procedure_id, SH) or accession or str(order.pk)
    return {
        "AccessionNumber": accession,
        "AdmissionID": _whole(next(iter(order.references.get("visit", ())), ""), LO),
        "StudyInstanceUID": order.study_uid,
        "ReferringPhysicianName": person_name(order.referrer),
        "RequestingPhysician": person_name(order.referrer),
        "RequestedProcedureID": procedure_id,
        "RequestedProcedureDescription": description,
        "CurrentPatientLocation": line(order.location, LO),
        "PlacerOrderNumberImagingServiceRequest": _whole(order.placer_number, LO),
        "FillerOrderNumberImagingServiceRequest": _whole(order.filler_number, LO),
        "Modality": line(order.modality, SH),
        _DATE: day_of(start),
        _TIME: f"{start:%H%M%S}",
        "ScheduledPerformingPhysicianName": "",
        "ScheduledProcedureStepDescription": description,
        "ScheduledProcedureStepID": _whole(order.step_id, SH) or procedure_id,
        "ScheduledProcedureStepLocation": line(order.location, SH),
        "ScheduledProcedureStepStatus": "SCHEDULED",
    }


def _whole(identifier: str, limit: int) -> str:
    """Leave out an identifier that does not fit. Cut short, it could be another order's."""
    return identifier if line(identifier, limit) == identifier else ""
