"""Match attributes against a query's keys, by the rules of PS3.4 C.2.2.2.

Keys and attributes are text, by DICOM keyword. An attribute that is empty matches only a key that
is empty or `*`, so that a search for one accession number never gives studies that have none.
"""

import fnmatch
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime

from django.db.models import Q
from pydicom.datadict import dictionary_VR

from ecgarchive.archive.db.text import folded, storable
from ecgarchive.archive.errors import RequestError

Keys = Mapping[str, str]
Attributes = dict[str, str]

MAX_MATCHES = 5000
TOO_MANY = f"More than {MAX_MATCHES:,} match; ask for fewer, such as by date."

_MAX_KEY, _MAX_VALUES = 256, 5000
_DAY = re.compile(r"[0-9]{8}")
_TIME = re.compile(r"[0-9]{2}([0-9]{2}([0-9]{2}(\.[0-9]{1,6})?)?)?")
_FIRST = {"DA": "00010101", "TM": "000000.000000"}
_LAST = {"DA": "99991231", "TM": "235959.999999"}


@dataclass(frozen=True)
class Found:
    """A query's matches. `shortfall` says why there may be more, if there may."""

    matches: list[Attributes]
    shortfall: str = ""


def constraints_in(keys: Keys, supported: Collection[str]) -> dict[str, str]:
    """Return the supported keys that do not match everything."""
    found = {name: text for name, text in keys.items() if name in supported and text.strip("*")}
    for name, text in found.items():
        values = text.split("\\")
        if len(values) > _MAX_VALUES or max(map(len, values)) > _MAX_KEY or storable(text) != text:
            raise RequestError(f"The key {name} is too long, or is not text.")
    return found


def matcher(constraints: Keys) -> Callable[[Attributes], bool]:
    tests = {name: _test(name, text) for name, text in constraints.items()}
    return lambda attributes: all(test(attributes[name]) for name, test in tests.items())


def _test(name: str, text: str) -> Callable[[str], bool]:
    vr = dictionary_VR(name)
    if vr in _FIRST:
        first, last = bounds(name, text)
        return lambda value: bool(value) and first <= value + _FIRST[vr][len(value) :] <= last
    if vr == "PN":
        return _name_test(text)
    values = set(text.split("\\"))
    if vr == "IS":
        numbers = {each.lstrip("+0") for each in values}
        return lambda value: bool(value) and value.lstrip("+0") in numbers
    if vr == "UI" or not has_wildcard(text):
        return values.__contains__
    patterns = [_pattern(each) for each in values]
    return lambda value: any(each.match(value) for each in patterns)


def bounds(name: str, text: str) -> tuple[str, str]:
    """Return the first and the last date or time of a key, at full length."""
    vr = dictionary_VR(name)
    first, dash, last = (each.strip() for each in text.partition("-"))
    ends = [
        each.replace("." if vr == "DA" else ":", "") for each in (first, last if dash else first)
    ]
    if not all(_is_well_formed(vr, each) for each in ends if each):
        raise RequestError(f"The key {name} is no valid value or range.")
    return ends[0] + _FIRST[vr][len(ends[0]) :], ends[1] + _LAST[vr][len(ends[1]) :]


def _is_well_formed(vr: str, text: str) -> bool:
    if vr == "TM":
        return bool(_TIME.fullmatch(text))
    try:
        return bool(_DAY.fullmatch(text) and datetime.strptime(text, "%Y%m%d"))
    except ValueError:
        return False


def has_wildcard(text: str) -> bool:
    return "*" in text or "?" in text


def _pattern(text: str) -> re.Pattern[str]:
    """fnmatch's expressions do not backtrack, however many stars there are."""
    return re.compile(fnmatch.translate(text.replace("[", "[[]")))


def _name_test(text: str) -> Callable[[str], bool]:
    """Ignore case, accents and the components that the key leaves off, as the standard allows.

    Each spelling in the key, which `=` separates, must match one of the name's.
    """
    groups = (group.rstrip("^ ") for group in folded(text).split("="))
    patterns = [_pattern(group) for group in groups if group]

    def test(name: str) -> bool:
        spellings = [[*group.split("^"), *[""] * 4][:5] for group in folded(name).split("=")]
        beginnings = {"^".join(parts[:n]) for parts in spellings for n in range(1, 6)}
        return all(any(map(each.match, beginnings)) for each in patterns)

    return test


def narrowed(name: str, text: str, column: str) -> Q:
    """Build a filter that keeps at least the rows whose column matches a key."""
    vr = dictionary_VR(name)
    if vr == "DA":
        return Q(**{f"{column}__range": bounds(name, text)})
    if vr in ("TM", "PN", "IS"):
        return Q()
    if vr == "UI" or not has_wildcard(text):
        return Q(**{f"{column}__in": text.split("\\")})
    if "\\" in text:
        return Q()
    start, *parts = re.split("[*?]", text)
    found = Q(*(Q(**{f"{column}__contains": part}) for part in parts if part))
    return found & Q(**{f"{column}__startswith": start}) if start else found
