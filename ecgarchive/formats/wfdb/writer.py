"""Writing a WFDB record: a header, one signal file, and a file for each annotator."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from ecgarchive.errors import EcgArchiveWarning, FormatError
from ecgarchive.formats.leads import normalise_label
from ecgarchive.formats.rebuilding.frames import Frames
from ecgarchive.formats.wfdb.annotations import (
    MAX_TEXT_BYTES,
    RESOLUTION_NOTE,
    AnnotationLayout,
    stated_tick_rate,
)
from ecgarchive.formats.wfdb.baselines import FinerSteps, is_whole
from ecgarchive.formats.wfdb.header import UNCALIBRATED_GAIN
from ecgarchive.formats.wfdb.notes import as_comments, channel_comments
from ecgarchive.formats.wfdb.signal_file import PACKING_OF_FORMAT, missing_value
from ecgarchive.recording import Annotation, ChannelInfo
from ecgarchive.source import Progress, Source, stream

_FORMATS = (16, 24, 32)
_MAX_PER_FRAME = 2**16
_RECORD_NAME = re.compile(r"[-\w]+", re.ASCII)
_ANNOTATOR = re.compile(r"(?!(hea|dat)$)\w{1,32}", re.ASCII | re.IGNORECASE)
_OFF_TICK = 1e-3


@dataclass
class _Tally:
    """What the header must say of a channel's present samples."""

    first: int | None = None
    peak: int = 0
    total: int = 0
    count: int = 0


def write_record(source: Source, path: Path, progress: Progress | None) -> None:
    """The source is read twice: first to choose the narrowest sample format that holds it."""
    name = path.stem if path.suffix.lower() in (".hea", ".dat") else path.name
    if not _RECORD_NAME.fullmatch(name):
        raise FormatError(
            f"{name!r} cannot name a WFDB record; use only letters, digits, - and _ before .hea."
        )
    frame_rate, per_frame = _frame(source.channels)
    n_frames = max(-(-n // k) for n, k in zip(source.lengths, per_frame, strict=True))
    tallies = _survey(source, progress and (lambda share: progress(share / 2)))
    if not all(is_whole(channel.baseline) for channel in source.channels):
        source = FinerSteps(source, [tally.peak for tally in tallies])
        tallies = _survey(source, None)
    peak = max(tally.peak for tally in tallies)
    code = next((code for code in _FORMATS if peak < -missing_value(code)), None)
    if code is None:
        raise FormatError(
            f"A sample is {-peak}, which WFDB reserves to mean missing; write CSV or .ecgz instead."
        )
    missing = missing_value(code)
    columns = [(index, 0, k, 0) for index, k in enumerate(per_frame)]
    with path.with_name(f"{name}.dat").open("wb") as file:
        for piece in Frames(0, PACKING_OF_FORMAT[code], n_frames, columns, missing).rebuild(source):
            file.write(piece)
            if progress:
                progress(0.5 + 0.5 * file.tell() / (n_frames * sum(per_frame) * code // 8))
    lines = [f"{name} {len(columns)} {_plain(frame_rate)} {n_frames}{_start_fields(source)}"]
    for channel, k, tally in zip(source.channels, per_frame, tallies, strict=True):
        checksum = (tally.total + missing * (n_frames * k - tally.count) + 2**15) % 2**16 - 2**15
        first = missing if tally.first is None else tally.first
        storage = f"{code}x{k}" if k > 1 else code
        lines.append(
            f"{name}.dat {storage} {_calibration(channel)} {first} {checksum} 0 {_label(channel)}"
        )
    lines += [f"# {line}" for comment in _comments(source) for line in comment.splitlines() or [""]]
    path.with_name(f"{name}.hea").write_bytes("\n".join([*lines, ""]).encode(errors="replace"))
    for layout in _annotation_layouts(source, frame_rate):
        marks = (m for m in source.read_annotations() if _annotator(m) == layout.annotator)
        with path.with_name(f"{name}.{layout.annotator}").open("wb") as file:
            file.writelines(layout.encode(marks))


def _frame(channels: Sequence[ChannelInfo]) -> tuple[float, list[int]]:
    """The highest frame rate that divides every sampling rate, and the samples in a frame."""
    slowest = min(channel.sampling_rate for channel in channels)
    exact = [channel.sampling_rate / slowest for channel in channels]
    ratios = [Fraction(ratio).limit_denominator(_MAX_PER_FRAME) for ratio in exact]
    divisor = math.lcm(*(ratio.denominator for ratio in ratios))
    if divisor > _MAX_PER_FRAME or not np.allclose(np.array(ratios, float), exact, 1e-12, 0):
        raise FormatError(
            "WFDB needs sampling rates that are multiples of one frame rate; "
            "write the leads of each rate separately."
        )
    return slowest / divisor, [int(ratio * divisor) for ratio in ratios]


def _survey(source: Source, progress: Progress | None) -> list[_Tally]:
    tallies = [_Tally() for _ in source.channels]
    for number, piece in enumerate(stream(source, progress)):
        for tally, channel in zip(tallies, piece, strict=True):
            missing = channel.missing()
            present = channel.samples[~missing].astype(np.int64)
            if number == 0 and present.size and not missing[0]:
                tally.first = int(present[0])
            tally.peak = max(tally.peak, int(np.abs(present).max(initial=0)))
            tally.total += int(present.sum())
            tally.count += present.size
    return tallies


def _plain(number: float) -> str:
    return np.format_float_positional(float(number), trim="-")


def _start_fields(source: Source) -> str:
    if not (start := source.start_time):
        return ""
    fraction = f".{start.microsecond:06}".rstrip("0") if start.microsecond else ""
    return f" {start:%H:%M:%S}{fraction} {start:%d/%m}/{start.year:04}"


def _calibration(channel: ChannelInfo) -> str:
    """The gain, baseline and unit, then the ADC's resolution and zero."""
    baseline = round(channel.baseline)
    unit = "_".join(channel.unit.split()) or "NU"  # no unit would mean mV
    uncalibrated = not channel.unit and channel.gain == UNCALIBRATED_GAIN
    gain = f"0({baseline})" if uncalibrated else f"{_plain(channel.gain)}({baseline})/{unit}"
    zero = baseline if 2 * baseline == 2**channel.adc_bits else 0
    return f"{gain} {channel.adc_bits} {zero}"


def _label(channel: ChannelInfo) -> str:
    """The source's own spelling, if reading it gives the same lead again."""
    same = normalise_label(channel.source_label) == channel.label
    return " ".join((channel.source_label if same else channel.label).split())


def _comments(source: Source) -> Iterator[str]:
    yield from as_comments(source.metadata)
    for index, channel in enumerate(source.channels):
        if not is_whole(channel.baseline):
            note = f"The baseline of signal {index} was rounded from {_plain(channel.baseline)}"
            _warn(f"{note}, as WFDB's are whole numbers; the header says so.")
            yield note
        yield from channel_comments(index, channel, source.metadata)


def _annotator(mark: Annotation) -> str:
    return mark.annotator if _ANNOTATOR.fullmatch(mark.annotator) else "atr"


def _annotation_layouts(source: Source, frame_rate: float) -> Iterator[AnnotationLayout]:
    """Marks count frames, as is usual, unless some fall between frames."""
    between_frames: dict[str, bool] = {}
    too_long = False
    for mark in source.read_annotations():
        off = abs(math.remainder(mark.onset_s * frame_rate, 1)) > _OFF_TICK
        annotator = _annotator(mark)
        between_frames[annotator] = off or between_frames.get(annotator, False)
        too_long |= len(mark.text) > MAX_TEXT_BYTES
    if too_long:
        _warn(f"Annotation texts were cut to WFDB's limit of {MAX_TEXT_BYTES} bytes.")
    own = source.metadata.get("wfdb", {})
    fastest = max(channel.sampling_rate for channel in source.channels)
    for annotator, between in between_frames.items():
        preamble = own.get("preambles", {}).get(annotator, [])
        tick_rate = stated_tick_rate(preamble)
        if tick_rate is None and between and fastest != frame_rate:
            tick_rate, preamble = fastest, [RESOLUTION_NOTE + _plain(fastest), *preamble]
        nul_ended = annotator in own.get("nul_ended", ())
        yield AnnotationLayout(annotator, tick_rate or frame_rate, nul_ended, preamble)


def _warn(message: str) -> None:
    warnings.warn(message, EcgArchiveWarning, stacklevel=2)
