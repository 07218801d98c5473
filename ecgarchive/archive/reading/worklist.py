"""List the ECGs that nobody has confirmed: those that a cart called critical, then the newest."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

from django.db import connection
from django.db.models import Q, QuerySet

from ecgarchive.archive.models import Recording, Status, User
from ecgarchive.archive.models.recordings import AWAITS_READING, TAKEN_AT
from ecgarchive.archive.patients import clock
from ecgarchive.archive.users import permissions

_LOOKED_AT_FOR_LOCATIONS = 5000
_DAY = timedelta(days=1)


@dataclass(frozen=True, kw_only=True)
class Filter:
    """The days are in each site's own time zone. An undated ECG counts by its upload."""

    site: str = ""
    location: str = ""
    first_day: date | None = None
    last_day: date | None = None


def waiting(user: User, chosen: Filter | None = None) -> QuerySet[Recording]:
    chosen = chosen or Filter()
    rows = permissions.recordings(user, permissions.Right.READ_SAMPLES).filter(AWAITS_READING)
    rows = rows.alias(taken_at=TAKEN_AT)
    if chosen.site:
        rows = rows.filter(site__in=list(user.sites.filter(name=chosen.site)))
    if chosen.location:
        rows = rows.filter(location=chosen.location)
    elif connection.vendor == "sqlite":  # It sorts all rows unless it can search the index.
        rows = rows.filter(is_critical__in=[True, False])
    if chosen.first_day and chosen.first_day.year > date.min.year:
        rows = rows.filter(_beyond(datetime.combine(chosen.first_day, time()), "gte", -_DAY))
    if chosen.last_day and chosen.last_day.year < date.max.year:
        rows = rows.filter(_beyond(datetime.combine(chosen.last_day + _DAY, time()), "lt", _DAY))
    return rows.select_related("site", "patient").order_by("-is_critical", "-taken_at", "pk")


def _beyond(midnight: datetime, lookup: str, margin: timedelta) -> Q:
    """The wider bound holds for every time zone, and so lets the database use its index."""
    exact = clock.matching(midnight, lambda bound: Q((f"taken_at__{lookup}", bound)))
    return exact & Q((f"taken_at__{lookup}", midnight.replace(tzinfo=UTC) + margin))


def n_critical(user: User, chosen: Filter | None = None) -> int:
    return waiting(user, chosen).filter(is_critical=True).count()


def following(
    user: User, chosen: Filter, current: Recording, skipped: Collection[str] = ()
) -> Recording | None:
    """Find the ECG to read after `current`, which need not be on the list any more.

    A critical one comes first, wherever it is listed, unless its id is among the `skipped`.
    """
    rows = waiting(user, chosen).filter(status=Status.STORED).exclude(pk=current.pk)
    critical, others = rows.filter(is_critical=True), rows.filter(is_critical=False)
    if not current.is_critical:
        at = current.recorded_at or current.uploaded_at
        others = others.filter(Q(taken_at__lte=at) & (Q(taken_at__lt=at) | Q(pk__gt=current.pk)))
    return critical.exclude(pk__in=skipped).first() or others.first()


def locations(user: User) -> list[str]:
    """The locations at the top of the list, as suggestions for the filter."""
    return sorted(
        set(waiting(user).values_list("location", flat=True)[:_LOOKED_AT_FOR_LOCATIONS]) - {""}
    )
