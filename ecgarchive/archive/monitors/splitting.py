"""Split a streamed recording in which the patient changed.

Each half becomes a held stream of its own, for an admin to release. The whole is deleted last, so
an interruption loses nothing.
"""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

import numpy as np

from ecgarchive.archive.db.sample_runs import index_at
from ecgarchive.archive.errors import ConflictError, NotFoundError, RequestError
from ecgarchive.archive.models import MonitorFeed, Recording, StreamDay
from ecgarchive.archive.patients import cautions, clock, repeats
from ecgarchive.archive.patients.filing import Doubt
from ecgarchive.archive.retention import deletion
from ecgarchive.archive.retrieval import live, reads
from ecgarchive.archive.streams import opening, pieces
from ecgarchive.recording import Span
from ecgarchive.source import Source

_PIECE_S = 10


@dataclass(frozen=True)
class Split:
    """`whole` has no `deleted_at` if its deletion waits for approval."""

    whole: Recording
    before: Recording
    after: Recording


def split(recording_id: UUID, at: datetime) -> Split:
    """Split at the last whole second of the recording up to `at`, which may be the site's time."""
    whole = _find(recording_id)
    if not (start := clock.recorded_at(whole)):
        raise ConflictError("The recording states no start time, so it cannot be split at one.")
    moments = clock.instants(at, whole.site)
    if len(moments) > 1:
        raise RequestError("That time occurred twice at this site; add its offset from UTC.")
    at_s = math.floor((moments[0] - start).total_seconds())
    if not 0 < at_s < whole.duration_s:
        raise RequestError(
            f"That time is not inside the recording, which began at {start:%Y-%m-%d %H:%M:%S} UTC "
            f"and lasts {whole.duration_s:.10g} s."
        )
    source = reads.open_blob(whole) if whole.blob else live.open_sealed(whole)
    before = _copy(whole, source, 0, at_s)
    after = _copy(whole, source, at_s, math.ceil(whole.duration_s))
    reason = f"It was split into {before.pk} and {after.pk}."
    return Split(deletion.delete(None, whole.pk, reason), before, after)


def _find(recording_id: UUID) -> Recording:
    if not (found := Recording.objects.filter(pk=recording_id, deleted_at=None).first()):
        raise NotFoundError("There is no recording with this id, or it is deleted.")
    if found.format != StreamDay.FORMAT:
        raise ConflictError("Only a recording that came as a stream can be split.")
    if repeats.is_worked_on(found):
        raise ConflictError("A physician has worked on it, which splitting would lose. Move it.")
    if hasattr(found, "deletion_request"):
        raise ConflictError(
            "Its deletion waits for approval, so it may have been split already. To split it anew, "
            "withdraw that request and delete the held recordings that name it."
        )
    deletion.refuse_undeletable(found)
    return found


def _copy(whole: Recording, source: Source, start_s: int, stop_s: int) -> Recording:
    began = clock.zoned_start(whole)
    asked = opening.Opening(
        channels=source.channels,
        start_time=began and began + timedelta(seconds=start_s),
        patient=whole.sent_for,
        metadata=whole.hints["metadata"],
    )
    doubt = Doubt(f"It was split off from recording {whole.pk}, in which the patient changed.")
    half = opening.open_stream(None, whole.site, asked, doubt)
    for warning in cautions.other_warnings(whole):
        cautions.add_warning(half.pk, warning)
    for first_s in range(0, stop_s - start_s, _PIECE_S):
        spans = []
        for index, length in enumerate(source.lengths):
            rate = source.channels[index].sampling_rate
            origin, end = index_at(start_s, rate), min(index_at(stop_s, rate), length)
            edges = (origin + index_at(each, rate) for each in (first_s, first_s + _PIECE_S))
            spans.append(Span(index, *(min(edge, end) for edge in edges)))
        samples = [np.ma.masked_array(each.samples, each.missing()) for each in source.read(spans)]
        pieces.append(half.pk, pieces.Piece(first_s, samples))
    opening.close(None, half.pk)
    _note_bed(whole, half, start_s, stop_s)
    return half


def _note_bed(whole: Recording, half: Recording, start_s: int, stop_s: int) -> None:
    """Tie a half to the whole's bed, so that a later report of that bed can flag it too."""
    if feed := MonitorFeed.objects.filter(pk=whole.pk).first():
        began = feed.started_at
        feed.recording, feed.monitor = half, None
        feed.started_at = began + timedelta(seconds=start_s)
        feed.ended_at = min(feed.ended_at, began + timedelta(seconds=stop_s))
        feed.save(force_insert=True)
