"""Compare new samples with those that a live recording has, and make room for them in its row.

The caller has locked the stream's day.
"""

from collections.abc import Sequence

import numpy as np

from ecgarchive.archive.db import plain_writes, sample_runs
from ecgarchive.archive.db.sample_runs import MISSING, Run, count_samples
from ecgarchive.archive.db.text import storable
from ecgarchive.archive.errors import OverlapError, RequestError
from ecgarchive.archive.models import Recording
from ecgarchive.archive.retrieval import live
from ecgarchive.archive.streams import opening
from ecgarchive.recording import Span

OVERLAP_WARNING = (
    "A piece was refused because its samples differed from those already sent for that time. The "
    "sender's clock may have jumped. The samples that came first were kept."
)

_ALREADY_LOSSY = "It is stored losslessly, because samples came already compressed with loss."
_MOST_MARKS, _MARK_LENGTH = 8, 200


def without_known(recording: Recording, runs: Sequence[Run]) -> Sequence[Run]:
    """Blank out the samples that the recording has already. Raise if one of them differs."""
    rows = recording.channels
    pairs = zip(runs, rows, strict=True)
    if all(run.start >= row["n_samples"] or not len(run.values) for run, row in pairs):
        return runs
    recording.refresh_from_db(fields=["start_time", "hints"])
    extent_s = sample_runs.extent_s(runs, [row["sampling_rate"] for row in rows])
    spans = [Span(index, run.start, run.stop) for index, run in enumerate(runs)]
    known = live.gather(recording, *extent_s).runs(spans)
    for run, had, row in zip(runs, known, rows, strict=True):
        if (index := run.first_difference(had)) is not None:
            time_s = recording.hints["day"] * opening.DAY_S + index / row["sampling_rate"]
            raise OverlapError(
                f"The piece differs from the samples that the stream has already, first at "
                f"{time_s:.10g} s. Nothing of it was kept.",
                recording.pk,
            )
    return [
        Run(run.start, np.where(had.values == MISSING, run.values, MISSING))
        for run, had in zip(runs, known, strict=True)
    ]


def take_in(recording: Recording, runs: Sequence[Run], marks: Sequence[str]) -> bool:
    """Lengthen a recording to hold new runs, note what altered them, and tell whether it grew.

    Channels of one rate stay equally long, so that they are compressed together.
    """
    rows, stops = recording.channels, dict[float, int]()
    for run, row in zip(runs, rows, strict=True):
        rate, stop = row["sampling_rate"], run.stop if len(run.values) else 0
        stops[rate] = max(stops.get(rate, 0), row["n_samples"], stop)
    recording.channels = [row | {"n_samples": stops[row["sampling_rate"]]} for row in rows]
    if has_grown := recording.channels != rows:
        recording.duration_s = max(stop / rate for rate, stop in stops.items())
        plain_writes.update(recording, channels=recording.channels, duration_s=recording.duration_s)
    if any(marks):
        _mark_as_lossy(recording, runs, marks)
    return has_grown


def _mark_as_lossy(recording: Recording, runs: Sequence[Run], marks: Sequence[str]) -> None:
    marked = []
    for row, run, mark in zip(recording.channels, runs, marks, strict=True):
        added = storable(mark[:_MARK_LENGTH]) if count_samples([run]) else ""
        stated = f"{row['lossy']}; {added}"
        different = list(dict.fromkeys(filter(None, stated.split("; "))))
        if len(different) > _MOST_MARKS:
            raise RequestError(
                f"A channel takes packets of at most {_MOST_MARKS} different codecs and targets. "
                "Open another stream."
            )
        marked.append(row | {"lossy": "; ".join(different)})
    if marked != recording.channels:
        row = Recording.objects.select_for_update(no_key=True).get(pk=recording.pk)
        row.channels = recording.channels = marked
        if not row.lossless:
            live.keep_exactly(row, _ALREADY_LOSSY)
        row.save(update_fields=["channels", "codec", "target", "options", "lossless", "warnings"])
