"""Lay out the bar chart of bytes over time. Positions are percentages of the plot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby
from operator import attrgetter

from ecgarchive.archive.statistics.savings import Tally

_FEWEST_DAYS, _MOST_DAYS, _MOST_MONTHS, _MOST_LABELS = 14, 62, 60, 8
_BAR_SHARE = 0.72


@dataclass(frozen=True)
class Bar:
    period: str
    label: str  # empty on most, so that labels do not collide
    tally: Tally
    left: float
    middle: float
    width: float
    uploaded_top: float
    stored_top: float


@dataclass(frozen=True)
class Chart:
    unit: str
    bars: list[Bar]
    levels: list[tuple[int, float]]  # bytes, and the distance from the top


def chart(by_day: Mapping[date, Tally]) -> Chart:
    """Make a bar for every day, month or year from the first upload to the last, even if empty."""
    last = max(by_day)
    n_days = max((last - min(by_day)).days + 1, _FEWEST_DAYS)
    if n_days <= _MOST_DAYS:
        unit, full, short = "day", "%d %b %Y", "%d %b"
    elif n_days <= 30 * _MOST_MONTHS:
        unit, full, short = "month", "%b %Y", "%b %Y"
    else:
        unit, full, short = "year", "%Y", "%Y"
    totals, labels = {}, {}
    days = (last - timedelta(days=back) for back in reversed(range(n_days)))
    for _, group in groupby(days, attrgetter(unit)):
        own = list(group)
        period = own[0].strftime(full).lstrip("0")
        totals[period] = sum((by_day[day] for day in own if day in by_day), Tally())
        labels[period] = own[0].strftime(short).lstrip("0")
    levels = _levels(max(max(each.original_bytes, each.stored_bytes) for each in totals.values()))
    slot, every = 100 / len(totals), math.ceil(len(totals) / _MOST_LABELS)

    def top(n_bytes: int) -> float:
        return round(100 - 100 * n_bytes / levels[-1], 3)

    bars = [
        Bar(
            period,
            "" if (len(totals) - 1 - index) % every else labels[period],
            tally,
            left=round((index + (1 - _BAR_SHARE) / 2) * slot, 3),
            middle=round((index + 0.5) * slot, 3),
            width=round(_BAR_SHARE * slot, 3),
            uploaded_top=top(tally.original_bytes),
            stored_top=top(tally.stored_bytes),
        )
        for index, (period, tally) in enumerate(totals.items())
    ]
    return Chart(unit, bars, [(level, top(level)) for level in levels])


def _levels(largest: int) -> range:
    """Choose up to five round steps from zero that reach `largest`."""
    largest = max(largest, 5)
    decade = 10 ** math.floor(math.log10(largest / 5))
    step = next(decade * factor for factor in (1, 2, 5, 10) if 5 * decade * factor >= largest)
    return range(0, largest + step, step)
