"""Make synthetic resting ECGs with readings, for the worklist and the charts of the demo."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ecgarchive.archive.ingest.uploads import IncomingFile, Upload
from ecgarchive.formats import interpretation, write_recording
from ecgarchive.recording import Recording
from ecgarchive.synthetic import synthetic_ecg

_RATE, _DURATION_S, _SEED = 500, 10, 5
# Of the generator's beat, taking each wave to end two widths from its centre.
_INTERVALS_MS = {"pr_interval": 171, "qrs_duration": 88, "qt_interval": 380}
_P_ONSET_S, _T_END_S = -0.213, 0.338  # from the R peak
_SERIAL, _CRITICAL = "DEMO-SERIAL", "DEMO-CRITICAL"
_PATIENTS = {
    _SERIAL: interpretation.patient(_SERIAL, ("Synthetic", "Serial"), "1958-03-14", "F"),
    _CRITICAL: interpretation.patient(_CRITICAL, ("Synthetic", "Critical"), "1971-11-02", "M"),
}

NUMBERS = tuple(_PATIENTS)


@dataclass(frozen=True)
class _Visit:
    """`stretch` lengthens the whole trace in time, and so every interval.

    With `is_racing`, each P wave begins where the last T wave ends.
    """

    number: str
    at: datetime
    location: str
    stretch: float
    statements: tuple[str, ...]
    is_confirmed: bool = False
    is_racing: bool = False


_SINUS, _SLOW = "Sinus rhythm (synthetic)", "Sinus bradycardia (synthetic)"
_VISITS = (
    _Visit(_SERIAL, datetime(2016, 4, 12, 9, 30), "Clinic", 0.95, (_SINUS, "Normal ECG"), True),
    _Visit(_SERIAL, datetime(2019, 9, 3, 14, 5), "Clinic", 1, (_SINUS, "Normal ECG"), True),
    _Visit(_SERIAL, datetime(2022, 2, 21, 11, 40), "Clinic", 1.08, (_SINUS, "Normal ECG"), True),
    _Visit(_SERIAL, datetime(2024, 5, 7, 8, 15), "Ward 4", 1.3, (_SLOW, "Abnormal ECG")),
    _Visit(
        _CRITICAL,
        datetime(2024, 5, 5, 23, 50),
        "Emergency",
        0.8,
        ("Tachycardia (synthetic)", ">>> Very high heart rate (synthetic) <<<", "Abnormal ECG"),
        is_racing=True,
    ),
)


def uploads(folder: Path, n_present: int) -> Iterator[Upload]:
    """Write the ECGs into `folder` as DICOM, apart from the first `n_present`."""
    for n, visit in list(enumerate(_VISITS, 1))[n_present:]:
        (path,) = write_recording(_ecg(visit, f"SYN-{1000 + n}"), folder / f"synthetic_{n}.dcm")
        yield Upload(files=[IncomingFile(path.name, path)], patient=visit.number)


def _ecg(visit: _Visit, accession: str) -> Recording:
    stretch = visit.stretch
    made, rr_s = _racing_trace(stretch) if visit.is_racing else _trace(stretch, _DURATION_S)
    figures = {"heart_rate": 60 / rr_s} | {name: ms * stretch for name, ms in _INTERVALS_MS.items()}
    qtc_ms = round(figures["qt_interval"] / rr_s**0.5)
    reading = interpretation.reading(
        interpretation.PERSON if visit.is_confirmed else interpretation.MACHINE,
        author="Synthetic reader" if visit.is_confirmed else "synthetic",
        at=visit.at + timedelta(hours=visit.is_confirmed),
        status=interpretation.CONFIRMED if visit.is_confirmed else interpretation.UNCONFIRMED,
        statements=visit.statements,
        measurements=[
            *(interpretation.measurement(name, round(value)) for name, value in figures.items()),
            interpretation.measurement("qtc_interval", qtc_ms, formula="Bazett"),
        ],
    )
    metadata = interpretation.metadata(
        "dicom",
        patient=_PATIENTS[visit.number],
        readings=[reading],
        comments=made.metadata["comments"],
        identifiers=interpretation.identifiers(accession=accession),
        acquisition=interpretation.acquisition(location=visit.location),
    )
    channels = [replace(each, sampling_rate=_RATE) for each in made.channels]
    return Recording(channels, start_time=visit.at, metadata=metadata)


def _trace(stretch: float, duration_s: float) -> tuple[Recording, float]:
    """Return samples that are to be played at `_RATE`, and their mean RR interval in seconds."""
    made = synthetic_ecg(duration_s / stretch, _RATE * stretch, 12, _SEED, ectopic_share=0)
    beats_s = [mark.onset_s * stretch for mark in made.annotations]
    return made, (beats_s[-1] - beats_s[0]) / (len(beats_s) - 1)


def _racing_trace(stretch: float) -> tuple[Recording, float]:
    """Cut out the rests between the beats, which raises the rate without narrowing the QRS."""
    made, _ = _trace(stretch, 2 * _DURATION_S)
    rate = _RATE * stretch
    beat = np.arange(round(_P_ONSET_S * rate), round(_T_END_S * rate))
    peaks = [round(mark.onset_s * rate) for mark in made.annotations]
    kept = np.add.outer(peaks, beat).ravel()[: _DURATION_S * _RATE]
    channels = [each.with_samples(each.samples[kept]) for each in made.channels]
    return Recording(channels, metadata=made.metadata), len(beat) / _RATE
