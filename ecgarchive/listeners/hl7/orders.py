"""Read the orders of ORM^O01, OMG^O19 and OMI^O23, and their changes and cancellations."""

from typing import Any

from ecgarchive.archive.models import Order, Peer, Site
from ecgarchive.archive.patients import ordering
from ecgarchive.archive.patients.ordering import Action
from ecgarchive.listeners.hl7 import adt, values
from ecgarchive.listeners.hl7.acknowledgements import join_notes
from ecgarchive.listeners.hl7.errors import Code, MessageError
from ecgarchive.listeners.hl7.message import Field, Message

_ACTIONS = {  # by ORC-1, from table 0119
    **dict.fromkeys(("NW", "SN", "CH", "RO"), Action.PLACE),
    **dict.fromkeys(("XO", "XX"), Action.CHANGE),
    **dict.fromkeys(("CA", "OC", "CR", "DC", "OD", "DR", "RP", "RU"), Action.CANCEL),
}
_STATUS_CHANGED = "SC"
_ACTIONS_BY_STATUS = {"CA": Action.CANCEL, "DC": Action.CANCEL, "CM": Action.COMPLETE}
_ECG_SECTIONS = frozenset({"EC", "EKG"})  # "EC" is table 0074's code for electrocardiac
_MAX_TEXT = 200


def apply(peer: Peer, message: Message) -> str:
    notes = []
    if len(list(message.all("PID"))) > 1:
        raise MessageError("An order has one PID at most.", Code.SEGMENT_SEQUENCE_ERROR)
    for group in message.groups("ORC"):
        control = group.first("ORC")
        code = control[1].text().upper()
        by_status = _ACTIONS_BY_STATUS.get(control[5].text().upper())
        if not (action := by_status if code == _STATUS_CHANGED else _ACTIONS.get(code)):
            notes.append("The archive does not use this order control code.")
            continue
        at = values.event_time(message, peer.site, (control, 9))
        patient = None
        if action in (Action.PLACE, Action.CHANGE) or any(message.all("PID")):
            patient = adt.read_patient(peer.site, message.required("PID"), at)
        stated = _columns(peer.site, message, group)
        if not any(stated.get(key) for key in ordering.NUMBERS):
            raise MessageError(
                "The order has no placer, filler or accession number.", Code.REQUIRED_FIELD_MISSING
            )
        notes.append(ordering.apply(peer.site, action, patient, stated, at))
    return join_notes(notes)


def _columns(site: Site, message: Message, group: Message) -> dict[str, Any]:
    """Return the columns of an Order that the message states or clears."""
    orc, obr, ipc, visit = *map(group.first, ("ORC", "OBR", "IPC")), message.first("PV1")
    placer, filler = _stated(orc[2], obr[2]), _stated(orc[3], obr[3])
    identifiers = {
        "placer_number": placer,
        "filler_number": filler,
        "accession": _stated(ipc[1], obr[18]),
        "procedure_id": _stated(ipc[2], obr[19]),
        "step_id": _stated(ipc[4], obr[20]),
        "study_uid": _stated(ipc[3], group.first("ZDS")[1]),
        "modality": _stated(ipc[5], obr[24]),
    }
    texts = {key: (field, _identifier(key, field)) for key, field in identifiers.items()}
    service, referrer = _stated(obr[4], obr[44]), _stated(visit[8], obr[16], orc[12])
    texts |= {
        "description": (service, values.plain(service.text(2) or service.text())[:_MAX_TEXT]),
        "location": (visit[3], str(adt.bed_in(visit[3]))),
        "referrer": (referrer, values.person_name(referrer, first=2)[:_MAX_TEXT]),
    }
    columns: dict[str, Any] = {
        key: text for key, (field, text) in texts.items() if text or field.is_null
    }
    if "modality" in columns:
        modality = columns["modality"].upper()
        columns["modality"] = "ECG" if not modality or modality in _ECG_SECTIONS else modality
    timings = ((group.first("TQ1"), 7, 1), (orc, 7, 4), (obr, 27, 4), (obr, 36, 1), (obr, 6, 1))
    for segment, number, component in timings:
        if start := values.written_time(segment[number], values.label(segment, number), component):
            columns["start_at"] = values.instant(start[0], message, site)
            break
    echoed = {"placer": placer, "filler": filler, "service": service}
    echoed |= {"patient_class": visit[2], "visit": visit[19]}
    columns["references"] = {key: parts for key in echoed if any(parts := _parts(echoed[key]))}
    return columns


def _stated(*fields: Field) -> Field:
    """Return the first field that has a value, or else a null one if there is one."""
    valued = (each for each in fields if each.text() or each.text(2))
    return next(valued, None) or next((each for each in fields if each.is_null), fields[0])


def _identifier(column: str, field: Field) -> str:
    """An identifier that was cut short might be another order's, so a long one is refused."""
    text, limit = values.plain(field.text()), getattr(Order, column).field.max_length
    if len(text) > limit:
        raise MessageError(f"The order's {column.replace('_', ' ')} is over {limit} characters.")
    return text


def _parts(field: Field) -> list[str]:
    return [values.plain(field.text(number))[:_MAX_TEXT] for number in range(1, 5)]
