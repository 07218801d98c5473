"""Build and read the metadata that all formats share: readings, identifiers and acquisition.

A reader makes each part with `patient`, `measurement`, `reading`, `identifiers` and `acquisition`,
and joins them with `metadata`. A writer takes them apart with the functions that end in `_in`,
which also accept metadata that has only "statements" and "measurements".

The rest of a record is not metadata, so that it follows its leads and its stretch of time:

- A lead that is off, invalid, test data or uncalibrated has that in `ChannelInfo.status`. One that
  was computed from others is `derived`. Skew of less than a sample is its `skew_s`.
- A pacemaker's pulse is an Annotation with the code `recording.PACE_MARK`.
- Median beats are `Recording.median_beats`, and their fiducial points are their annotations, made
  with `fiducial`. Wrap their region in `rebuilding.median_regions.InMedianBeats`.
"""

import math
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Any

from ecgarchive.errors import FormatError
from ecgarchive.formats.stated import (
    blank_if_placeholder,
    drop_placeholders,
    name_groups,
    readable_name,
    without_blanks,
)
from ecgarchive.recording import Annotation

MACHINE, PERSON = "machine", "person"
CONFIRMED, UNCONFIRMED, UNKNOWN = "confirmed", "unconfirmed", "unknown"
COMPARATORS = ("<", "<=", ">=", ">")
QTC_FORMULAS = ("Bazett", "Fridericia", "Framingham", "Hodges")
FIDUCIALS = ("P onset", "P offset", "QRS onset", "QRS offset", "T onset", "T offset")
IDENTITY_WARNING = "identity_warning"
"""The key of one sentence that says that the file's patient details differ from its chart's."""
IDENTITY_WARNING_PREFIX = "IDENTITY WARNING: "
"""What a writer puts before that sentence in a comment. `metadata` takes such a comment back."""

UNKNOWN_TIME = "The acquisition time is partial or malformed, and is left unknown."
MEASUREMENT_UNITS = {
    "heart_rate": "/min",
    **dict.fromkeys(("pr_interval", "qrs_duration", "qt_interval", "qtc_interval"), "ms"),
    **dict.fromkeys(("p_axis", "qrs_axis", "t_axis"), "deg"),
}
MEASUREMENT_TITLES = {
    "heart_rate": "Rate",
    "pr_interval": "PR",
    "qrs_duration": "QRS",
    "qt_interval": "QT",
    "qtc_interval": "QTc",
    "p_axis": "P axis",
    "qrs_axis": "QRS axis",
    "t_axis": "T axis",
}

_STATUSES = (CONFIRMED, UNCONFIRMED, UNKNOWN)
_SAYS_UNCONFIRMED = re.compile(r"\W*(unconfirmed|not confirmed)\b", re.IGNORECASE)
_OLDEST_AGE_YEARS = 150
_SEXES = {"m": "M", "male": "M", "f": "F", "female": "F", "o": "O", "other": "O"}
_FACTORS = {("s", "ms"): 1000, ("bpm", "/min"): 1, ("{H.B.}/min", "/min"): 1, ("1/min", "/min"): 1}
_LARGEST_MEASUREMENT = 9000  # carts write 9999, 29999, 32767 and the like for "not measured"


def _tidy(text: str) -> str:
    return " ".join(text.replace("\0", " ").split())


def patient(number: str, name: Iterable[str], born: str, sex: str) -> dict[str, str]:
    """The parts of `name` are family, given and so on, and are joined by ^ as in DICOM."""
    return drop_placeholders(
        {
            "number": number,
            "name": "^".join(name),
            "birth_date": _iso_date(born),
            "sex": _SEXES.get(_tidy(sex).casefold()),
        }
    )


def _iso_date(text: str) -> str:
    with suppress(ValueError):
        return date.fromisoformat(text).isoformat()
    return ""


def measurement(
    name: str,
    value: float | None,
    unit: str | None = None,
    *,
    comparator: str = "",
    formula: str = "",
) -> dict[str, Any] | None:
    """A shared name's value is put in its unit. `unit` None says that it is so already.

    `comparator` is one of COMPARATORS if the value is only a bound, and `formula` is that of a
    "qtc_interval", spelt as in QTC_FORMULAS if it is one of them. Each key is there only if it is
    given. A reading may have a "qtc_interval" for each formula, the cart's own choice first.
    None stands for what was not measured, which includes an interval of 0.
    """
    if value is None or not math.isfinite(value):
        return None
    if usual := MEASUREMENT_UNITS.get(name):
        if unit and (factor := _FACTORS.get((unit, usual))):
            value, unit = round(value * factor, 9), usual
        if abs(value) > _LARGEST_MEASUREMENT or (usual == "ms" and value <= 0):
            return None
    value = int(value) if value == round(value) else value
    found = {"name": _tidy(name), "value": value, "unit": usual if unit is None else _tidy(unit)}
    return found | without_blanks({"comparator": _tidy(comparator), "formula": _tidy(formula)})


def reading(
    by: str = MACHINE,
    *,
    author: str = "",
    at: datetime | date | None = None,
    status: str = UNKNOWN,
    statements: Iterable[str] = (),
    measurements: Iterable[dict[str, Any] | None] = (),
) -> dict[str, Any]:
    """One interpretation of the ECG, with all six keys.

    `by` is PERSON only if the file says that a person read or confirmed it. `author` is that
    person's name (Family^Given if its parts are known) or the program's, and may be empty. `at`
    becomes ISO 8601 text or None. `status` is CONFIRMED, UNCONFIRMED or UNKNOWN. A qualifier
    belongs in its statement, as in "Myocardial infarction (Absent)".
    """
    return {
        "by": by,
        "author": _tidy(blank_if_placeholder(author)).rstrip("^"),
        "at": at.isoformat() if at else None,
        "status": status,
        "statements": list(filter(None, map(_tidy, statements))),
        "measurements": list(filter(None, measurements)),
    }


def order_readings(readings: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Put readings, given in the order of their file, with the leading one first.

    People's come before machines', and within each the latest comes first. Unless all of a kind
    are dated, the last person in the file counts as the latest, and machines keep their order.
    A reading that says nothing at all is left out.
    """
    said = [r for r in readings if r["statements"] or r["measurements"] or is_attributed(r)]
    people = [each for each in reversed(said) if each["by"] == PERSON]
    return [*_latest_first(people), *_latest_first([r for r in said if r["by"] != PERSON])]


def in_file_order(ordered: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Readings that an export lists with the leading one first, as `order_readings` takes them."""
    people = [each for each in reversed(ordered) if each["by"] == PERSON]
    return [*(each for each in ordered if each["by"] != PERSON), *people]


def _latest_first(readings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    times = [time for each in readings if (time := time_of(each))]
    if len(times) < len(readings):
        return readings
    if not all(time.tzinfo for time in times):  # a file's times are most likely of one place
        times = [time.replace(tzinfo=None) for time in times]
    order = sorted(range(len(times)), key=times.__getitem__, reverse=True)
    return [readings[index] for index in order]


def time_of(reading: Mapping[str, Any]) -> datetime | None:
    """When a reading was made. One that has only a date gives its midnight."""
    with suppress(ValueError):
        return datetime.fromisoformat(str(reading.get("at")))
    return None


def says_unconfirmed(statement: str) -> bool:
    """Whether this is a cart's line about its own reading, such as "Unconfirmed report"."""
    return bool(_SAYS_UNCONFIRMED.match(statement))


def is_attributed(reading: Mapping[str, Any]) -> bool:
    """Whether anything is known of who made a reading, or when, or of its confirmation."""
    is_known = reading["by"] == PERSON or reading["status"] != UNKNOWN
    return bool(is_known or reading["author"] or reading["at"])


def reading_keys(readings: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The keys "readings", and "statements" and "measurements", which are the leading one's.

    They come in the order in which a blob's compression stores the repeat in a few bytes.
    """
    ordered = order_readings(readings)
    leading = {key: ordered[0][key] for key in ("statements", "measurements")} if ordered else {}
    return without_blanks({"readings": ordered, **leading})


def identifiers(
    *,
    issuer: str = "",
    accession: str = "",
    visit: str = "",
    study_uid: str = "",
    series_uid: str = "",
    sop_uid: str = "",
    referrer: str = "",
) -> dict[str, str]:
    """What ties a recording to the hospital's other records, without blanks and placeholders.

    `issuer` is the authority that assigned the patient's number, `accession` the order's number,
    `visit` the admission's, and `referrer` the name of the physician who asked for the ECG.
    """
    stated = {
        "issuer": issuer,
        "accession": accession,
        "visit": visit,
        "study_uid": study_uid,
        "series_uid": series_uid,
        "sop_uid": sop_uid,
        "referrer": referrer.rstrip("^"),
    }
    return without_blanks({key: _tidy(blank_if_placeholder(text)) for key, text in stated.items()})


def acquisition(
    *,
    high_pass_hz: float | None = None,
    low_pass_hz: float | None = None,
    notch_hz: float | None = None,
    location: str = "",
    age_years: float | None = None,
    lead_system: str = "",
    paced: bool = False,
) -> dict[str, Any]:
    """How the ECG was taken, without what is unknown. A filter of 0 Hz is taken to be off.

    The filters are those of the ECG leads, so the band runs from `high_pass_hz` up to
    `low_pass_hz`. `age_years` is the patient's at the time, and may be a fraction. `lead_system`
    names an electrode placement other than the standard one, such as "EASI". `paced` says that
    the file calls the patient paced.
    """
    filters = {"high_pass_hz": high_pass_hz, "low_pass_hz": low_pass_hz, "notch_hz": notch_hz}
    found: dict[str, Any] = {
        key: _shortest(hz) for key, hz in filters.items() if hz and 0 < hz < math.inf
    }
    if age_years is not None and 0 <= age_years <= _OLDEST_AGE_YEARS:
        found["age_years"] = _shortest(round(age_years, 3))
    texts = {"location": blank_if_placeholder(location), "lead_system": lead_system}
    return found | without_blanks({key: _tidy(texts[key]) for key in texts} | {"paced": paced})


def _shortest(number: float) -> float:
    return int(number) if number == round(number) else float(number)


def fiducial(name: str, onset_s: float, channel: int | None = None) -> Annotation:
    """A point on the median beats, timed from their first sample. Use FIDUCIALS where one fits."""
    return Annotation(onset_s, text=name, channel=channel)


def metadata(
    format: str,
    *,
    patient: Mapping[str, str],
    statements: Iterable[str] = (),
    measurements: Iterable[dict[str, Any] | None] = (),
    device: Iterable[str] = (),
    comments: Iterable[str] = (),
    readings: Iterable[dict[str, Any]] = (),
    identifiers: Mapping[str, str] | None = None,
    acquisition: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """A recording's metadata. Give `readings` in the order of the file.

    `statements` and `measurements` make one more reading, of which nothing else is known.
    """
    unattributed = reading(statements=statements, measurements=measurements)
    return without_blanks(
        {
            "format": format,
            "patient": patient,
            **reading_keys([unattributed, *readings]),
            "device": _tidy(" ".join(map(blank_if_placeholder, device))),
            **comment_keys(map(_tidy, comments)),
            "identifiers": identifiers,
            "acquisition": acquisition,
        }
    )


def comment_keys(lines: Iterable[str]) -> dict[str, Any]:
    """The key "comments", and IDENTITY_WARNING if a line is one that `comments_in` wrote."""
    prefix, listed = IDENTITY_WARNING_PREFIX, list(filter(None, lines))
    warned = dict.fromkeys(line.removeprefix(prefix) for line in listed if line.startswith(prefix))
    comments = [line for line in listed if not line.startswith(prefix)]
    return without_blanks({"comments": comments, IDENTITY_WARNING: " ".join(warned)})


def check_shared_keys(stated: Mapping[str, Any]) -> None:
    """Before a writer reads them. Our readers get them right, but a caller may give anything."""
    shapes = {
        "patient": (isinstance(stated.get("patient") or {}, Mapping), "a mapping"),
        "comments": (_is_list_of(object, stated.get("comments", ())), "a list of lines"),
        "statements": (_is_list_of(object, stated.get("statements", ())), "a list of lines"),
        "measurements": (
            _is_list_of(Mapping, stated.get("measurements", ())),
            "a list of mappings, each with a name, value and unit",
        ),
    }
    for key, (is_right, wanted) in shapes.items():
        if not is_right:
            raise FormatError(f"The metadata's {key!r} must be {wanted}; correct or remove it.")


def _is_list_of(kind: type, value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, kind) for each in value)


def patient_in(stated: Mapping[str, Any]) -> tuple[str, str, str, str]:
    """For a writer: the number, name, birth date as YYYYMMDD and sex, each possibly empty.

    A name that is spelt in several scripts is given in the first.
    """
    known = stated.get("patient") or {}
    number, name, born, sex = (
        str(known.get(key) or "") for key in ("number", "name", "birth_date", "sex")
    )
    name = next(filter(None, name_groups(name)), "")
    return number, name, _iso_date(born).replace("-", ""), _SEXES.get(sex.casefold(), "")


def full_name_in(stated: Mapping[str, Any]) -> str:
    """The patient's name in all its spellings, joined by = as in DICOM."""
    return str((stated.get("patient") or {}).get("name") or "")


def readings_in(stated: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For a writer: every reading, the leading one first, each with all six keys well formed.

    The keys "statements" and "measurements" overrule the leading reading's where they are
    present, because a caller may have changed them, and alone they make an unattributed reading.
    """
    listed = stated.get("readings")
    given = list(listed) if listed and _is_list_of(Mapping, listed) else [{}]
    given[0] = {**given[0], **{k: stated[k] for k in ("statements", "measurements") if k in stated}}
    found = map(_well_formed, given)
    return [r for r in found if r["statements"] or r["measurements"] or is_attributed(r)]


def _well_formed(given: Mapping[str, Any]) -> dict[str, Any]:
    lines, figures = given.get("statements"), given.get("measurements")
    return {
        "by": PERSON if given.get("by") == PERSON else MACHINE,
        "author": str(given.get("author") or ""),
        "at": str(given["at"]) if time_of(given) else None,
        "status": given["status"] if given.get("status") in _STATUSES else UNKNOWN,
        "statements": [str(line) for line in lines or ()] if _is_list_of(object, lines) else [],
        "measurements": [
            {**each, "name": str(each.get("name")), "unit": str(each.get("unit") or "")}
            for each in ((figures or ()) if _is_list_of(Mapping, figures) else ())
            if _is_number(each.get("value"))
        ],
    }


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) <= sys.float_info.max


def identifiers_in(stated: Mapping[str, Any]) -> dict[str, str]:
    """For a writer: the identifiers that are known, as `identifiers` names them."""
    known = stated.get("identifiers")
    return {k: str(v) for k, v in known.items() if v} if isinstance(known, Mapping) else {}


def acquisition_in(stated: Mapping[str, Any]) -> dict[str, Any]:
    """For a writer: what is known of the acquisition, as `acquisition` gives it."""
    known = stated.get("acquisition")
    if not isinstance(known, Mapping):
        return {}
    numbers = ("high_pass_hz", "low_pass_hz", "notch_hz", "age_years")
    return acquisition(
        **{key: known[key] for key in numbers if _is_number(known.get(key))},
        location=str(known.get("location") or ""),
        lead_system=str(known.get("lead_system") or ""),
        paced=bool(known.get("paced")),
    )


def are_from_limb_leads(derived: Iterable[str], stated: Mapping[str, Any]) -> bool:
    """Whether the derived leads of these names follow from I and II, rather than from others."""
    is_standard = "lead_system" not in acquisition_in(stated)
    return is_standard and set(derived) <= {"III", "aVR", "aVL", "aVF"}


def identity_warning_in(stated: Mapping[str, Any]) -> str:
    """For a writer: the identity warning on one line after its prefix, or nothing."""
    sentence = _tidy(str(stated.get(IDENTITY_WARNING) or ""))
    return sentence and IDENTITY_WARNING_PREFIX + sentence


def comments_in(stated: Mapping[str, Any]) -> list[str]:
    """For a writer: the comments, after the identity warning if there is one."""
    return list(
        filter(None, [identity_warning_in(stated), *map(str, stated.get("comments") or ())])
    )


def describe_measurement(figure: Mapping[str, Any]) -> str:
    """Such as "Rate <30 /min" or "QTc 537 ms (Bazett)"."""
    title = MEASUREMENT_TITLES.get(figure["name"], figure["name"])
    text = f"{title} {figure.get('comparator') or ''}{figure['value']:g} {figure['unit']}".strip()
    return f"{text} ({figure['formula']})" if figure.get("formula") else text


def describe_reading(reading: Mapping[str, Any]) -> str:
    """Who made a reading, such as "Confirmed by Dr Reader, 2021-03-02 11:00". Empty if unknown."""
    if not is_attributed(reading):
        return ""
    author, status = readable_name(reading["author"]), reading["status"]
    if reading["by"] == PERSON:
        who = f"{'Confirmed' if status == CONFIRMED else 'Read'} by {author or 'a person'}"
    else:
        who = f"Cart's reading ({author})" if author else "Cart's reading"
    is_said = status == UNKNOWN or (status, reading["by"]) == (CONFIRMED, PERSON)
    when = (reading["at"] or "")[:16].replace("T", " ")
    return ", ".join(filter(None, (who, when, "" if is_said else status)))
