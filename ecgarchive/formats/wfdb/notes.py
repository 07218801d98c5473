"""Keep in comments the patient, the readings and all else that WFDB has no fields for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ecgarchive.formats import interpretation
from ecgarchive.formats.channel_notes import parse_status
from ecgarchive.formats.stated import drop_placeholders, without_blanks
from ecgarchive.recording import ChannelInfo

_TITLES = {
    "patient": {
        "number": "Patient number",
        "name": "Patient name",
        "birth_date": "Patient birth date",
        "sex": "Patient sex",
    },
    "identifiers": {
        "issuer": "Patient number issuer",
        "accession": "Accession number",
        "visit": "Visit number",
        "study_uid": "Study instance UID",
        "series_uid": "Series instance UID",
        "sop_uid": "SOP instance UID",
        "referrer": "Referring physician",
    },
    "acquisition": {
        "high_pass_hz": "High-pass filter (Hz)",
        "low_pass_hz": "Low-pass filter (Hz)",
        "notch_hz": "Notch filter (Hz)",
        "age_years": "Patient age (years)",
        "location": "Acquisition location",
        "lead_system": "Lead system",
        "paced": "Patient is paced",
    },
}
_PLACES = {title: (part, key) for part, titles in _TITLES.items() for key, title in titles.items()}
_NUMBER = r"-?\d{1,20}(?:\.\d{1,30})?(?:e[-+]\d\d)?"
_READING = re.compile(
    r"Reading: by (machine|person), status (confirmed|unconfirmed|unknown)"
    r"(?:, at (\d[^ ,]+))?(?:, author (.+))?"
)
_STATEMENT = re.compile(r"(?:Machine|Reader's) statement: (.+)")
_MEASUREMENT = re.compile(
    rf"(?:Machine|Reader's) measurement: (.{{1,400}}?) = ([<>]=?)?({_NUMBER})(?: (.{{0,80}}?))??"
    r"(?: \[formula: (.+)\])?"
)
_USUAL_AGE = re.compile(r"<?age>?: *(\d{1,3})(?!\S)", re.IGNORECASE)  # as PhysioNet's sets have it
_OF_A_SIGNAL = re.compile(
    r"Signal (\d{1,9}) (?:is not as recorded; lossy compression: (?P<lossy>.+)"
    r"|(?P<derived>was derived from .+, not recorded)|is marked as: (?P<status>.+)"
    rf"|was sampled late by (?P<skew_s>{_NUMBER}) s)"
)


def as_comments(metadata: Mapping[str, Any]) -> Iterator[str]:
    """The source's own comments, and then what the shared keys say."""
    yield from filter(None, [interpretation.identity_warning_in(metadata)])
    yield from (own := [str(line) for line in metadata.get("comments", ())])
    parts = {
        "patient": metadata.get("patient") or {},
        "identifiers": interpretation.identifiers_in(metadata),
        "acquisition": interpretation.acquisition_in(metadata),
    }
    if parts["acquisition"].get("age_years") == _usual_age(own):
        parts["acquisition"].pop("age_years", None)
    notes = [
        f"{title}: {'yes' if value is True else value}"
        for title, (part, key) in _PLACES.items()
        if (value := parts[part].get(key)) not in (None, "")
    ]
    for number, reading in enumerate(interpretation.readings_in(metadata)):
        notes += _reading_comments(reading, is_first=not number)
    yield from (" ".join(note.split()) for note in notes)


def _reading_comments(reading: Mapping[str, Any], is_first: bool) -> Iterator[str]:
    if interpretation.is_attributed(reading) or not is_first:
        known = (
            f"{key} {reading[key]}" for key in ("by", "status", "at", "author") if reading[key]
        )
        yield f"Reading: {', '.join(known)}"
    whose = "Reader's" if reading["by"] == interpretation.PERSON else "Machine"
    yield from (f"{whose} statement: {line}" for line in reading["statements"])
    for each in reading["measurements"]:
        value = f"{each.get('comparator') or ''}{each['value']} {each['unit']}"
        formula = f" [formula: {each['formula']}]" if each.get("formula") else ""
        yield f"{whose} measurement: {each['name']} = {value}{formula}"


def from_comments(comments: Sequence[str]) -> dict[str, Any]:
    """The shared metadata keys. Whatever `as_comments` did not write stays a comment."""
    parts: dict[str, dict[str, Any]] = {part: {} for part in _TITLES}
    readings, others, warned = [interpretation.reading()], [], []
    for comment in comments:
        title, _, text = comment.partition(": ")
        if text and title in _PLACES:
            part, key = _PLACES[title]
            is_number = key.endswith(("_hz", "_years")) and re.fullmatch(_NUMBER, text)
            parts[part][key] = float(text) if is_number else text
        elif found := _READING.fullmatch(comment):
            by, status, at, author = found.groups("")
            reading = interpretation.reading(by, author=author, status=status)
            readings.append(reading | {"at": at if interpretation.time_of({"at": at}) else None})
        elif found := _STATEMENT.fullmatch(comment):
            readings[-1]["statements"].append(found[1])
        elif found := _MEASUREMENT.fullmatch(comment):
            readings[-1]["measurements"].append(_measurement(*found.groups("")))
        elif comment.startswith(interpretation.IDENTITY_WARNING_PREFIX):
            warned.append(comment)
        else:
            others.append(comment)
    parts["acquisition"].setdefault("age_years", _usual_age(others))
    return without_blanks(
        {
            "comments": others,
            "patient": drop_placeholders(parts["patient"]),
            **interpretation.reading_keys(interpretation.in_file_order(readings)),
            "identifiers": interpretation.identifiers(**parts["identifiers"]),
            "acquisition": interpretation.acquisition_in(parts),
            **interpretation.comment_keys(warned),
        }
    )


def _usual_age(comments: Sequence[str]) -> int | None:
    return next((int(found[1]) for found in map(_USUAL_AGE.match, comments) if found), None)


def _measurement(name: str, comparator: str, value: str, unit: str, formula: str) -> dict[str, Any]:
    number = int(value) if value.lstrip("-").isdecimal() else float(value)
    qualifiers = without_blanks({"comparator": comparator, "formula": formula})
    return {"name": name, "value": number, "unit": unit, **qualifiers}


def lossy_comment(index: int, channel: ChannelInfo) -> str:
    return f"Signal {index} is not as recorded; lossy compression: {channel.lossy}"


def channel_comments(
    index: int, channel: ChannelInfo, metadata: Mapping[str, Any]
) -> Iterator[str]:
    if channel.lossy:
        yield lossy_comment(index, channel)
    if channel.derived:
        from_limbs = interpretation.are_from_limb_leads([channel.label], metadata)
        origin = "leads I and II" if from_limbs else "other leads"
        yield f"Signal {index} was derived from {origin}, not recorded"
    if channel.status:
        yield f"Signal {index} is marked as: {', '.join(channel.status)}"
    if channel.skew_s:
        yield f"Signal {index} was sampled late by {float(channel.skew_s)} s"


def with_channel_notes(
    channels: list[ChannelInfo], comments: Sequence[str]
) -> tuple[list[ChannelInfo], list[str]]:
    """The channels as `channel_comments` described them, and the other comments."""
    parsers: dict[str, Any] = {
        "lossy": str,
        "derived": bool,
        "status": parse_status,
        "skew_s": float,
    }
    others = []
    for comment in comments:
        found = _OF_A_SIGNAL.fullmatch(comment)
        if found and found.lastgroup and (index := int(found[1])) < len(channels):
            name = found.lastgroup
            channels[index] = replace(channels[index], **{name: parsers[name](found[name])})
        else:
            others.append(comment)
    return channels, others
