"""Place, change and cancel the record system's orders."""

import uuid
from collections.abc import Mapping
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any

from django.db.models import Q

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.db.read_tracker import Subject
from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.models import Order, Site
from ecgarchive.archive.patients import orders, registration, review
from ecgarchive.archive.patients.registration import Registration

NUMBERS = ("placer_number", "filler_number", "accession")
STALE = "A later message about this order has been applied, so the order has not changed."

_KEPT = (*NUMBERS, "study_uid")  # A cart may have taken these already, so none is ever cleared.
_MAX_DICOM_ID = 16
_SAME_START_WITHIN = timedelta(days=1)


class Action(StrEnum):
    PLACE = "place"
    CHANGE = "change"
    CANCEL = "cancel"
    COMPLETE = "complete"


def apply(
    site: Site,
    action: Action,
    patient: Registration | None,
    stated: Mapping[str, Any],
    at: datetime,
) -> str:
    """Apply a message, in the caller's transaction. Return a note if it has changed nothing.

    `stated` has the columns that the message gives, among them one of NUMBERS. The cancellation of
    an unknown order is kept too, in case it has overtaken that order.
    """
    chart = registration.chart_for_order(patient) if patient else None
    if chart and patient and action in (Action.PLACE, Action.CHANGE):
        registration.check_order(patient, chart)
    known = _find(site, stated)
    if chart and any(order.patient_id != chart.pk for order in known):
        raise RequestError(
            "An order with this number is another patient's. Cancel it, and place one with a new "
            "number."
        )
    if action == Action.PLACE:
        known = [order for order in known if not _is_reused(order, stated, at)]
    if not known:
        if not (chart and patient):
            return "The archive has no such order."
        home = chart.merged.filter(number=patient.number).first()
        known = [Order(site=site, patient=chart, home=home, start_at=at)]
    current = [order for order in known if not order.message_at or order.message_at <= at]
    for order in current:
        _change(order, action, stated, at)
    return "" if current else STALE


def _find(site: Site, stated: Mapping[str, Any]) -> list[Order]:
    """Find the orders that share a number and differ in none. A series shares its placer number.

    Of several with the same numbers, only the latest counts.
    """
    given = {key: stated[key] for key in NUMBERS[:2] if stated.get(key)}
    given = given or {"accession": stated["accession"]}
    shares = Q(*(Q(**{key: number}) for key, number in given.items()), _connector=Q.OR)
    fits = (Q(**{f"{key}__in": (number, "")}) for key, number in given.items())
    rows = Order.objects.select_for_update(no_key=True).order_by("pk")
    found = (
        each for each in rows.filter(shares, *fits, site=site) if _is_same_system(each, stated)
    )
    return list({(each.placer_number, each.filler_number): each for each in found}.values())


def _is_same_system(order: Order, stated: Mapping[str, Any]) -> bool:
    """Two systems may give out the same number. Its second part names the system, if any."""
    for key in ("placer", "filler"):
        both = (each.get(key, ()) for each in (order.references, stated.get("references", {})))
        if len({name for parts in both for name in parts[1:2] if name}) > 1:
            return False
    return True


def _is_reused(order: Order, stated: Mapping[str, Any], at: datetime) -> bool:
    """Tell whether a new order has the numbers of one that is done, and asks for another ECG."""
    if order.state != Order.State.DONE or (order.message_at and at < order.message_at):
        return False
    is_later = stated.get("start_at", order.start_at) - order.start_at >= _SAME_START_WITHIN
    keys = ("accession", "study_uid")
    return is_later or any(stated.get(key) not in (None, "", getattr(order, key)) for key in keys)


def _change(order: Order, action: Action, stated: Mapping[str, Any], at: datetime) -> None:
    is_new, before = order.pk is None, _state_of(order)
    if is_new or action in (Action.PLACE, Action.CHANGE):
        references = order.references | stated.get("references", {})
        for key, value in stated.items():
            if value or key not in _KEPT:
                setattr(order, key, value)
        order.references = references
        _fill_identifiers(order)
    if order.state == Order.State.SCHEDULED and action in (Action.CANCEL, Action.COMPLETE):
        order.state = Order.State.CANCELLED if action == Action.CANCEL else Order.State.DONE
    is_later = order.message_at is not None and order.message_at < at
    if order.state == Order.State.CANCELLED and action == Action.PLACE and is_later:
        order.state = Order.State.SCHEDULED
    order.message_at = at
    order.save()
    orders.note_in_ledger(order)
    if _state_of(order) != before:
        subject = Subject(order.site_id, order.patient_id)
        detail = {"order_id": order.pk, "change": action.value}
        audit_log.record_about(None, audit_log.Action.ORDER, [subject], **detail)
        if action in (Action.PLACE, Action.CHANGE):
            orders.join_earlier_recordings(order)
            review.request(orders.recent_with_accession_of(order))


def _state_of(order: Order) -> list[Any]:
    columns = (field.attname for field in order._meta.concrete_fields)
    return [getattr(order, column) for column in columns if column != "message_at"]


def _fill_identifiers(order: Order) -> None:
    """Make up what a worklist needs and the order lacks. DICOM allows 16 characters for each."""
    own = (order.filler_number, order.placer_number, uuid.uuid4().hex[:_MAX_DICOM_ID].upper())
    usable = (each for each in own if 0 < len(each) <= _MAX_DICOM_ID and "\\" not in each)
    order.accession = order.accession or next(usable)
    order.procedure_id = order.procedure_id or order.accession
    order.step_id = order.step_id or order.procedure_id
    order.study_uid = order.study_uid or f"2.25.{uuid.uuid4().int}"
