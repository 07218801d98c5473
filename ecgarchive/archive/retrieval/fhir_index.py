"""Keep in a recording's row what FHIR searches and summaries need, so that they open no blob.

`Recording.fhir_index` holds the Observation's status, its own codings, identifiers, orders and
encounter, and those again as one searchable text. It is empty if a file says none of this.
"""

from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote

from django.db import connection
from django.db.models import BooleanField, Case, Expression, Q, TextField, Value, When, lookups
from django.db.models.expressions import RawSQL
from django.db.models.fields.json import KT
from django.db.models.functions import Cast, Coalesce, StrIndex

from ecgarchive.archive.models import Recording, Status
from ecgarchive.formats import interpretation
from ecgarchive.formats.fhir.links import link_elements
from ecgarchive.formats.fhir.readings import observation_status
from ecgarchive.formats.fhir.terms import Json
from ecgarchive.formats.fhir.writer import observation_code

_ELEMENTS = ("code", "identifier", "basedOn", "encounter")
# PostgreSQL has an index of this very expression, which splits the terms into their parts.
_HAS_WORD = """(fhir_index ? 'terms' AND
    string_to_array(translate(fhir_index ->> 'terms', '<>', '||'), '|', '') @> ARRAY[%s])"""


def stated_in(metadata: Mapping[str, Any]) -> Json:
    """Build `Recording.fhir_index`."""
    found = link_elements(metadata)
    if (code := observation_code(metadata)) != observation_code({}):
        found["code"] = code
    if terms := "".join(_terms(found)):
        found["terms"] = terms
    status = observation_status(metadata)
    if status != "final" or interpretation.readings_in(metadata):
        found["status"] = status
    return found


def elements_of(recording: Recording) -> Json:
    """Return the Observation's own code, identifiers, orders and encounter."""
    return {key: recording.fhir_index[key] for key in _ELEMENTS if key in recording.fhir_index}


def status_of(recording: Recording) -> str:
    """Return the Observation's status. Without an index, statements are final only if confirmed."""
    if recording.status != Status.STORED:
        return "registered"
    is_open = recording.reading_status == interpretation.UNCONFIRMED or (
        recording.reading_status != interpretation.CONFIRMED and "statements" in recording.findings
    )
    return str(recording.fhir_index.get("status") or ("preliminary" if is_open else "final"))


def has_status(status: str) -> Q:
    """Match the recordings for which `status_of` gives this."""
    if connection.vendor == "postgresql":  # It keeps what follows in a column; see migration 0006.
        return Q(lookups.Exact(RawSQL("fhir_status", (), TextField()), status))
    is_open = Q(reading_status=interpretation.UNCONFIRMED) | (
        ~Q(reading_status=interpretation.CONFIRMED) & Q(findings__has_key="statements")
    )
    stated = Case(
        When(~Q(status=Status.STORED), Value("registered")),
        When(Q(fhir_index__has_key="status"), _text("status")),
        When(is_open, Value("preliminary")),
        default=Value("final"),
        output_field=TextField(),
    )
    return Q(lookups.Exact(stated, status))


def has_term(parameter: str, system: str | None, value: str | None) -> Q:
    """Match a search parameter's value. None stands for any system or value, and "" for none."""
    place = StrIndex(_text("terms"), Value(_term(parameter, system, value)))
    found = Q(lookups.GreaterThan(place, 0))  # SQLite's `contains` would ignore case
    if connection.vendor == "postgresql":
        word = quote(value or system or "", safe=":/") or parameter
        found &= Q(RawSQL(_HAS_WORD, [word], BooleanField()))
    return found


def _text(key: str) -> Expression:
    stated = Cast(KT(f"fhir_index__{key}"), TextField())
    return Coalesce(stated, Value(""), output_field=TextField())


def _term(parameter: str, system: str | None, value: str | None) -> str:
    front = "" if system is None else f"<{quote(system, safe=':/')}"
    back = "" if value is None else f"{quote(value, safe=':/')}>"
    return f"{front}|{parameter}|{back}"


def _terms(elements: Json) -> Iterator[str]:
    for coding in elements.get("code", {}).get("coding", ()):
        yield _term("code", coding.get("system", ""), coding.get("code", ""))
    for each in elements.get("identifier", ()):
        yield _term("identifier", each.get("system", ""), each["value"])
    references = [("based-on", each) for each in elements.get("basedOn", ())]
    for parameter, reference in (*references, ("encounter", elements.get("encounter", {}))):
        if address := reference.get("reference"):
            yield _term(parameter, *split_reference(address))
        if each := reference.get("identifier"):
            yield _term(f"{parameter}:identifier", each.get("system", ""), each["value"])


def split_reference(address: str) -> tuple[str, str]:
    """Split a reference such as `Encounter/9` into what precedes the id, and the id."""
    kind, _, id = address.partition("/_history/")[0].rpartition("/")
    return kind, id
