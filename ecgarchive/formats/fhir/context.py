"""Read the patient, time, statements, measurements and annotations of FHIR Observations."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from ecgarchive.errors import FormatError
from ecgarchive.formats import interpretation
from ecgarchive.formats.fhir import terms
from ecgarchive.formats.fhir.elements import Element
from ecgarchive.formats.fhir.extensions import values_in
from ecgarchive.formats.fhir.links import read_identifiers, read_links
from ecgarchive.formats.fhir.readings import Performer, name_of, read_readings
from ecgarchive.formats.stated import drop_placeholders, without_blanks
from ecgarchive.recording import Annotation

_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Document:
    """An Observation, or the resources of a Bundle."""

    def __init__(self, root: Element) -> None:
        self.resources = [root]
        self._by_reference: dict[str, Element] = {}
        if root.text("resourceType") == "Bundle":
            self.resources = [entry.child("resource") for entry in root.children("entry")]
            for entry, resource in zip(root.children("entry"), self.resources, strict=True):
                relative = f"{resource.text('resourceType')}/{resource.text('id')}"
                self._by_reference |= {entry.text("fullUrl"): resource, relative: resource}
        self.observations = [r for r in self.resources if r.text("resourceType") == "Observation"]

    def resolve(self, owner: Element, reference: Element) -> Element:
        """The resource that a reference names, or an empty one if it is not in the document."""
        target = reference.text("reference")
        contained = {f"#{each.text('id')}": each for each in owner.children("contained")}
        found = contained.get(target) or self._by_reference.get(target)
        return found if target and found else Element({}, owner.where)

    @property
    def sampled(self) -> list[Element]:
        """The Observations that hold samples."""
        return [each for each in self.observations if sampled_elements(each)]

    def patient(self, observation: Element) -> dict[str, str]:
        """A reference's id is a server's own, so only an identifier counts as a record number."""
        patient = self.resolve(observation, subject := observation.child("subject"))
        born = patient.text("birthDate")
        stated = {
            "number": _record_number(
                patient.children("identifier") or [subject.child("identifier")]
            ),
            "name": name_of(patient) or subject.text("display"),
            "birth_date": born if _DATE.fullmatch(born) else "",
            "sex": terms.SEX_BY_GENDER.get(patient.text("gender"), ""),
        }
        return drop_placeholders(stated)

    def issuer(self, observation: Element) -> str:
        """The system of the patient's record number, or else whoever assigned it."""
        number = self.patient(observation).get("number")
        patient = self.resolve(observation, subject := observation.child("subject"))
        for each in patient.children("identifier") or [subject.child("identifier")]:
            if number and each.text("value") == number:
                return each.text("system") or each.child("assigner").text("display")
        return ""

    def metadata(self, sampled: Sequence[Element], warnings: list[str]) -> dict[str, Any]:
        """From the Observations that hold samples, and the others on the same subject."""
        subjects = {
            (o.child("subject").text("reference"), self.issuer(o), *self.patient(o).items())
            for o in sampled
        }
        if len(subjects) > 1:
            raise FormatError(
                "The Bundle's waveforms have different subjects; supply one recording at a time."
            )
        first, with_samples = sampled[0], set(sampled)
        occasion = _subject_and_time(first)
        others = (o for o in self.observations if o not in with_samples)
        related = [*sampled, *(o for o in others if _subject_and_time(o) == occasion)]
        notes = dict.fromkeys(note.text("text") for o in related for note in o.children("note"))
        readings = read_readings([(o, self._performers(o, warnings)) for o in related])
        issuer = self.issuer(first)
        identifiers, links = interpretation.identifiers(issuer=issuer), {}
        with _or_left_out("The order, visit and identifiers", warnings):
            order = next(iter(first.children("basedOn")), Element({}, first.where))
            visit = self.resolve(first, first.child("encounter"))
            identifiers = read_identifiers(first, self.resolve(first, order), visit, issuer)
            links = read_links(first)
        acquisition = {"acquisition": values_in(first.extension(terms.ACQUISITION))}
        stated = {
            "format": "fhir",
            "patient": self.patient(first),
            "device": first.child("device").text("display"),
            **interpretation.comment_keys(n for n in notes if not n.startswith(terms.OWN_NOTES)),
            **interpretation.reading_keys(readings),
            "identifiers": identifiers,
            "acquisition": interpretation.acquisition_in(acquisition),
            "fhir": {"links": links},
        }
        return without_blanks(stated)

    def _performers(self, observation: Element, warnings: list[str]) -> list[Performer]:
        with _or_left_out("The performers", warnings):
            return [(p, self.resolve(observation, p)) for p in observation.children("performer")]
        return []


@contextmanager
def _or_left_out(what: str, warnings: list[str]) -> Iterator[None]:
    """For a part whose malformation leaves the samples and their patient in no doubt."""
    try:
        yield
    except FormatError as error:
        warnings.append(f"{what} were not read. {error}")


def sampled_elements(observation: Element) -> list[Element]:
    return [e for e in (observation, *observation.children("component")) if "valueSampledData" in e]


def _subject_and_time(observation: Element) -> tuple[str, ...]:
    subject = observation.child("subject")
    return subject.text("reference"), subject.child("identifier").text("value"), _when(observation)


def _record_number(identifiers: Sequence[Element]) -> str:
    """The one typed as a medical record number, or the only one if it has no type."""
    typed = [
        each
        for each in identifiers
        if any(coding.text("code") == "MR" for coding in each.child("type").children("coding"))
    ]
    numbers = {each.text("value") for each in typed or identifiers if typed or "type" not in each}
    return numbers.pop() if len(numbers) == 1 else ""


def _when(observation: Element) -> str:
    return (
        observation.extension(terms.LOCAL_TIME).text("valueString")
        or observation.text("effectiveDateTime")
        or observation.text("effectiveInstant")
        or observation.child("effectivePeriod").text("start")
    )


def _period(observation: Element) -> tuple[datetime, datetime] | None:
    texts = [observation.child("effectivePeriod").text(end) for end in ("start", "end")]
    with suppress(ValueError):
        start, end = map(datetime.fromisoformat, texts)
        if all("T" in text for text in texts) and bool(start.tzinfo) == bool(end.tzinfo):
            return start, end
    return None


def period_s(observation: Element) -> float | None:
    """How long its effective period lasts, if it has one."""
    ends = _period(observation)
    return abs(ends[1] - ends[0]).total_seconds() if ends else None


def start_of(observation: Element, warnings: list[str]) -> datetime | None:
    text, ends = _when(observation), _period(observation)
    if ends and ends[1] < ends[0] and text == observation.child("effectivePeriod").text("start"):
        warnings.append("The effective period ends before it starts, so its end is the start.")
        return ends[1]
    try:
        if "T" in text:
            return datetime.fromisoformat(text)
    except ValueError:
        pass
    if text:
        warnings.append("The effective time is no full date and time, so the start is unknown.")
    return None


def day_of(observation: Element) -> str:
    return _when(observation)[:10]


def annotations_of(owner: Element, n_channels: int, url: str) -> list[Annotation]:
    marks = []
    for extension in (each for run in owner.extensions(url) for each in run.each_parsed()):
        parts: dict[str, Any] = {}
        for name, kind in terms.ANNOTATION_PARTS.items():
            part = extension.extension(name)
            value = part.text(kind) if kind == "valueString" else part.number(kind)
            if value is not None:
                parts[name] = int(value) if kind == "valueInteger" else value
        if "onset_s" not in parts or not 0 <= parts.get("channel", 0) < n_channels:
            raise FormatError(f"{extension.where} needs an onset_s, and a channel that exists.")
        marks.append(Annotation(**parts))
    return marks
