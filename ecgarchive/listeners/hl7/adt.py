"""Apply the ADT events: a patient's details, merges, new record numbers and beds."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from ecgarchive.archive.models import BedEvent, Patient, Peer, Sex, Site
from ecgarchive.archive.monitors import occupancy
from ecgarchive.archive.patients import beds, registration
from ecgarchive.archive.patients.registration import Registration
from ecgarchive.formats.stated import blank_if_placeholder, is_placeholder_name
from ecgarchive.listeners.hl7 import values
from ecgarchive.listeners.hl7.acknowledgements import join_notes
from ecgarchive.listeners.hl7.errors import Code, MessageError
from ecgarchive.listeners.hl7.message import Field, Message, Segment

_SEXES = {"F": Sex.FEMALE, "M": Sex.MALE, **dict.fromkeys("OANX", Sex.OTHER)}
_SEXES |= {sex.upper(): sex for sex in Sex}
_LEGAL_NAME = "L"
# From table 0200: an alias, a birth name, a maiden name, a nickname, and names not to be used.
_OTHER_NAMES = frozenset({"A", "B", "M", "N", "BAD", "NOUSE"})
_ADMITTED, _DISCHARGED = 44, 45  # the fields of PV1 that say when


def update(peer: Peer, message: Message) -> str:
    return registration.update(_patient_of(peer, message))


def admit(peer: Peer, message: Message) -> str:
    return _move(peer, message, BedEvent.Kind.ADMISSION, (message.first("PV1"), _ADMITTED))


def transfer(peer: Peer, message: Message) -> str:
    return _move(peer, message, BedEvent.Kind.TRANSFER)


def discharge(peer: Peer, message: Message) -> str:
    return _move(peer, message, BedEvent.Kind.DISCHARGE, (message.first("PV1"), _DISCHARGED))


def _move(peer: Peer, message: Message, kind: BedEvent.Kind, *times: tuple[Segment, int]) -> str:
    """Note each patient's new bed. A swap has two. A late message still fills in the past."""
    event, notes = message.first("EVN"), []
    at = values.event_time(message, peer.site, (event, 6), *times, (event, 2))
    for group in message.groups("PID"):
        patient = read_patient(peer.site, group.first("PID"), _recorded_at(peer, message))
        visit = group.first("PV1")
        notes.append(registration.update(patient))
        beds.note(peer.site, patient.number, _visit_number(visit), kind, bed_in(visit[3]), at)
        occupancy.note_change(peer.site, patient.number, at)
    return join_notes(notes)


def cancelling(kind: BedEvent.Kind) -> Callable[[Peer, Message], str]:
    """Make the handler of an event that takes back an admission, transfer or discharge."""

    def cancel(peer: Peer, message: Message) -> str:
        patient, visit = _patient_of(peer, message), _visit_number(message.first("PV1"))
        if since := beds.cancel(peer.site, patient.number, visit, kind, patient.at):
            occupancy.note_change(peer.site, patient.number, since)
        return ""

    return cancel


def merge(peer: Peer, message: Message) -> str:
    return _for_each_pair(peer, message, registration.merge_into_present_number)


def renumber(peer: Peer, message: Message) -> str:
    return _for_each_pair(peer, message, registration.renumber)


def _for_each_pair(
    peer: Peer, message: Message, apply: Callable[[Registration, str, str], str]
) -> str:
    groups, notes = message.groups("PID"), []
    if sum(len(list(group.all("MRG"))) for group in groups) != len(list(message.all("MRG"))):
        raise MessageError("An MRG segment comes before its PID.", Code.SEGMENT_SEQUENCE_ERROR)
    for group in groups:
        patient = _as_stated(peer.site, group.first("PID"), _recorded_at(peer, message))
        for part in group.groups("MRG"):
            notes.append(apply(patient, *values.record_number(part.first("MRG"), 1, peer.site)))
    return join_notes(notes)


def _patient_of(peer: Peer, message: Message) -> Registration:
    return read_patient(peer.site, message.required("PID"), _recorded_at(peer, message))


def _recorded_at(peer: Peer, message: Message) -> datetime:
    return values.event_time(message, peer.site, (message.first("EVN"), 2))


def read_patient(site: Site, pid: Segment, at: datetime) -> Registration:
    return registration.under_present_number(_as_stated(site, pid, at))


def _as_stated(site: Site, pid: Segment, at: datetime) -> Registration:
    """An empty field, or one that says "unknown", states nothing. A null one clears its detail."""
    number, issuer = values.record_number(pid, 3, site)
    stated: dict[str, tuple[Field, Any, Any]] = {
        "name": (pid[5], name_in(pid[5]), ""),
        "birth_date": (pid[7], values.birth_date(pid[7]), None),
        "sex": (pid[8], sex_in(pid[8]), ""),
    }
    details = {
        key: value or blank
        for key, (field, value, blank) in stated.items()
        if value or field.is_null
    }
    return Registration(site, number, issuer, details, at)


def sex_in(field: Field) -> str:
    return str(_SEXES.get(field.text().upper(), ""))


def name_in(field: Field) -> str:
    """Return the first name that is in use, or else the legal one."""
    listed = field.repetitions()
    if listed and listed[0].text(7).upper() in _OTHER_NAMES:
        listed = [each for each in listed if each.text(7).upper() == _LEGAL_NAME] or listed
    name = values.person_name(listed[0])[: Patient.MAX_NAME] if listed else ""
    return "" if is_placeholder_name(name) else blank_if_placeholder(name)


def bed_in(location: Field) -> beds.Bed:
    """Read a location, such as PV1-3."""
    unit, room, bed = (values.plain(location.text(n))[: BedEvent.MAX_TEXT] for n in (1, 2, 3))
    return beds.Bed(unit, room, bed)


def _visit_number(visit: Segment) -> str:
    return values.plain(visit[19].text())[: BedEvent.MAX_TEXT]
