"""Write CSV: a column of times, and a column of physical values for each channel."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ecgarchive.formats.interpretation import are_from_limb_leads, identity_warning_in
from ecgarchive.formats.units import UNCALIBRATED
from ecgarchive.recording import Channel, ChannelInfo
from ecgarchive.source import Excerpt, Progress, Source, stream

_PIECE_SAMPLES = 2**16
_TICKS_PER_S = 10**6
_FORMULA_STARTS = ("=", "+", "-", "@")


def csv_pieces(
    source: Source, progress: Progress | None = None, start_s: float = 0.0
) -> Iterator[bytes]:
    """UTF-8 text with a row for each instant at which any channel is sampled, from `start_s`.

    A cell is empty where its sample is missing, or where a slower channel has none.
    """
    heading = io.StringIO()
    with_rates = not _times_show_rate(source)
    titles = [_title(channel, with_rates, source.metadata) for channel in source.channels]
    if warning := identity_warning_in(source.metadata):
        # A line or a column of its own would change the table's shape for other readers.
        titles[-1] += _guarded(f" [{warning.replace(']', ')')}]")
    csv.writer(heading, lineterminator="\n").writerow(["time (s)", *titles])
    yield heading.getvalue().encode(errors="replace")
    # An excerpt may begin between two samples of its slower channels.
    done = [0] * len(source.channels)
    if isinstance(source, Excerpt):
        done = [span.start for span in source.spans]
        start_s -= source.start_s
    start_ticks = round(start_s * _TICKS_PER_S)
    for piece in stream(source, progress, _PIECE_SAMPLES):
        ticks = []
        for index, channel in enumerate(piece):
            numbers = done[index] + np.arange(len(channel.samples))
            ticks.append(np.rint(numbers * _TICKS_PER_S / channel.sampling_rate) + start_ticks)
            done[index] += len(numbers)
        yield _rows(piece, ticks)


def _times_show_rate(source: Source) -> bool:
    """Whether all channels have one whole rate, which rounded times tell from its neighbours."""
    rate, *others = {channel.sampling_rate for channel in source.channels}
    span_ticks = (max(source.lengths) - 1) / rate * _TICKS_PER_S
    return not others and rate % 1 == 0 and span_ticks > max(4 * rate, 1000)


def _title(channel: ChannelInfo, with_rate: bool, metadata: Mapping[str, Any]) -> str:
    """Tags in square brackets say what the cells cannot."""
    title = f"{channel.label} ({channel.unit or UNCALIBRATED})"
    if with_rate:
        title += f" [rate: {_number(channel.sampling_rate)}]"
    if _exact_decimals(channel) is None:
        title += f" [gain: {_number(channel.gain)}] [baseline: {_number(channel.baseline)}]"
    if channel.derived:
        from_limbs = are_from_limb_leads([channel.label], metadata)
        title += f" [derived: from {'I and II' if from_limbs else 'other leads'}]"
    if channel.status:
        title += f" [status: {' + '.join(channel.status)}]"
    if channel.lossy:
        title += f" [lossy: {channel.lossy}]"
    return _guarded(title.strip())


def _guarded(title: str) -> str:
    """On one line, and no formula. Where spreadsheets split at semicolons, each begins a cell."""
    title = re.sub(r"\s+", " ", title)
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part
        for part in title.split(";")
    )


def _rows(channels: Sequence[Channel], ticks: Sequence[np.ndarray]) -> bytes:
    instants = np.unique(np.concatenate(ticks))
    cells = np.full((len(instants), 1 + len(channels)), "", dtype=object)
    cells[:, 0] = [f"{time_s:.6f}" for time_s in (instants / _TICKS_PER_S).tolist()]
    for column, (channel, own) in enumerate(zip(channels, ticks, strict=True), start=1):
        present = ~channel.missing()
        levels, which = np.unique(channel.samples[present], return_inverse=True)
        values = (levels.astype(np.float64) - channel.baseline) / channel.gain
        decimals = _decimals(channel)
        texts = np.array([f"{value:z.{decimals}f}" for value in values.tolist()], dtype=object)
        cells[np.searchsorted(instants, own[present]), column] = texts[which]
    return "".join([",".join(row) + "\n" for row in cells.tolist()]).encode()


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _decimals(channel: ChannelInfo) -> int:
    """As few as give every value exactly; failing that, enough for a thousandth of a step."""
    exact = _exact_decimals(channel)
    return _fewest_decimals(channel) + 3 if exact is None else exact


def _fewest_decimals(channel: ChannelInfo) -> int:
    return max(0, math.ceil(math.log10(abs(channel.gain))))


def _exact_decimals(channel: ChannelInfo) -> int | None:
    fewest = _fewest_decimals(channel)
    for decimals in range(fewest, fewest + 3):
        step = 10.0**decimals / channel.gain
        if all(abs(math.remainder(x, 1)) < 1e-11 for x in (step, step * (channel.baseline % 1))):
            return decimals
    return None


def write_csv(source: Source, path: Path, progress: Progress | None) -> None:
    with path.open("wb") as file:
        file.writelines(csv_pieces(source, progress))
