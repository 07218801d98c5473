"""Whom a file names, and whether that is the patient of a chart."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any, Self

from django.db.models import Q, QuerySet
from django.db.models.functions import Coalesce

from ecgarchive.archive.models import Patient, Sex, Site
from ecgarchive.archive.text import folded, storable
from ecgarchive.formats.stated import real_details

_SEX_BY_WORD = {word: sex.value for sex in Sex for word in (sex.value, sex.value[0])}
_WORD = re.compile(r"\w{2,}|[^\x00-\x7f]")  # an initial says too little


@dataclass(frozen=True)
class Identity:
    """What is said of a patient. Empty is unknown, and `birth_date` is ISO 8601."""

    number: str = ""
    name: str = ""
    birth_date: str = ""
    sex: str = ""

    @classmethod
    def stated_in(cls, metadata: Mapping[str, Any]) -> Self:
        stated = metadata.get("patient")
        words = stated.items() if isinstance(stated, Mapping) else ()
        # An .ecgz holds whatever its maker put there, placeholders too.
        text = real_details(
            {key: storable(str(value)) for key, value in words if value is not None}
        )
        birth_date = ""
        with suppress(ValueError):
            birth_date = date.fromisoformat(text.get("birth_date", "")).isoformat()
        sex = _SEX_BY_WORD.get(text.get("sex", "").lower(), "")
        return cls(
            text.get("number", ""), text.get("name", "")[: Patient.MAX_NAME], birth_date, sex
        )

    @classmethod
    def of(cls, patient: Patient) -> Self:
        born = patient.birth_date
        return cls(patient.number, patient.name, born.isoformat() if born else "", patient.sex)

    def known(self) -> dict[str, str]:
        return {key: value for key, value in asdict(self).items() if value}


@dataclass(frozen=True)
class Match:
    """The details on which a file and a chart agree, and those on which they differ."""

    agreeing: tuple[str, ...]
    differing: tuple[str, ...]

    @property
    def is_other_patient(self) -> bool:
        """Names change and dates are mistyped, so those alone must outweigh what agrees."""
        return "record number" in self.differing or len(self.differing) > len(self.agreeing)


def chart_of(site: Site, number: str) -> Patient | None:
    """The patient with this number, or the one into whom that patient was merged."""
    found = Patient.objects.filter(site=site, number=number).select_related("merged_into").first()
    return found and (found.merged_into or found)


def known_by(condition: Q, path: str = "pk") -> Q:
    """Matches, at `path`, the patients who meet a condition and those they were merged into."""
    rows = Patient.objects.filter(condition).annotate(chart=Coalesce("merged_into", "pk"))
    return Q(**{f"{path}__in": rows.values("chart")})


def search(patients: QuerySet[Patient], words: str) -> QuerySet[Patient]:
    """Those whose number and name hold all the words, in any order, case or accents."""
    parts = folded(words).replace(",", " ").split()
    return patients.filter(known_by(Q(*(Q(search_text__contains=part) for part in parts))))


def compare(stated: Identity, site: Site, number: str) -> Match:
    return _match(stated, site, number, chart_of(site, number) if stated.known() else None)


def _match(stated: Identity, site: Site, number: str, chart: Patient | None) -> Match:
    same: dict[str, bool] = {}
    if stated.number:
        same["record number"] = stated.number == number or (
            chart is not None and chart == chart_of(site, stated.number)
        )
    known = Identity.of(chart) if chart else Identity()
    words, known_words = (set(_WORD.findall(folded(each.name))) for each in (stated, known))
    if words and known_words:
        same["name"] = bool(words & known_words)
    if stated.birth_date and known.birth_date:
        same["birth date"] = stated.birth_date == known.birth_date
    return Match(
        tuple(key for key in same if same[key]), tuple(key for key in same if not same[key])
    )


def open_chart(site: Site, number: str, stated: Identity) -> Patient:
    """The chart for a number, made if need be, and locked against a merge until the commit.

    A file fills its blanks only if it plainly speaks of this patient, and never overwrites.
    """
    charts = Patient.objects.select_for_update(no_key=True)
    chart, is_new = charts.get_or_create(site=site, number=number)
    while chart.merged_into_id:
        chart = charts.get(pk=chart.merged_into_id)
    if not _match(stated, site, number, chart).differing and (is_new or stated.number):
        fill_blanks(chart, stated)
    return chart


def fill_blanks(chart: Patient, stated: Identity) -> None:
    before = Identity.of(chart)
    chart.name, chart.sex = chart.name or stated.name, chart.sex or stated.sex
    if stated.birth_date and not chart.birth_date:
        chart.birth_date = date.fromisoformat(stated.birth_date)
    if Identity.of(chart) != before:
        chart.save()
