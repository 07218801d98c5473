"""Read a streamed recording that has no blob yet, from its parts and its newest pieces."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID, uuid5

from django.db import connection
from django.utils import timezone

from ecgarchive.archive.db import sample_runs
from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.db.sample_runs import Run, index_at
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.integrity import failover
from ecgarchive.archive.models import Recording, StreamDay
from ecgarchive.archive.retrieval import interpretations
from ecgarchive.container import Container, make_plan
from ecgarchive.container.reports import unpack_report
from ecgarchive.limb_leads import WithLimbLeads
from ecgarchive.quality.report import QualityReport
from ecgarchive.quality.targets import EXACT
from ecgarchive.recording import Annotation, Channel, ChannelInfo, Span

_DESCRIBING = frozenset(each.name for each in fields(ChannelInfo))
_CALIBRATION = ("gain", "baseline", "adc_bits", "is_ecg", "source_label")
_NEVER_S = 1e9
# In plain SQL, because every viewer of a bed asks every second or two.
_WITHIN = "day_id = %s AND stop_s > %s AND start_s < %s"
_PIECES = f"SELECT content FROM archive_streampiece WHERE {_WITHIN}"
_PARTS = f"""SELECT start_s, stop_s, b.key, b.n_bytes FROM archive_streampart
    JOIN archive_blob b ON b.id = blob_id WHERE {_WITHIN} ORDER BY start_s"""
_DAY = CachedQuery(lambda: StreamDay.objects.all(), "recording")
_CHANNELS = CachedQuery(lambda: Recording.objects.only("channels"))


@dataclass(frozen=True)
class Progress:
    """How far a streamed recording has come. `age_s` is by the archive's own clock."""

    stream: UUID
    is_open: bool
    duration_s: float
    newest_sample_at: datetime | None
    age_s: float | None
    continued_in: UUID | None


class Part(NamedTuple):
    start_s: int
    stop_s: int
    key: str
    n_bytes: int


class LiveSource:
    """A `source.Source` over pieces and parts. It reads the blob store, but not the database."""

    def __init__(
        self,
        recording: Recording,
        pieces: Iterable[bytes | memoryview] = (),
        parts: Iterable[Part] = (),
    ) -> None:
        self.channels = [channel_of(row) for row in recording.channels]
        self.lengths: Sequence[int] = [row["n_samples"] for row in recording.channels]
        start = recording.start_time
        self.start_time = datetime.fromisoformat(start) if start else None
        self.metadata: Mapping[str, Any] = recording.hints["metadata"]
        self._pieces = [sample_runs.unpack(each, len(self.channels)) for each in pieces]
        self._parts = list(parts)
        self._last: tuple[Part, Container] | None = None

    def read(self, spans: Sequence[Span]) -> list[Channel]:
        runs = zip(spans, self.runs(spans), strict=True)
        return [run.as_channel(self.channels[span.channel]) for span, run in runs]

    def read_annotations(
        self, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> Iterable[Annotation]:
        return ()

    def runs(self, spans: Sequence[Span]) -> list[Run]:
        """Read spans, which may reach beyond the end."""
        found = [Run.blank(start, stop) for _, start, stop in spans]
        wanted = [(span.channel, run) for span, run in zip(spans, found, strict=True)]
        for part in self._parts:
            self._fill(wanted, part)
        for piece in self._pieces:
            for index, run in wanted:
                if piece[index].start < run.stop and run.start < piece[index].stop:
                    run.fill_from(piece[index])
        return found

    def _fill(self, wanted: Sequence[tuple[int, Run]], part: Part) -> None:
        spans, places = [], []
        for index, run in wanted:
            rate = self.channels[index].sampling_rate
            origin = index_at(part.start_s, rate)
            if max(run.start, origin) < min(run.stop, index_at(part.stop_s, rate)):
                first = max(run.start - origin, 0)
                stop = min(run.stop - origin, self._open(part).lengths[index])
                if first < stop:
                    spans.append(Span(index, first, stop))
                    places.append((run, origin + first))
        channels = self._open(part).read(spans) if spans else ()
        for (run, start), channel in zip(places, channels, strict=True):
            run.fill_from(Run.of(start, channel))

    def _open(self, part: Part) -> Container:
        if not ((last := self._last) and last[0] == part):
            last = self._last = part, failover.open_container(part.key, part.n_bytes)
        return last[1]


def is_unstored_stream(recording: Recording) -> bool:
    return recording.format == StreamDay.FORMAT and recording.blob_id is None


def recording_id(stream_id: UUID, day: int) -> UUID:
    """Return the id of the recording that holds one day of a stream, counted from 0."""
    return uuid5(stream_id, str(day)) if day else stream_id


def channel_row(channel: ChannelInfo, n_samples: int = 0) -> dict[str, Any]:
    """Describe a channel in full, since there is no file that does."""
    calibration = {name: getattr(channel, name) for name in _CALIBRATION}
    return interpretations.channel_row(channel, n_samples) | calibration


def channel_of(row: Mapping[str, Any]) -> ChannelInfo:
    described = {name: value for name, value in row.items() if name in _DESCRIBING}
    described["gain"] = float(row["gain"])
    return ChannelInfo(**described)


def gather(recording: Recording, start_s: float = 0, stop_s: float = math.inf) -> LiveSource:
    """Open a stretch. The source has no samples outside it.

    The pieces are fetched first, because a piece goes only after its part has come.
    """
    slack_s = 1 / min(row["sampling_rate"] for row in recording.channels)
    day = Recording._meta.pk.get_db_prep_value(recording.pk, connection)
    within = [day, start_s - slack_s, min(stop_s + slack_s, _NEVER_S)]
    with connection.cursor() as cursor:
        cursor.execute(_PIECES, within)
        pieces = [content for (content,) in cursor.fetchall()]
        cursor.execute(_PARTS, within)
        return LiveSource(recording, pieces, map(Part._make, cursor.fetchall()))


def open_stretch(
    recording: Recording, start_s: float | None, length_s: float | None
) -> tuple[LiveSource, StreamDay]:
    """Open a stretch for a reader, as long as the recording was when its row was read."""
    first_s = min(max(start_s or 0, 0), recording.duration_s)
    source = gather(recording, first_s, first_s + max(length_s or math.inf, 0))
    day, now = _DAY.find(recording.pk), _CHANNELS.find(recording.pk)
    if day is None or now is None or day.state == StreamDay.State.DONE:
        raise ConflictError("The recording has just been stored; ask again.")
    # A lossy piece may have filled a gap since the row was read.
    source.channels = [channel_of(row) for row in now.channels]
    return source, day


def open_sealed(recording: Recording) -> LiveSource:
    """Open the whole recording for the job that makes its blob."""
    source, day = open_stretch(recording, None, None)
    if day.state != StreamDay.State.SEALED:
        raise ConflictError("Its stream has not been closed yet.")
    if not day.n_samples:
        raise ConflictError("Its stream was closed before any sample had come. It can be deleted.")
    return source


def quality_of(source: LiveSource, spans: Sequence[Span], n_bytes: int) -> QualityReport:
    """Pieces and parts are exact, whatever the codec that the recording will be stored with."""
    header, stored = make_plan(source).header, WithLimbLeads(source).stored_spans(spans)
    return unpack_report(header, None, [0] * len(header.tracks), max(n_bytes, 1), stored)


def progress_of(recording: Recording, day: StreamDay | None = None) -> Progress | None:
    """Return None unless the recording was streamed and is not stored yet."""
    if not (is_unstored_stream(recording) and (day := day or _DAY.find(recording.pk))):
        return None
    following = _DAY.find(recording_id(day.stream, day.number + 1))
    newest_at = day.newest_sample_at
    return Progress(
        stream=day.stream,
        is_open=day.state == StreamDay.State.OPEN,
        duration_s=recording.duration_s,
        newest_sample_at=newest_at,
        age_s=max(0, (timezone.now() - newest_at).total_seconds()) if newest_at else None,
        continued_in=following.pk if following else None,
    )


def keep_exactly(recording: Recording, warning: str) -> None:
    """Have a recording stored losslessly, whatever was asked for. The caller saves it."""
    recording.codec, recording.target, recording.options = "lossless", str(EXACT), {}
    recording.lossless, recording.warnings = True, [*recording.warnings, warning]
