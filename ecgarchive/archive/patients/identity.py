"""Read the patient's details from a file, find charts, and compare two sets of details."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import date, datetime
from typing import Any, Self

from django.db.models import Q, QuerySet
from django.db.models.functions import Coalesce

from ecgarchive.archive.db.paging import among
from ecgarchive.archive.db.text import folded, storable
from ecgarchive.archive.models import Patient, Recording, Sex, Site
from ecgarchive.archive.patients import names
from ecgarchive.formats.stated import blank_if_placeholder, drop_placeholders, is_placeholder_name

_SEX_BY_WORD = {word: sex.value for sex in Sex for word in (sex.value, sex.value[0])}
_MAX_ISSUER = 255
_WORDS = re.compile(r"\d{1,2} [a-z]{3,9} \d{4}(?!\S)|\S+")  # "8 may 1953" stays together
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%Y", "%m/%d/%Y"),
    *("%d %b %Y", "%d %B %Y"),
)

BIRTH_DATE, SEX = "birth date", "sex"


@dataclass(frozen=True)
class Identity:
    """A patient's details. An empty one is unknown, and `birth_date` is ISO 8601."""

    number: str = ""
    name: str = ""
    birth_date: str = ""
    sex: str = ""
    issuer: str = ""  # who gave out the record number

    @classmethod
    def stated_in(cls, metadata: Mapping[str, Any]) -> Self:
        stated = metadata.get("patient")
        words = stated.items() if isinstance(stated, Mapping) else ()
        # An .ecgz holds whatever its maker put there, placeholders too.
        text = drop_placeholders(
            {key: storable(str(value)) for key, value in words if value is not None}
        )
        birth_date = ""
        with suppress(ValueError):
            birth_date = date.fromisoformat(text.get("birth_date", "")).isoformat()
        sex = _SEX_BY_WORD.get(text.get("sex", "").lower(), "")
        number, identifiers = text.get("number", ""), metadata.get("identifiers")
        issuer = identifiers.get("issuer") if number and isinstance(identifiers, Mapping) else ""
        return cls(
            number,
            text.get("name", "")[: Patient.MAX_NAME],
            birth_date,
            sex,
            blank_if_placeholder(storable(str(issuer or "")))[:_MAX_ISSUER],
        )

    @classmethod
    def of(cls, patient: Patient) -> Self:
        born = patient.birth_date
        return cls(patient.number, patient.name, born.isoformat() if born else "", patient.sex)

    @property
    def has_details(self) -> bool:
        return bool(self.name or self.birth_date or self.sex)

    def known(self) -> dict[str, str]:
        return {key: value for key, value in asdict(self).items() if value}


@dataclass(frozen=True)
class Match:
    """The details on which a file and a chart agree, and those on which they differ."""

    agreeing: tuple[str, ...]
    differing: tuple[str, ...]

    @property
    def is_other_patient(self) -> bool:
        """Names change and dates are mistyped, so it takes two differences."""
        return len(self.differing) > 1


def find_chart(site: Site, number: str) -> Patient | None:
    """Find the chart with this record number, or the chart that it was merged into."""
    found = Patient.objects.filter(site=site, number=number).select_related("merged_into").first()
    return found and (found.merged_into or found)


def known_by(condition: Q, path: str = "pk") -> Q:
    """Filter `path` to charts that meet a condition, or into which such a chart was merged."""
    rows = Patient.objects.filter(condition).annotate(chart=Coalesce("merged_into", "pk"))
    return Q(**{f"{path}__in": rows.values("chart")})


def search(patients: QuerySet[Patient], words: str) -> QuerySet[Patient]:
    """Find patients by a whole accession number, or by words that are each part of their details.

    A word is part of the name or number, ignoring case and accents, or it is the birth date.
    """
    parts = _WORDS.findall(" ".join(folded(words).replace(",", " ").split()))
    if not parts:
        return patients
    number = words.strip()
    same = Recording.objects.filter(accession__in={number, number.upper()}, deleted_at=None)
    found = Q(*map(_matching, parts)) | among(same.exclude(patient=None), "patient")
    merged = Patient.objects.filter(found, merged_into__isnull=False)
    return patients.filter(found | among(merged, "merged_into"))


def _matching(part: str) -> Q:
    found = Q(*(Q(search_text__contains=word) for word in part.split()))
    return found | Q(birth_date__in=days) if (days := _dates(part)) else found


def _dates(text: str) -> list[date]:
    """Return each day that the text can mean: two, for a date such as 05/08/1953."""
    days = []
    for layout in _DATES if len(text) >= len("19530508") else ():
        with suppress(ValueError):
            days.append(datetime.strptime(text, layout).date())
    return days


def compare(one: Identity, other: Identity) -> Match:
    """Compare family name, given name, birth date and sex, where both sides state them."""
    # Version 0.1.0 stored some placeholders, such as "NN", as names.
    are_named = all(name and not is_placeholder_name(name) for name in (one.name, other.name))
    same = dict(names.compare(one.name, other.name)) if are_named else {}
    if one.birth_date and other.birth_date:
        same[BIRTH_DATE] = one.birth_date == other.birth_date
    if {one.sex, other.sex} <= {Sex.FEMALE, Sex.MALE}:  # Carts also use "other" for unknown.
        same[SEX] = one.sex == other.sex
    return Match(
        tuple(key for key in same if same[key]), tuple(key for key in same if not same[key])
    )


def describe_difference(differing: Sequence[str]) -> str:
    """Name the details, but never their values, so that any role and any log may have it."""
    return f"The file gives another {list_in_words(differing)} than this patient's."


def list_in_words(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))
