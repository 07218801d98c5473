"""Place runs of a stream's samples on its time axis, and pack them for a database column."""

import math
import struct
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ecgarchive.errors import DamagedError
from ecgarchive.recording import Channel, ChannelInfo, gaps_of

MISSING = np.iinfo(np.int64).min
"""Stands for a missing sample. No sample has this value, because samples fit in 32 bits."""

_HEAD = struct.Struct("<qIB")  # the first sample's index, the count, and the bytes of each
_TYPES = {2: "<i2", 4: "<i4", 8: "<i8"}


class Run(NamedTuple):
    """Consecutive samples of one channel, from the index `start`."""

    start: int
    values: NDArray[np.int64]

    @classmethod
    def blank(cls, start: int, stop: int) -> Self:
        return cls(start, np.full(stop - start, MISSING))

    @classmethod
    def of(cls, start: int, channel: Channel) -> Self:
        values = channel.samples.astype(np.int64)
        for first, stop in channel.gaps:
            values[first:stop] = MISSING
        return cls(start, values)

    @property
    def stop(self) -> int:
        return self.start + len(self.values)

    def cut(self, start: int, stop: int) -> "Run":
        """Return what lies between two indices, which may be nothing."""
        first = max(start, self.start)
        return Run(first, self.values[first - self.start : max(stop, first) - self.start])

    def fill_from(self, other: "Run") -> None:
        """Copy in the samples that the other run has of this stretch."""
        shared = other.cut(self.start, self.stop)
        own = self.cut(shared.start, shared.stop).values
        np.copyto(own, shared.values, where=shared.values != MISSING)

    def first_difference(self, other: "Run") -> int | None:
        """Return the index of the first sample that both runs have, with different values."""
        theirs = other.cut(self.start, self.stop)
        own = self.cut(theirs.start, theirs.stop).values
        differs = (own != theirs.values) & (own != MISSING) & (theirs.values != MISSING)
        return theirs.start + int(differs.argmax()) if differs.any() else None

    def as_channel(self, info: ChannelInfo) -> Channel:
        is_missing = self.values == MISSING
        samples = np.where(is_missing, 0, self.values).astype(np.int32)
        return info.with_samples(samples, gaps_of(is_missing))


def index_at(time_s: float, sampling_rate: float) -> int:
    """Return the index of the nearest sample, since senders round their times."""
    return math.floor(time_s * sampling_rate + 0.5)


def count_samples(runs: Sequence[Run]) -> int:
    return sum(int(np.count_nonzero(run.values != MISSING)) for run in runs)


def extent_s(runs: Sequence[Run], rates: Sequence[float]) -> tuple[float, float]:
    """Return when the first run begins and the last one ends. At least one must not be empty."""
    pairs = [(run, rate) for run, rate in zip(runs, rates, strict=True) if len(run.values)]
    return min(run.start / rate for run, rate in pairs), max(run.stop / rate for run, rate in pairs)


def pack(runs: Iterable[Run]) -> bytes:
    """Each run takes the narrowest integers whose least value can stand for a missing sample."""
    packed = []
    for run in runs:
        is_missing = run.values == MISSING
        present = np.where(is_missing, 0, run.values)
        largest = int(np.abs(present).max(initial=0))
        width = next(width for width in _TYPES if largest < 2 ** (8 * width - 1))
        present[is_missing] = -(2 ** (8 * width - 1))
        head = _HEAD.pack(run.start, len(present), width)
        packed += [head, present.astype(_TYPES[width]).tobytes()]
    return zlib.compress(b"".join(packed), 1)


def unpack(content: bytes | memoryview, n_channels: int) -> list[Run]:
    runs, at = [], 0
    with suppress(zlib.error, struct.error, KeyError, ValueError):
        data = zlib.decompress(content)
        while at < len(data):
            start, count, width = _HEAD.unpack_from(data, at)
            values = np.frombuffer(data, _TYPES[width], count, at + _HEAD.size).astype(np.int64)
            values[values == -(2 ** (8 * width - 1))] = MISSING
            runs.append(Run(start, values))
            at += _HEAD.size + count * width
        if len(runs) == n_channels:
            return runs
    raise DamagedError("A piece of a stream is damaged in the database.")
