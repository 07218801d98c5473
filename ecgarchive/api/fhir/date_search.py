"""Turn the value of a FHIR date parameter into a database condition."""

import re
from datetime import UTC, date, datetime, time, timedelta
from functools import partial

from django.db.models import Q, lookups
from django.db.models.fields import CharField
from django.db.models.functions import Cast, Left

from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.models import Recording
from ecgarchive.archive.patients import clock

_DATE = re.compile(r"(eq|ne|gt|ge|lt|le)?(\d{4}(?:-\d\d){0,2})(T\d\d:\d\d(:\d\d(\.\d+)?)?\S*)?")
_DAY = timedelta(days=1)
_LOOKUPS = {
    "eq": lookups.Exact,
    "gt": lookups.GreaterThan,
    "ge": lookups.GreaterThanOrEqual,
    "lt": lookups.LessThan,
    "le": lookups.LessThanOrEqual,
}


def matching(value: str, field: str, instant_field: str | None = None) -> Q:
    """Match a date or time.

    A year, month or day refers to the recording's own clock. A time without a zone is in the site's
    zone, or else in UTC.
    """
    found = _DATE.fullmatch(value.replace(" ", "+"))  # a + that was not escaped
    try:
        if not found or (found[3] and not instant_field):
            raise ValueError(value)
        prefix, day = found[1] or "eq", found[2]
        date.fromisoformat(f"{day}-01-01"[:10])
        comparison = "eq" if prefix == "ne" else prefix
        if found[3]:
            start = datetime.fromisoformat(day + found[3])
            length_s = 10 ** (1 - len(found[5])) if found[5] else 1 if found[4] else 60
            within = partial(
                _within, str(instant_field), comparison, length=timedelta(seconds=length_s)
            )
            holds = clock.matching(start, within)
        else:
            holds = Q(_LOOKUPS[comparison](Left(Cast(field, CharField()), len(day)), day))
            if "1000" < day < "9999":  # Otherwise the bounds may be beyond the calendar.
                holds = _indexed(holds, field, instant_field, comparison, day)
    except (ValueError, OverflowError):
        raise RequestError(
            "A date is written like 2024-05-06 or ge2024-05, with eq, ne, gt, ge, lt or le before "
            "it. That of an Observation may have a time, like lt2024-05-06T08:30:00Z."
        ) from None
    is_dated = Q(**{f"{instant_field or field}__isnull": False})
    return is_dated & (~holds if prefix == "ne" else holds)


def _indexed(holds: Q, field: str, instant_field: str | None, comparison: str, day: str) -> Q:
    """Say the same as `holds` in ranges, which an index can answer."""
    first = date.fromisoformat(f"{day}-01-01"[:10])
    beyond = {4: first + timedelta(366), 7: first + timedelta(31)}.get(len(day))
    stop = beyond.replace(day=1) if beyond else first + timedelta(1)
    if not instant_field:
        return _within(field, comparison, first, stop - first)
    # A clock is less than a day from UTC, so only recordings near an end need theirs read.
    start, end = (datetime.combine(each, time(), UTC) for each in (first, stop))
    near = [Q((f"{instant_field}__range", (at - _DAY, at + _DAY))) for at in (start, end)]
    doubtful = Recording.objects.filter(near[0] | near[1], holds).values("pk")
    clear = _within(instant_field, comparison, start, end - start) & ~near[0] & ~near[1]
    loose = {"gt": "ge", "lt": "le"}.get(comparison, comparison)
    widest = _within(instant_field, loose, start - _DAY, end - start + 2 * _DAY)
    return widest & (clear | ((near[0] | near[1]) & Q(pk__in=doubtful)))


def _within(field: str, comparison: str, start: date, length: timedelta) -> Q:
    """A time stands for the whole minute or second that it names."""
    bounds = {
        "eq": {"gte": start, "lt": start + length},
        "gt": {"gte": start + length},
        "ge": {"gte": start},
        "lt": {"lt": start},
        "le": {"lt": start + length},
    }
    return Q(**{f"{field}__{lookup}": bound for lookup, bound in bounds[comparison].items()})
