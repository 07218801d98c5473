"""De-identify a recording by leaving out whatever could identify the patient.

De-identification keeps only what it knows to be harmless. Any text can hold a name, even a lead's
label or unit, so text survives only if it comes from a fixed vocabulary.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ecgarchive.formats import interpretation
from ecgarchive.formats.leads import LEAD_BY_CODE
from ecgarchive.formats.stated import without_blanks
from ecgarchive.formats.units import is_other_quantity
from ecgarchive.formats.views import Redescribed
from ecgarchive.recording import (
    MICROVOLTS_PER_UNIT,
    Annotation,
    ChannelInfo,
    Recording,
)
from ecgarchive.source import Source, load

if TYPE_CHECKING:
    from ecgarchive.quality.report import QualityReport

_LABEL = re.compile(
    r"(ecg|ekg|eeg|emg|eog|resp|pleth|ppg|spo2|abp|bp|pap|cvp|hr) ?\d?"
    r"|ml ?i{1,3}|(mcl|cm|cc|cs)\d|v[xyz]?",
    re.IGNORECASE,
)
_CODE = re.compile(r"[!-~]|\[\d\d?\]|MDC_ECG_[A-Z_]+")
_RHYTHM = re.compile(r"\((AB|AFIB|AFL|B|BII|IVR|N|NOD|P|PREX|SBR|SVTA|T|VF|VFL|VT)")
_FIDUCIAL = re.compile(
    r"(P|QRS|ST|T|U|R)( wave)?( (onset|offset|end|peak))?|(J|fiducial) point", re.IGNORECASE
)
_LEAD_SYSTEMS = ("EASI", "Frank", "Mason-Likar")
_HARMLESS_ACQUISITION = ("high_pass_hz", "low_pass_hz", "notch_hz", "paced")
_ANNOTATORS = ("atr", "qrs", "ari", "ecg", "ann", "pwave", "alarm")
_UNSTATED_LOSS = "method not stated"


class _Deidentified(Redescribed):
    def __init__(self, source: Source, harmless_text: re.Pattern[str] = _RHYTHM) -> None:
        super().__init__(source)
        self._harmless_text = harmless_text
        self.channels = [plain_channel(each, index) for index, each in enumerate(source.channels)]
        self.start_time = None

    @property
    def metadata(self) -> Mapping[str, Any]:
        stated = super().metadata
        kept = _readings(stated) | {"acquisition": _acquisition(stated)}
        return without_blanks(kept)

    @property
    def median_beats(self) -> Recording | None:
        beats = super().median_beats
        return beats and load(_Deidentified(beats, _FIDUCIAL))

    def read_annotations(
        self, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> Iterator[Annotation]:
        for mark in super().read_annotations(start_s, stop_s):
            code = mark.code if _CODE.fullmatch(mark.code) else ""
            text = mark.text if self._harmless_text.fullmatch(mark.text) else ""
            annotator = mark.annotator if mark.annotator in _ANNOTATORS else ""
            if code or text:
                yield replace(mark, code=code, text=text, annotator=annotator)


def deidentify(source: Source) -> Source:
    """The same samples, labels, filters and standard figures; no person, number, date or text."""
    return _Deidentified(source)


def plain_channel(channel: ChannelInfo, index: int) -> ChannelInfo:
    """A channel's description with no text of the file's own choosing."""
    label, unit = channel.label, channel.unit
    is_known = label in LEAD_BY_CODE.values() or _LABEL.fullmatch(label)
    return replace(
        channel,
        label=label if is_known else f"{'ECG' if channel.is_ecg else 'signal'} {index}",
        source_label="",
        unit=unit if unit in MICROVOLTS_PER_UNIT or is_other_quantity(unit) else "",
        lossy=channel.lossy and _plain_loss(channel.lossy),
    )


def plain_report(report: "QualityReport") -> "QualityReport":
    """A report names its channels, and repeats their marks of loss."""
    leads = [
        replace(each, channel=plain_channel(each.channel, each.index)) for each in report.leads
    ]
    return replace(report, leads=leads)


def _plain_loss(history: str) -> str:
    """The mark always stays, but its words only if they are our own codecs and targets."""
    from ecgarchive.codecs import codec_names

    bound = r"(rms_uv|peak_uv|prd|prdn|prd_raw|wwprd_[hw]|bit_rate)=[\d.]{1,5}"
    step = rf"({'|'.join(map(re.escape, codec_names()))}) (none|{bound}(,{bound})*)"
    return history if re.fullmatch(rf"{step}(, then {step})*", history) else _UNSTATED_LOSS


def _readings(stated: Mapping[str, Any]) -> dict[str, Any]:
    """Whether a person or a machine made each, and its status and figures, in the same order."""
    kept = [
        interpretation.reading(
            each["by"], status=each["status"], measurements=map(_measurement, each["measurements"])
        )
        for each in interpretation.readings_in(stated)
    ]
    is_told = len(kept) > 1 or any(map(interpretation.is_attributed, kept))
    return {"readings": kept if is_told else [], "measurements": kept and kept[0]["measurements"]}


def _measurement(figure: Mapping[str, Any]) -> dict[str, Any] | None:
    """One with an unknown comparator goes, because its value alone would mislead."""
    name, unit = figure["name"], figure["unit"]
    comparator, formula = figure.get("comparator") or "", figure.get("formula")
    is_shared = unit and interpretation.MEASUREMENT_UNITS.get(name) == unit
    if not is_shared or comparator not in ("", *interpretation.COMPARATORS):
        return None
    more = {"comparator": comparator, "formula": formula in interpretation.QTC_FORMULAS and formula}
    return {"name": name, "value": figure["value"], "unit": unit} | without_blanks(more)


def _acquisition(stated: Mapping[str, Any]) -> dict[str, Any]:
    known = interpretation.acquisition_in(stated)
    kept = {key: known[key] for key in _HARMLESS_ACQUISITION if key in known}
    if system := known.get("lead_system"):
        kept["lead_system"] = system if system in _LEAD_SYSTEMS else "not standard"
    return kept
