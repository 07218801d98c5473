"""List audit events with their exact number, without counting millions of them each time.

A periodic task counts the sealed events in blocks. Those never change, and no event can appear
among them, so a block's tallies stay true. A list counts only the events that they do not cover.
"""

from collections.abc import Mapping
from typing import Any

from django.db import transaction
from django.db.models import Count, Max, Min, Q, QuerySet, Sum

from ecgarchive.archive.audit import chain
from ecgarchive.archive.db.paging import Paged
from ecgarchive.archive.models import AuditEvent, AuditSeal, AuditTally, User

_BLOCK, _BLOCKS_PER_ROUND = 10_000, 50
_TALLIED = ("site_id", "user_id", "action", "address", "token_id", "issued_by")
_FILTERS = {"site__name", "user__username", "at__gte", "at__lt", *_TALLIED}


def newest_first(user: User, visible: QuerySet[AuditEvent], where: Mapping[str, Any]) -> Paged:
    """List what matches the lookups in `where`. `visible` is `permissions.audit_events(user)`."""
    events = visible.filter(**where)
    events = events.select_related("user", "site").prefetch_related("personal")
    events = events.order_by("-at", "-pk")
    if not where.keys() <= _FILTERS:  # A patient's or a recording's events are few, and indexed.
        return Paged(events)
    parts, untallied = _tallied({**where, "site__in": user.site_ids})
    parts.append(events.filter(untallied).aggregate(n=Count("pk"), first=Min("at"), last=Max("at")))
    if not (parts := [part for part in parts if part["n"]]):
        return Paged(events, 0)
    period = min(part["first"] for part in parts), max(part["last"] for part in parts)
    return Paged(events.filter(at__range=period), sum(part["n"] for part in parts))


def _tallied(where: dict[str, Any]) -> tuple[list[dict[str, Any]], Q]:
    """Return what the tallies say of each block, and a filter for the events left to count."""
    inside = outside = Q()
    if start := where.pop("at__gte", None):
        inside, outside = Q(earliest__gte=start), Q(latest__lt=start)
    if stop := where.pop("at__lt", None):
        inside, outside = inside & Q(latest__lt=stop), outside | Q(earliest__gte=stop)
    blocks = (
        AuditTally.objects.filter(~outside, **where)
        .values("after_id", "last_id")
        .annotate(
            n=Sum("n_events"),
            n_inside=Sum("n_events", filter=inside or None),
            first=Min("earliest"),
            last=Max("latest"),
        )
    )
    last_id = _last_tallied_id()
    whole, untallied = [], Q(pk__gt=last_id)
    for block in blocks.filter(last_id__lte=last_id) if last_id else ():
        if block["n"] == block["n_inside"]:
            whole.append(block)
        else:
            untallied |= Q(pk__gt=block["after_id"], pk__lte=block["last_id"])
    return whole, untallied


def _last_tallied_id() -> int:
    return int(AuditTally.objects.aggregate(last=Max("last_id", default=0))["last"])


def tally_due() -> None:
    sealed = AuditEvent.objects.filter(pk__lte=chain.last_link().event_id).order_by("pk")
    for _ in range(_BLOCKS_PER_ROUND):
        after_id = _last_tallied_id()
        ends = sealed.filter(pk__gt=after_id).values_list("pk", flat=True)[_BLOCK - 1 : _BLOCK]
        if not ends:
            return
        _tally(after_id, ends[0])


def _tally(after_id: int, last_id: int) -> None:
    block = AuditEvent.objects.filter(pk__gt=after_id, pk__lte=last_id).values(*_TALLIED)
    groups = list(block.annotate(n_events=Count("pk"), earliest=Min("at"), latest=Max("at")))
    with transaction.atomic():
        AuditSeal.objects.select_for_update().order_by("pk").first()  # One process at a time.
        if _last_tallied_id() == after_id:
            AuditTally.objects.bulk_create(
                AuditTally(after_id=after_id, last_id=last_id, **group) for group in groups
            )
