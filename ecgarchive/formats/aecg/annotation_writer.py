"""Write the annotation sets of an aECG series: one for its marks, and one for each reading."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ecgarchive.formats import interpretation
from ecgarchive.formats.aecg import markup
from ecgarchive.formats.aecg.markup import act, coded, interval, quantity, string, tag, within
from ecgarchive.formats.aecg.vocabulary import (
    INTERPRETATION,
    MEASUREMENT_CODES,
    OWN_CONFIRMATION,
    OWN_FORMULA,
    OWN_MARK,
    PACE_CODE,
    QTC_CODES,
    WAVE_CODES,
    stamp,
)
from ecgarchive.recording import PACE_MARK, Annotation

_ANNOTATION = "component/annotation"
_MDC_CODE = re.compile(r"MDC_ECG_\w+", re.ASCII)
_MDC_VALUE = re.compile(r"MDC_ECG_(WAV|BEAT|RHY|NOISE)[CP]?_(?!TYPE$)\w+", re.ASCII)
_EDGES = {"onset": "low", "offset": "high"}
_AFTER_T_WAVE = ("MDC_ECG_WAVC_TWAVE", "MDC_ECG_WAVC_UWAVE")


def write_readings(readings: list[dict[str, Any]]) -> Iterator[str]:
    """`readings` have the leading one first. People's are written last, and the latest last."""
    for reading in interpretation.in_file_order(readings):
        code = coded(f"{INTERPRETATION}_STATEMENT")
        said = [within(_ANNOTATION, code, string(line)) for line in reading["statements"]]
        yield within(
            "subjectOf/annotationSet",
            *_attribution(reading),
            within(_ANNOTATION, coded(INTERPRETATION), *said) if said else "",
            *map(_measurement, reading["measurements"]),
        )


def _attribution(reading: Mapping[str, Any]) -> Iterator[str]:
    if time := interpretation.time_of(reading):
        has_clock = len(reading["at"]) > len("2000-01-01")
        yield tag("activityTime", value=stamp(time) if has_clock else stamp(time)[:8])
    path, author = "author/assignedEntity/assignedAuthorType", reading["author"]
    if reading["by"] == interpretation.PERSON:
        yield within(f"{path}/assignedPerson", author and markup.person_name(author))
    elif author:
        yield within(f"{path}/assignedDevice/manufacturerModelName", markup.text(author))
    path = "controlVariable/controlVariable"
    yield within(path, coded(OWN_CONFIRMATION), string(reading["status"]))


def _measurement(figure: Mapping[str, Any]) -> str:
    """A bound is an interval with one end. A QTc has its value again under its formula's code."""
    name, formula = figure["name"], str(figure.get("formula") or "")
    number, unit, comparator = figure["value"], figure["unit"], figure.get("comparator")
    value = quantity("value", number, unit, "PQ")
    if comparator in interpretation.COMPARATORS:
        end, inclusive = "high" if "<" in comparator else "low", str("=" in comparator).lower()
        value = interval(quantity(end, number, unit, inclusive=inclusive))
    code = coded(QTC_CODES.get(formula, OWN_FORMULA), formula)
    by_formula = within(_ANNOTATION, code, value) if formula else ""
    code = coded(MEASUREMENT_CODES.get(name, "MEASUREMENT"), name)
    return within(_ANNOTATION, code, value, by_formula)


def write_marks(
    marks: Iterable[Annotation], codes: Sequence[str], is_median: bool
) -> Iterator[str]:
    """An annotation set, if there is any mark. `codes` are those of the channels."""
    annotations = _annotations(_as_waves(marks) if is_median else marks, codes)
    if first := next(annotations, ""):
        yield "<subjectOf><annotationSet>\n" + first
        yield from annotations
        yield "</annotationSet></subjectOf>\n"


def _as_waves(marks: Iterable[Annotation]) -> list[Annotation]:
    """Fiducial points as MDC's waves, with each onset joined to the offset that follows it."""
    waves: list[Annotation] = []
    begun: dict[tuple[str, int | None], int] = {}
    for mark in marks:
        wave, _, edge = mark.text.partition(" ")
        if mark.code or mark.text not in interpretation.FIDUCIALS:
            waves.append(mark)
        elif edge == "offset" and (at := begun.pop((wave, mark.channel), None)) is not None:
            waves[at] = replace(waves[at], text="", duration_s=mark.onset_s - waves[at].onset_s)
        else:
            if edge == "onset":
                begun[wave, mark.channel] = len(waves)
            waves.append(replace(mark, code=WAVE_CODES[wave], text=edge))
    return waves


def _annotations(marks: Iterable[Annotation], codes: Sequence[str]) -> Iterator[str]:
    """The reader began a mark's text with the code of what it lay in. It is put back in that."""
    beat, waves = "", dict[tuple[str, int | None, str], str]()
    for mark in marks:
        context, _, rest = mark.text.partition(" ")
        if not (_MDC_VALUE.fullmatch(context) and _MDC_CODE.fullmatch(mark.code)):
            yield _annotation(mark, codes)
            continue
        inner = _annotation(replace(mark, text=rest), codes)
        if "_BEAT_" not in context:
            yield within(_ANNOTATION, _concept(context), inner)
            continue
        key = (mark.code, mark.channel, rest)
        has_ended = mark.code not in _AFTER_T_WAVE and any(k[0] in _AFTER_T_WAVE for k in waves)
        if waves and (context != beat or key in waves or has_ended):
            yield within(_ANNOTATION, _concept(beat), *waves.values())
            waves.clear()
        beat, waves[key] = context, inner
    if waves:
        yield within(_ANNOTATION, _concept(beat), *waves.values())


def _concept(code: str, display: str = "") -> str:
    """The code of an annotation's kind, and a value of that kind."""
    kind = "_".join(code.split("_")[:3]).replace("WAVP", "WAVC")
    value = tag("value", type="CE", code=code, codeSystem=markup.MDC, displayName=display)
    return coded(kind) + value


def _annotation(mark: Annotation, codes: Sequence[str]) -> str:
    edge = ""
    if mark.code == PACE_MARK:
        what = _concept(PACE_CODE, mark.text)
    elif _MDC_VALUE.fullmatch(mark.code):
        before, _, last = mark.text.rpartition(" ")
        edge = _EDGES.get(last, "") if mark.duration_s is None else ""
        what = _concept(mark.code, before if edge else mark.text)
    elif _MDC_CODE.fullmatch(mark.code) and not mark.code.startswith(INTERPRETATION):
        what = coded(mark.code) + string(mark.text)
    else:
        what = coded(OWN_MARK, mark.code) + string(mark.text)
    return within(_ANNOTATION, what, _region(mark, edge, codes))


def _region(mark: Annotation, edge: str, codes: Sequence[str]) -> str:
    if edge:
        time = interval(quantity(edge, mark.onset_s, "s"))
    elif mark.duration_s is None:
        time = quantity("value", mark.onset_s, "s", "PQ")
    else:
        stop_s = round(mark.onset_s + mark.duration_s, 9)
        time = interval(quantity("low", mark.onset_s, "s"), quantity("high", stop_s, "s"))
    bounds = within("component/boundary", act("TIME_RELATIVE"), time)
    if mark.channel is not None and 0 <= mark.channel < len(codes):
        bounds += within("component/boundary", coded(codes[mark.channel]))
    return within(
        "support", f'<supportingROI classCode="ROIBND">{act("ROIPS")}{bounds}</supportingROI>'
    )
