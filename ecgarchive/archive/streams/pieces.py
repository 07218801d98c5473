"""Add a piece to a stream. It is durable once the transaction commits.

Every bed calls this every second or two, so a piece that simply follows the last one costs five
statements, and writes no audit event and no ledger entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

import numpy as np
from django.db import transaction
from django.utils import timezone
from numpy.typing import NDArray

from ecgarchive.archive.db import plain_writes, sample_runs
from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.db.sample_runs import MISSING, Run, index_at
from ecgarchive.archive.errors import (
    FaultyCopyError,
    NotFoundError,
    OverlapError,
    RequestError,
    StreamClosedError,
)
from ecgarchive.archive.ingest import uploads
from ecgarchive.archive.models import Recording, StreamDay, StreamPiece
from ecgarchive.archive.patients import cautions
from ecgarchive.archive.retention.policy import Policy
from ecgarchive.archive.retrieval import live
from ecgarchive.archive.streams import opening
from ecgarchive.archive.streams.growth import OVERLAP_WARNING, take_in, without_known
from ecgarchive.container import Plan
from ecgarchive.errors import DamagedError
from ecgarchive.recording import SAMPLE_MAX, SAMPLE_MIN, ChannelInfo

MAX_PIECE_SAMPLES = 2**21  # of all channels together
MAX_PIECE_S = 3600
MAX_JUMP_SAMPLES = 2**27
"""The largest gap that a piece may leave after a recording's end, over all channels."""

_CALIBRATION = ("sampling_rate", "gain", "baseline", "unit")
_LATEST_START_S = 100 * 365 * 24 * 3600
_LOCKED_DAY = CachedQuery(lambda: StreamDay.objects.select_for_update(no_key=True), "recording")
# Without its patient, a recording does not count as read.
_RECORDING = CachedQuery(
    lambda: Recording.objects.only(
        *("site", "uploader", "deleted_at", "channels", "duration_s", "lossless", "start_time")
    )
)

Samples = Sequence[int | None] | NDArray[Any]
Locked = tuple[StreamDay, Recording]


@dataclass(frozen=True)
class Piece:
    """Samples of each channel, all from `start_s` seconds after the stream's start.

    A missing sample is None in a list, or masked in an array. `channels` is given if the samples
    came with a description of their own, which must fit the stream's and may mark them as lossy.
    `coded_by` is the lossy compression that they came in, which the site's policy must allow.
    `start_time` is where that description says that `start_s` counts from.
    """

    start_s: float
    samples: Sequence[Samples]
    channels: Sequence[ChannelInfo] = ()
    coded_by: Plan | None = None
    start_time: datetime | None = None


@dataclass(frozen=True)
class Receipt:
    """`recording_id` is the recording that the piece ends in. A repeat has no new samples."""

    recording_id: UUID
    n_new_samples: int


def append(
    stream_id: UUID, piece: Piece, admit: Callable[[Recording], None] = lambda _: None
) -> Receipt:
    """Add a piece, or raise and add none of it. `admit` may refuse the caller, by raising.

    Raises:
        OverlapError: It contradicts samples that the stream has. The recording gets a warning.
        StreamClosedError: The stream, or that day of it, is closed or deleted.
        RequestError: It does not fit the stream's channels, or is beyond a limit.
    """
    if not 0 <= piece.start_s < _LATEST_START_S:
        raise RequestError("start_s is the number of seconds since the stream's start_time.")
    values = list(map(_as_values, piece.samples))
    try:
        with transaction.atomic():
            return _append(stream_id, piece, values, admit)
    except OverlapError as error:
        cautions.add_warning(error.recording_id, OVERLAP_WARNING)
        raise
    except DamagedError as error:
        raise FaultyCopyError(
            "The piece cannot be compared with what the stream has for that time, which is "
            "damaged. Keep the piece, and tell an admin."
        ) from error


def _append(
    stream_id: UUID,
    piece: Piece,
    values: Sequence[NDArray[np.int64]],
    admit: Callable[[Recording], None],
) -> Receipt:
    first = int(piece.start_s // opening.DAY_S)
    days = [_lock_day(stream_id, first, admit)]
    rates = [row["sampling_rate"] for row in days[0][1].channels]
    _check_fit(piece, values, days[0][1])
    _check_origin(piece, *days[0])
    runs = [Run(index_at(piece.start_s, r), each) for r, each in zip(rates, values, strict=True)]
    shares = [_share(runs, rates, first)]
    while any(len(run.values) for run in _share(runs, rates, first + len(days))):
        shares.append(_share(runs, rates, first + len(days)))
        days.append(_lock_day(stream_id, first + len(days), admit))
    n_new = sum(_add(*day, share, piece) for day, share in zip(days, shares, strict=True))
    return Receipt(days[-1][0].pk, n_new)


def _as_values(samples: Samples) -> NDArray[np.int64]:
    is_missing: Any = None
    if isinstance(samples, np.ndarray):
        is_whole = samples.ndim == 1 and samples.dtype.kind in "iu"
        is_missing, array = np.ma.getmaskarray(samples), np.ma.filled(samples, 0)
    else:
        kinds = set(map(type, samples))
        if (is_whole := kinds <= {int, type(None)}) and type(None) in kinds:
            is_missing = np.array([sample is None for sample in samples])
            samples = [sample or 0 for sample in samples]
        array = np.array(samples if is_whole else ())
    if not is_whole or array.min(initial=0) < SAMPLE_MIN or array.max(initial=0) > SAMPLE_MAX:
        raise RequestError("A sample is an integer that fits in 32 bits, or null if it is missing.")
    values = array.astype(np.int64)
    if is_missing is not None:
        values[is_missing] = MISSING
    return values


def _check_fit(piece: Piece, values: Sequence[NDArray[np.int64]], recording: Recording) -> None:
    rows = recording.channels
    if len(values) != len(rows):
        raise RequestError(
            f"The stream has {len(rows)} channels, but the piece has samples for {len(values)}."
        )
    for index, (channel, row) in enumerate(zip(piece.channels, rows, strict=False)):
        differing = [name for name in _CALIBRATION if getattr(channel, name) != row[name]]
        if not {channel.label, channel.source_label} & {row["label"], row["source_label"] or None}:
            differing.append("label")
        if differing:
            raise RequestError(
                f"Channel {index} of the piece differs from the stream's in its "
                f"{' and '.join(differing)}. Open another stream for it."
            )
    # A part pads each channel to the longest of its rate.
    rates, longest = [row["sampling_rate"] for row in rows], dict[float, int]()
    for rate, each in zip(rates, values, strict=True):
        longest[rate] = max(longest.get(rate, 0), len(each))
    length_s = max(n / rate for rate, n in longest.items())
    if sum(longest[rate] for rate in rates) > MAX_PIECE_SAMPLES or length_s > MAX_PIECE_S:
        raise too_long()
    if piece.coded_by:
        uploads.refuse_second_loss(piece.coded_by)
        Policy.of(recording.site).enforce_plan(piece.coded_by)


def _check_origin(piece: Piece, day: StreamDay, recording: Recording) -> None:
    """An encoder that outlives its stream would otherwise put its samples at a wrong time."""
    if not (stated := piece.start_time) or not recording.start_time:
        return
    own = datetime.fromisoformat(recording.start_time)
    own -= timedelta(seconds=day.number * opening.DAY_S)
    if not (stated.tzinfo and own.tzinfo):
        stated, own = stated.replace(tzinfo=None), own.replace(tzinfo=None)
    if stated != own:
        raise RequestError(
            "The packets count their samples from another start_time than the stream's. Make an "
            "encoder with the stream's start_time, or open a stream with the encoder's."
        )


def too_long() -> RequestError:
    return RequestError(
        f"A piece spans at most {MAX_PIECE_S} s, and {MAX_PIECE_SAMPLES:,} samples of all channels."
    )


def _share(runs: Sequence[Run], rates: Sequence[float], day: int) -> list[Run]:
    """Return what falls on one day, counted from that day's start."""
    share = []
    for run, rate in zip(runs, rates, strict=True):
        origin, stop = (index_at(each * opening.DAY_S, rate) for each in (day, day + 1))
        inside = run.cut(origin, stop)
        share.append(Run(inside.start - origin, inside.values))
    return share


def _lock_day(stream_id: UUID, number: int, admit: Callable[[Recording], None]) -> Locked:
    wanted = live.recording_id(stream_id, number)
    if (day := _LOCKED_DAY.find(wanted)) and day.stream == stream_id:
        return _require_open(day, admit)
    days = StreamDay.objects.filter(stream=stream_id).select_for_update(no_key=True)
    if not (latest := days.order_by("-number").first()):
        raise NotFoundError("You have no stream with this id.")
    _require_open(latest, admit)
    if not (day := _LOCKED_DAY.find(wanted)):  # Another piece may have added it meanwhile.
        if number < latest.number:
            raise StreamClosedError("That day of the stream has been erased.")
        if number > latest.number + 1:
            raise _too_far()
        opening.carry_on(latest)
        day = days.get(pk=wanted)
    return _require_open(day, admit)


def _require_open(day: StreamDay, admit: Callable[[Recording], None]) -> Locked:
    recording = _RECORDING.find(day.pk)
    assert recording
    admit(recording)
    if recording.deleted_at:
        raise StreamClosedError("An admin has deleted this stream's recording. Open a new stream.")
    if day.state != StreamDay.State.OPEN:
        raise StreamClosedError(
            "The stream takes no more pieces for that time: it was closed, or was silent for too "
            "long. Open a new stream for what it has not acknowledged."
        )
    return day, recording


def _too_far() -> RequestError:
    return RequestError(
        "The piece begins too long after the stream's last sample. Check start_s, which is in "
        "seconds, or open a new stream."
    )


def _add(day: StreamDay, recording: Recording, runs: Sequence[Run], piece: Piece) -> int:
    now, rows = timezone.now(), recording.channels
    changes: dict[str, Any] = {"last_piece_at": now}
    rates, n_new = [row["sampling_rate"] for row in rows], 0
    if any(len(run.values) for run in runs):
        start_s, stop_s = sample_runs.extent_s(runs, rates)
        if (start_s - recording.duration_s) * sum(rates) > MAX_JUMP_SAMPLES:
            raise _too_far()
        runs = without_known(recording, runs)
        if n_new := sample_runs.count_samples(runs):
            content = sample_runs.pack(runs)
            plain_writes.insert(
                StreamPiece, day=day.pk, start_s=start_s, stop_s=stop_s, content=content
            )
            changes |= {"n_samples": day.n_samples + n_new, "n_bytes": day.n_bytes + len(content)}
        if take_in(recording, runs, [channel.lossy for channel in piece.channels]):
            changes["newest_sample_at"] = now
    plain_writes.update(day, **changes)
    return n_new
