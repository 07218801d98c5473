"""Turn the value of a FHIR name parameter into a database condition on charts.

A chart's name is `Family^Given^Middle^Prefix^Suffix` with its other scripts after `=`, as in DICOM,
or `Family, Given`, or only words. The patterns mean the same to Python and to PostgreSQL.
"""

import re

from django.db.models import F, Q, TextField, Value, lookups
from django.db.models.functions import Length, StrIndex, Substr

from ecgarchive.archive.db.text import folded

FOLDED_NAME = Substr("search_text", Length("number") + 2, output_field=TextField())
FOLDED_GIVEN_NAMES = Substr(FOLDED_NAME, StrIndex(FOLDED_NAME, Value("^")) + 1)

_IN_PART = "[^=^,]*"
_ONLY_WORDS = f"^(?={_IN_PART} {_IN_PART}$)"  # Any of them may be the given name.
_STARTS = {
    "name": "(^|[=^,])",
    "family": "(^|=)",
    "given": rf"((^|=){_IN_PART}[,^]({_IN_PART}\^)?|{_ONLY_WORDS})",
}
PARTS = tuple(_STARTS)


def starting(value: str, part: str) -> Q:
    """Match names in which each word begins a word of this part, ignoring case and accents."""
    words = folded(value).replace(",", " ").split()
    found = [_folded(word, f"{_STARTS[part]}({_IN_PART}[ -])?") for word in words]
    return Q(*found) if found else Q(pk__in=[])


def containing(value: str, part: str) -> Q:
    return _folded(folded(value), _STARTS[part] + _IN_PART)


def exactly(value: str, part: str) -> Q:
    pattern = f"{_STARTS[part]} ?{re.escape(value)}([=^,]|$)"
    return Q(search_text__contains=folded(value)) & Q(lookups.Regex(F("name"), pattern))


def _folded(text: str, front: str) -> Q:
    """The first condition is much cheaper, and spares most charts the second."""
    return Q(search_text__contains=text) & Q(lookups.Regex(FOLDED_NAME, front + re.escape(text)))
