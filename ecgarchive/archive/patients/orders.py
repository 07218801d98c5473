"""Join recordings to the orders that they answer, and keep orders with their charts.

A file names its order by accession number or study UID. A recording and its order are always in
one chart. Call whatever changes them with that chart locked.
"""

from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.db.models import F, Q, QuerySet

from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.exchange import changes
from ecgarchive.archive.models import Order, Patient, Recording
from ecgarchive.archive.patients import filing, identity, search_columns

OTHER_PATIENT = filing.Doubt(
    "The file's accession number or study UID is that of an order for another patient.", ("order",)
)

LATE_WITHIN = timedelta(days=30)
"""An order that comes longer than this after a recording has only reused its accession number."""

_KEYS = ("study_uid", "accession")
_NUMBERS = (*_KEYS, "filler_number", "placer_number")
_KEPT = (*_KEYS, "placer_number", "filler_number", "description", "location", "referrer")
_ANY_WITH = {key: CachedQuery(lambda: Order.objects.only("id"), key, 1) for key in _KEYS}


def _keys_of(recording: Recording) -> dict[str, str]:
    stated = recording.findings.get("identifiers", {})
    return {key: value for key in _KEYS if (value := stated.get(key, "").strip())}


def named_by(recording: Recording) -> list[Order]:
    """Find the orders of its site that a recording's file names, in whatever chart."""
    keys = _keys_of(recording)
    if not any(_ANY_WITH[key].find(value) for key, value in keys.items()):
        return []
    # The site is compared here, so that the database uses the indexes of the keys. The rows are
    # fetched as values, so that no other patient's counts as read.
    found = Order.objects.filter(Q(*keys.items(), _connector=Q.OR)).values()
    return [Order(**row) for row in found if row["site_id"] == recording.site_id]


def doubt(recording: Recording, claim: filing.Claim, named: list[Order]) -> filing.Doubt | None:
    """Doubt a recording that names an order which only other charts have."""
    if not (named and claim.number):
        return None
    chart = identity.find_chart(claim.site, claim.number)

    def are_of_others(found: list[Order]) -> bool:
        keys = _keys_of(recording).items()
        owners = ({o.patient_id for o in found if getattr(o, key) == value} for key, value in keys)
        return any(ids and not (chart and chart.pk in ids) for ids in owners)

    # A merge may have moved the orders since they were found, so they are looked up once more.
    return OTHER_PATIENT if are_of_others(named) and are_of_others(named_by(recording)) else None


def doubt_filed(recording: Recording) -> filing.Doubt | None:
    """Doubt a filed recording whose order has come since, and is another patient's."""
    if recording.ordered:
        return None
    latest = recording.uploaded_at + LATE_WITHIN
    owners = {each.patient_id for each in named_by(recording) if each.created_at <= latest}
    return OTHER_PATIENT if owners and recording.patient_id not in owners else None


def recent_with_accession_of(order: Order) -> QuerySet[Recording]:
    """List the recordings, in whatever chart, on whose doubt a new order has a bearing."""
    same = Recording.objects.filter(accession=order.accession)
    rows = same.values_list("pk", "site", "uploaded_at")  # so that the accession's index is used
    since = order.created_at - LATE_WITHIN
    recent = [pk for pk, site_id, at in rows if site_id == order.site_id and at >= since]
    return Recording.objects.filter(pk__in=recent)


def join(recording: Recording, named: Iterable[Order]) -> None:
    """Set the order of a filed recording, which the caller saves, and mark that order done.

    A cancelled order is joined only if no other fits, and stays cancelled.
    """
    keys = _keys_of(recording)

    def fit(order: Order) -> tuple[Any, ...]:
        matches = (getattr(order, key) == keys.get(key) for key in _KEYS)
        return (*matches, order.state != Order.State.CANCELLED, order.pk)

    ids = [order.pk for order in named]
    own = list(Order.objects.filter(pk__in=ids, patient=recording.patient_id)) if ids else []
    order = max(own, key=fit, default=None)
    had_order, recording.order = bool(recording.ordered), order
    recording.ordered = order and {key: getattr(order, key) for key in _KEPT}
    if order or had_order:
        vars(recording).update(search_columns.of(with_order(recording, recording.findings)))
    if order and order.state == Order.State.SCHEDULED:
        Order.objects.filter(pk=order.pk, state=order.state).update(state=Order.State.DONE)
        note_in_ledger(order)


def note_in_ledger(*changed: Order) -> None:
    """An order is in the entry of the chart whose number it was placed for."""
    if ids := {order.home_id or order.patient_id for order in changed}:
        Patient.objects.filter(pk__in=ids).touch()


def rejoin(recording: Recording) -> None:
    """Join a recording anew after it has changed charts. An order that it leaves is due again."""
    before = recording.order_id, recording.ordered
    join(recording, named_by(recording))
    if (recording.order_id, recording.ordered) == before:
        return
    recording.save(update_fields=["order", "ordered", *search_columns.NAMES])
    left = Order.objects.filter(pk=before[0] or 0, state=Order.State.DONE, recordings=None)
    note_in_ledger(*(Order(**row) for row in left.values()))
    left.update(state=Order.State.SCHEDULED)


def join_earlier_recordings(order: Order) -> None:
    """Join the chart's recordings that name an order which has just come or changed.

    Their results are sent again, because the earlier ones named no order.
    """
    study, accession = (Q(**{f"findings__identifiers__{k}": getattr(order, k)}) for k in _KEYS)
    named = study | (accession & Q(uploaded_at__gte=order.created_at - LATE_WITHIN))
    unjoined = Recording.objects.filter(
        named, patient=order.patient_id, order=None, deleted_at=None
    )
    for recording in unjoined.select_for_update(no_key=True).order_by("pk"):
        had_order = bool(recording.ordered)  # which was lost with its chart's entry
        rejoin(recording)
        if recording.blob_id and not had_order:
            changes.send_results([recording], {"kind": changes.JOINED})


def with_order(recording: Recording, findings: Mapping[str, Any]) -> dict[str, Any]:
    """Add a recording's order to its findings, and let it fill what the file leaves blank."""
    if not recording.ordered:
        return dict(findings)
    known = {key: value for key, value in recording.ordered.items() if value}
    filled = {
        part: {key: known[key] for key in keys if key in known} | findings.get(part, {})
        for part, keys in (("identifiers", (*_KEYS, "referrer")), ("acquisition", ("location",)))
    }
    return {**findings, **filled, "order": recording.ordered}


def follow_merge(duplicate: Patient, remaining: Patient) -> None:
    duplicate.orders.filter(home=None).update(home=duplicate)
    duplicate.orders.update(patient=remaining)
    for order in remaining.orders.filter(state=Order.State.SCHEDULED):
        join_earlier_recordings(order)


def follow_unmerge(remaining: Patient, chart: Patient, leaving: Collection[Patient]) -> None:
    """Give `chart` the orders of the charts that leave, once their recordings have moved."""
    remaining.orders.filter(home__in=leaving).update(patient=chart)
    chart.orders.filter(home=chart).update(home=None)
    joined = Recording.objects.filter(patient__in=(remaining, chart), order__isnull=False)
    for recording in joined.exclude(order__patient=F("patient")):
        rejoin(recording)


def follow_rebuilt_charts() -> None:
    """Move orders by the merges that a rebuild has done or undone, and find their recordings."""
    merged = Q(home__isnull=False) | Q(patient__merged_into__isnull=False)
    for order in Order.objects.filter(merged).select_related("home", "patient"):
        own = order.home or order.patient
        home = own if own.merged_into_id else None
        Order.objects.filter(pk=order.pk).update(patient=own.merged_into_id or own.pk, home=home)
    Recording.objects.filter(order__isnull=False).exclude(order__patient=F("patient")).update(
        order=None
    )
    unlinked = Recording.objects.filter(order=None, ordered__isnull=False)
    for pk, patient_id, ordered in unlinked.values_list("pk", "patient", "ordered").iterator():
        Recording.objects.filter(pk=pk).update(order=_find_again(patient_id, ordered or {}))


def _find_again(patient_id: UUID | None, ordered: Mapping[str, str]) -> Order | None:
    """A later message may have changed some of the numbers that a recording has of its order."""
    own = Order.objects.filter(patient=patient_id).order_by("-pk")
    same = (own.filter(**{key: ordered[key]}).first() for key in _NUMBERS if ordered.get(key))
    return next(filter(None, same), None)


def erase_with(recording: Recording) -> None:
    """Remove the order of a recording that is being erased, unless another answers it too."""
    if recording.order and not recording.order.recordings.exclude(pk=recording.pk).exists():
        note_in_ledger(recording.order)
        recording.order.delete()
        recording.order = None


def erase_closed(chart: Patient) -> None:
    """Remove a chart's orders with its last recording, except those that still ask for an ECG."""
    closed = chart.orders.exclude(state=Order.State.SCHEDULED)
    note_in_ledger(*closed)
    closed.delete()
