"""Convert the details that carts state alike: ages, signature lines, times and fiducial points."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime

from ecgarchive.formats import interpretation
from ecgarchive.formats.interpretation import CONFIRMED, MACHINE, PERSON, UNCONFIRMED, UNKNOWN
from ecgarchive.recording import PACE_MARK, Annotation

PACE_TEXT = "Pacing spike"
_LONGEST_BEAT_S = 5
_DAYS_IN_YEAR = 365.25
UNITS_IN_YEAR = {
    "years": 1,
    "months": 12,
    "weeks": _DAYS_IN_YEAR / 7,
    "days": _DAYS_IN_YEAR,
    "hours": 24 * _DAYS_IN_YEAR,
}
# The name ends where a date, a number in brackets or "on" and a date begin.
_CONFIRMED_BY = re.compile(r"\W*confirmed by\b[: ]*(.{0,200}?)(?: on |[ (]*\d|$)", re.IGNORECASE)


def age_in_years(number: float | None, unit: str) -> float | None:
    """`unit` is a key of UNITS_IN_YEAR, in any case. An age of 0 years is a field left empty."""
    in_year = UNITS_IN_YEAR.get(unit.casefold())
    return (
        None if number is None or not in_year or (number, in_year) == (0, 1) else number / in_year
    )


def find_signature(lines: Iterable[str]) -> tuple[str, str, str]:
    """The `by`, `status` and `author` of a reading, from a line like "Confirmed by Dr Reader".

    A line that calls the reading unconfirmed overrules any other.
    """
    signature = (MACHINE, UNKNOWN, "")
    for line in lines:
        if interpretation.says_unconfirmed(line):
            return MACHINE, UNCONFIRMED, ""
        if signed := _CONFIRMED_BY.match(line):
            signature = (PERSON, CONFIRMED, signed[1].strip(" ,:-"))
    return signature


def parse_time(
    day: str, time: str, layout: str, warnings: list[str] | None = None
) -> datetime | None:
    """`layout` is that of the two with a space between. A year needs its century.

    If they are stated and do not fit, `warnings` is told that the acquisition time is unknown.
    """
    with suppress(ValueError):
        if (found := datetime.strptime(f"{day} {time}", layout)).year >= 100:
            return found
    if warnings is not None and (day or time):
        warnings.append(interpretation.UNKNOWN_TIME)
    return None


def make_fiducials(
    points: Mapping[str, float | None], ticks_per_s: float, channel: int | None = None
) -> list[Annotation]:
    """Marks for the median beats. Carts write 0, or a number far too large, for no such wave."""
    return [
        interpretation.fiducial(name, ticks / ticks_per_s, channel)
        for name, ticks in points.items()
        if ticks and 0 < ticks < _LONGEST_BEAT_S * ticks_per_s
    ]


def make_pace_mark(onset_s: float, channel: int | None = None) -> Annotation:
    return Annotation(onset_s, PACE_MARK, PACE_TEXT, channel=channel)
