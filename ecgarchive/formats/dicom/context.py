"""Read what a DICOM file says around its waveforms: the patient, the order and the acquisition."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any

from ecgarchive.formats import interpretation
from ecgarchive.formats.dicom import vocabulary
from ecgarchive.formats.dicom.elements import Item
from ecgarchive.formats.dicom.groups import Group
from ecgarchive.formats.dicom.readings import Readings
from ecgarchive.formats.stated import without_blanks

_AGE = re.compile(r"(\d{1,3}) ?([DWMY])")
_YEARS_IN = {"D": 1 / 365.25, "W": 7 / 365.25, "M": 1 / 12, "Y": 1}
_PLACEMENT_CODES = ("5.4.5-33-1", "10:11345", vocabulary.LEAD_SYSTEM_CODE)  # SCP-ECG's and MDC's
_USUAL_PLACEMENT = re.compile(r"standard|unspecified", re.IGNORECASE)
_MOST_CONTEXT_ITEMS = 256


def start_time(root: Item, notes: list[str]) -> datetime | None:
    """The time of acquisition; failing that the content's, and then the study's."""
    from pydicom.valuerep import DT

    stated = {"": root.text("AcquisitionDateTime")}
    for kind in ("Acquisition", "Content", "Study"):
        day, time = root.text(f"{kind}Date"), root.text(f"{kind}Time")
        stated[kind] = day.replace(".", "") + time.replace(":", "") if day and time else ""
    kind, text = next((pair for pair in stated.items() if pair[1]), ("", ""))
    if not text:
        return None
    if not re.search("[-+]", text):
        text += root.text("TimezoneOffsetFromUTC")
    with suppress(ValueError):
        if re.match(r"\d{12}", text):
            start = datetime.fromisoformat(DT(text).isoformat())
            if kind == "Study":
                notes.append("The file states no acquisition time, so its study's time was used.")
            return start
    notes.append(interpretation.UNKNOWN_TIME)
    return None


def read_patient(root: Item) -> dict[str, str]:
    return interpretation.patient(
        root.text("PatientID"),
        root.text("PatientName").rstrip("=").split("^"),
        root.text("PatientBirthDate"),
        root.text("PatientSex"),
    )


def read_device(root: Item) -> list[str]:
    return [root.text("Manufacturer"), root.text("ManufacturerModelName")]


def read_identifiers(root: Item) -> dict[str, str]:
    return interpretation.identifiers(
        issuer=root.text("IssuerOfPatientID")
        or root.first("IssuerOfPatientIDQualifiersSequence").text("UniversalEntityID"),
        accession=root.text("AccessionNumber"),
        visit=root.text("AdmissionID"),
        study_uid=root.text("StudyInstanceUID"),
        series_uid=root.text("SeriesInstanceUID"),
        sop_uid=root.text("SOPInstanceUID"),
        referrer=root.text("ReferringPhysicianName"),
    )


def metadata(root: Item, strips: Sequence[Group], readings: Readings) -> dict[str, Any]:
    shared = interpretation.metadata(
        "dicom",
        patient=read_patient(root),
        readings=readings.in_file_order(root),
        device=read_device(root),
        comments=[*readings.warnings, *root.text("PatientComments").splitlines()],
        identifiers=read_identifiers(root),
        acquisition=_acquisition(root, strips),
    )
    study = {f"study_{key.lower()}": root.text(f"Study{key}") for key in ("ID", "Date", "Time")}
    return shared | without_blanks({"dicom": without_blanks(study)})


def _acquisition(root: Item, strips: Sequence[Group]) -> dict[str, Any]:
    """Where the leads' filters differ, the narrowest band is given."""
    stated = [c.filters_hz for group in strips for c in group.columns if c.info.is_ecg]
    lows, highs, notches = ([each[k] for each in stated if each[k] > 0] for k in range(3))
    if lows and highs and min(lows) > max(highs):  # read as the names of the filters
        lows, highs = highs, lows
    age = _AGE.fullmatch(root.text("PatientAge"))
    lead_system, paced = "", False
    for item in islice(root.items("AcquisitionContextSequence"), _MOST_CONTEXT_ITEMS):
        code = item.first("ConceptNameCodeSequence").text("CodeValue")
        paced |= code == vocabulary.PACED_CODE
        meaning = item.first("ConceptCodeSequence").text("CodeMeaning")
        if code in _PLACEMENT_CODES and not _USUAL_PLACEMENT.match(meaning):
            lead_system = "EASI" if "EASI" in meaning else meaning or item.text("TextValue")
    return interpretation.acquisition(
        high_pass_hz=max(lows, default=None),
        low_pass_hz=min(highs, default=None),
        notch_hz=max(notches, default=None),
        location=root.text("CurrentPatientLocation"),
        age_years=int(age[1]) * _YEARS_IN[age[2]] if age else None,
        lead_system=lead_system,
        paced=paced,
    )
