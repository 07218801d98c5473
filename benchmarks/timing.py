"""Timing that the benchmarks share."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from unittest import mock

from ecgarchive.codecs.beat.shared import read_layout
from ecgarchive.codecs.pan.codebooks import read_codebooks

REPEATS = 3


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Hold the codecs to `count` threads; None leaves them every core."""
    with mock.patch.dict(os.environ, ECGARCHIVE_THREADS=str(count or "")):
        yield


def best_times_s(
    calls: Sequence[Callable[[], object]],
    clock: Callable[[], float] = time.process_time,
    repeats: int = REPEATS,
) -> list[float]:
    """The best time of each call. They take turns, so that a slow spell falls on all alike."""
    rounds = [[_time_s(call, clock) for call in calls] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def _time_s(call: Callable[[], object], clock: Callable[[], float]) -> float:
    # A first read of a recording finds none of its templates or codebooks parsed.
    read_layout.cache_clear()
    read_codebooks.cache_clear()
    start = clock()
    call()
    return clock() - start
