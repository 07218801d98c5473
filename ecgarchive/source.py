"""Read recordings piece by piece, so that a long one never has to fit in memory."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction
from numbers import Real
from typing import Any, Protocol

from ecgarchive.errors import SelectionError
from ecgarchive.recording import (
    Annotation,
    Channel,
    ChannelInfo,
    Recording,
    Span,
    find_leads,
    select_median_beats,
)

Progress = Callable[[float], None]
"""Told, now and then, what share of the work is done, from 0 to 1."""

_SAMPLE_TOLERANCE = 1e-6  # 0.1 s at 360 Hz is sample 36, though the float product is above 36
_FINEST_TICK = 10**7


class Source(Protocol):
    """A recording with random access: a file, a blob, an excerpt, or a Recording itself.

    `start_time` and `metadata` mean what they do on a Recording. So does `median_beats`, which
    a source may lack: read it with `median_beats_of`.
    """

    @property
    def channels(self) -> Sequence[ChannelInfo]: ...

    @property
    def lengths(self) -> Sequence[int]:
        """How many samples each channel has, missing ones included."""

    @property
    def start_time(self) -> datetime | None: ...

    @property
    def metadata(self) -> Mapping[str, Any]: ...

    def read(self, spans: Sequence[Span]) -> list[Channel]:
        """One Channel for each span, at a cost in proportion to the spans.

        Spans lie inside their channels and may be empty. Gaps count from each span's start.
        """

    def read_annotations(
        self, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> Iterable[Annotation]:
        """The marks with start_s <= onset_s < stop_s, in order of onset."""


def median_beats_of(source: Source) -> Recording | None:
    """The median beats that a source's file holds, if any."""
    return getattr(source, "median_beats", None)


def whole_of(source: Source) -> Source:
    """What a source was cut from, through any excerpts and views, each of which has `whole`."""
    return getattr(source, "whole", source)


def duration_s(source: Source) -> float:
    pairs = zip(source.channels, source.lengths, strict=True)
    return max((n / channel.sampling_rate for channel, n in pairs), default=0.0)


def sample_at(time_s: float, sampling_rate: float) -> int:
    """The index of the first sample at or after a time."""
    return max(0, math.ceil(time_s * sampling_rate - _SAMPLE_TOLERANCE))


def load(source: Source) -> Recording:
    """All of a source, in memory."""
    _require_channels(source)
    channels = source.read([Span(index, 0, n) for index, n in enumerate(source.lengths)])
    marks = tuple(source.read_annotations())
    return Recording(channels, source.start_time, marks, source.metadata, median_beats_of(source))


def stream(
    source: Source, progress: Progress | None = None, piece_samples: int = 2**20
) -> Iterator[list[Channel]]:
    """Every channel, in consecutive stretches of time of about `piece_samples` in all."""
    rates = [channel.sampling_rate for channel in source.channels]
    starts, lengths = [0] * len(rates), list(source.lengths)
    stop_s, total_s = 0, duration_s(source)
    while True:
        # A slow channel may go on for far longer than the fast ones.
        going = (rate for rate, at, n in zip(rates, starts, lengths, strict=True) if at < n)
        stop_s += max(1, math.floor(min(piece_samples / (sum(going) or 1), total_s + 1)))
        stops = [
            n if stop_s >= total_s else min(n, sample_at(stop_s, rate))
            for rate, n in zip(rates, lengths, strict=True)
        ]
        yield source.read([Span(index, starts[index], stop) for index, stop in enumerate(stops)])
        if progress:
            progress(1.0 if stops == lengths else stop_s / total_s)
        if (starts := stops) == lengths:
            return


def time_at(source: Source, time_s: float) -> datetime | None:
    """None if the source has no start time, or one so late that the calendar ends first."""
    with suppress(OverflowError):
        return source.start_time and source.start_time + timedelta(seconds=time_s)
    return None


class Excerpt:
    """A stretch of some leads of a source. It is a source too, and reads samples only on demand.

    The start is moved up to the next sample of the fastest lead, and the attribute `start_s` is
    that sample's time. The attribute `spans` says where the channels lie in the source.

    Args:
        source: A `Recording`, an open `Container`, or the `source` of an opened recording.
        start: Where the stretch begins, in seconds from the first sample. None is 0.
        duration: Its length in seconds, cut short at the recording's end. None reads to the end.
        leads: The labels or indices of the leads to keep. None keeps all.

    Raises:
        SelectionError: A lead is not in the recording, or the stretch begins outside it or
            holds no sample.

    Example:
        >>> from ecgarchive.source import Excerpt
        >>> import ecgarchive
        >>> from ecgarchive.synthetic import synthetic_ecg
        >>> stretch = Excerpt(synthetic_ecg(4), start=1, duration=2, leads=["II"])
        >>> ecgarchive.decompress(ecgarchive.compress(stretch)).duration_s
        2.0
    """

    def __init__(
        self,
        source: Source,
        start: float | None = None,
        duration: float | None = None,
        leads: Sequence[str | int] | None = None,
    ) -> None:
        _require_channels(source)
        self._source, self.whole = source, whole_of(source)
        self._kept = find_leads(source.channels, leads)
        self.channels = [source.channels[index] for index in self._kept]
        total_s = duration_s(source)
        if not all(isinstance(seconds, Real | None) for seconds in (start, duration)):
            raise SelectionError(
                f"The start is {start!r} and the duration {duration!r}; give numbers of seconds."
            )
        asked_s = start or 0.0
        _check_range(asked_s, duration, total_s)
        self._stop_s = min(total_s, math.inf if duration is None else asked_s + duration)
        self._to_the_end = self._stop_s == total_s
        self.spans = [self._span(index, asked_s) for index in self._kept]
        self.lengths = [span.stop - span.start for span in self.spans]
        if not any(self.lengths) and (asked_s or duration):
            raise SelectionError(
                f"No sample lies between {asked_s:g} s and {self._stop_s:g} s; widen the range."
            )
        fastest = max(channel.sampling_rate for channel in self.channels)
        self._rate, self._first = fastest, sample_at(asked_s, fastest)
        self.start_s = self._first / fastest

    def _span(self, index: int, start_s: float) -> Span:
        rate, n = self._source.channels[index].sampling_rate, self._source.lengths[index]
        stop = n if self._to_the_end else min(n, sample_at(self._stop_s, rate))
        return Span(index, min(stop, sample_at(start_s, rate)), stop)

    @property
    def start_time(self) -> datetime | None:
        return time_at(self._source, self.start_s)

    @property
    def metadata(self) -> Mapping[str, Any]:
        return self._source.metadata

    @property
    def median_beats(self) -> Recording | None:
        """Those of its leads. They stand for the whole recording, whatever the stretch."""
        return select_median_beats(median_beats_of(self._source), self._source.channels, self._kept)

    def read(self, spans: Sequence[Span]) -> list[Channel]:
        inner = [(self.spans[index], start, stop) for index, start, stop in spans]
        return self._source.read([Span(s.channel, s.start + a, s.start + b) for s, a, b in inner])

    def read_annotations(
        self, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> Iterator[Annotation]:
        # Marks before the first sample or after the last stay with an excerpt that reaches there.
        first_s = self.start_s or -math.inf
        last_s = math.inf if self._to_the_end else self._stop_s
        slack_s = 1.0  # the exact comparison is made on the shifted onsets
        for mark in self._source.read_annotations(
            max(first_s, start_s + self.start_s - slack_s),
            min(last_s, stop_s + self.start_s + slack_s),
        ):
            shifted = self._shifted(mark.among(self._kept))
            if start_s <= shifted.onset_s < stop_s:
                yield shifted

    def _shifted(self, mark: Annotation) -> Annotation:
        """Subtract as fractions, so that a mark that was on a sample stays exactly on it."""
        if not self.start_s:
            return mark
        if (
            abs(ticks := mark.onset_s * self._rate) < 2**52
            and round(ticks) / self._rate == mark.onset_s
        ):
            return replace(mark, onset_s=(round(ticks) - self._first) / self._rate)
        onset, start = (
            Fraction(time_s).limit_denominator(_FINEST_TICK)
            for time_s in (mark.onset_s, self.start_s)
        )
        return replace(mark, onset_s=float(onset - start))


def _require_channels(source: Source) -> None:
    if not source.channels:
        raise SelectionError("This is a document, which has no samples; get its original files.")


def _check_range(start_s: float, duration: float | None, total_s: float) -> None:
    if start_s != 0 and not 0 < start_s < total_s:
        raise SelectionError(
            f"The start, {start_s:g} s, is outside the recording, which runs from 0 to "
            f"{total_s:g} s."
        )
    if duration is not None and not duration > 0:
        raise SelectionError(f"The duration is {duration:g} s; give a positive number of seconds.")
