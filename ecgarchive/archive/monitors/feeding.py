"""Add a monitor's message to its recording, or begin the next recording with it.

A message that simply follows the last one costs two statements beside those of its piece.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from uuid import UUID

import numpy as np
from django.db import transaction

from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.db.sample_runs import MISSING, Run
from ecgarchive.archive.errors import OverlapError, RequestError, StreamClosedError
from ecgarchive.archive.models import MonitorFeed, Peer, Recording
from ecgarchive.archive.monitors import occupancy, placing
from ecgarchive.archive.monitors.placing import Placed, Track, Wave
from ecgarchive.archive.patients import cautions, clock
from ecgarchive.archive.patients.beds import Bed
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.streams import growth, opening, pieces
from ecgarchive.recording import ChannelInfo

REPEAT = "The message is a repeat, and has changed nothing."
OVERLAP = (
    "The monitor had sent other samples for the time at which this recording begins, so its clock "
    "may have been set back. Those are in the recording before."
)

_CHECKED_AHEAD = timedelta(seconds=60)
_LATEST = CachedQuery(lambda: MonitorFeed.objects.select_for_update(no_key=True), "monitor")


@dataclass(frozen=True)
class Origin:
    """Where a message came from. `device` is whatever tells its monitor from the peer's others."""

    peer: Peer
    device: Sequence[str]
    bed: Bed
    patient: Identity

    @property
    def monitor(self) -> UUID:
        """A place without a bed may be a whole ward, so there the record number counts too."""
        number = "" if self.bed.bed else self.patient.number
        return UUID(_digest(self.peer.site_id, self.device, self.bed, number)[:32])


def feed(origin: Origin, waves: Sequence[Wave], message_id: str) -> str:
    """Keep the waves, in the caller's transaction. Return a note for the sender, or ""."""
    latest, digest = _LATEST.find(origin.monitor), _digest_of(origin, waves, message_id)
    if latest and latest.last_message == digest:
        return REPEAT
    for together in placing.in_rounds(waves):
        try:
            is_added, warning = bool(latest and _add(origin, latest, together, digest)), ""
        except StreamClosedError:
            is_added, warning = False, ""
        except OverlapError:
            is_added, warning = False, OVERLAP
        if not is_added:
            latest = _begin(origin, latest, together, digest, warning)
    return ""


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _digest_of(origin: Origin, waves: Sequence[Wave], message_id: str) -> str:
    """Only its id tells a flat fraction of a second from the next one in the same second."""
    is_ambiguous = any(wave.length_s < 1 and not wave.start.microsecond for wave in waves)
    said = [
        (start, channel.label, channel.sampling_rate, channel.gain, channel.unit, channel.gaps)
        for channel, _, start in waves
    ]
    digest = hashlib.sha256(repr((origin.patient, said, is_ambiguous and message_id)).encode())
    for wave in waves:
        digest.update(wave.channel.samples.data)
    return digest.hexdigest()


def _span(waves: Sequence[Wave]) -> tuple[datetime, datetime]:
    return min(wave.start for wave in waves), max(wave.end for wave in waves)


def _add(origin: Origin, row: MonitorFeed, waves: Sequence[Wave], digest: str) -> bool:
    """Add waves to the row's recording, unless they belong in another."""
    placed = placing.place(waves, [Track(**each) for each in row.tracks], row.started_at)
    if placed is None or row.stated != _digest(origin.patient):
        return False
    start, end = _span(waves)
    if placed.is_late or not (row.checked_until and end <= row.checked_until):
        if not _holds(origin, row, start, end):
            return False
        if not placed.is_late and _holds(origin, row, start, end + _CHECKED_AHEAD):
            row.checked_until = end + _CHECKED_AHEAD
    if placed.is_late:
        _refuse_overlap(row, placed)
    pieces.append(row.pk, placed.piece)
    row.tracks, row.last_message = list(map(vars, placed.tracks)), digest
    row.ended_at = max(row.ended_at, end)
    row.save(update_fields=["tracks", "last_message", "ended_at", "checked_until"])
    return True


def _holds(origin: Origin, row: MonitorFeed, start: datetime, end: datetime) -> bool:
    verdict = occupancy.judge(origin.peer.site, origin.bed, origin.patient.number, start, end)
    return _digest(verdict.key) == row.verdict


def _refuse_overlap(row: MonitorFeed, placed: Placed) -> None:
    """Look before appending, which would warn that the samples were refused."""
    runs = [
        Run(first, np.ma.filled(np.asanyarray(samples), MISSING))
        for first, samples in zip(placed.firsts, placed.piece.samples, strict=True)
    ]
    growth.without_known(Recording.objects.get(pk=row.pk), runs)


def _begin(
    origin: Origin, before: MonitorFeed | None, waves: Sequence[Wave], digest: str, warning: str
) -> MonitorFeed:
    site, (start, end) = origin.peer.site, _span(waves)
    earlier = [Track(**each) for each in before.tracks] if before else []
    since_s = (start - before.started_at).total_seconds() if before else 0
    tracks = placing.tracks_for(waves, earlier, since_s)
    if (placed := placing.place(waves, tracks, start)) is None:
        raise RequestError("The waveforms of one message are too long, or too far apart in time.")
    if before:
        MonitorFeed.objects.filter(pk=before.pk).update(monitor=None)
        opening.close(None, before.pk)
    verdict = occupancy.judge(site, origin.bed, origin.patient.number, start, end)
    metadata = {
        "patient": replace(origin.patient, issuer="").known(),
        "identifiers": {"issuer": origin.patient.issuer} if origin.patient.issuer else {},
        "acquisition": {"location": str(origin.bed)} if str(origin.bed) else {},
    }
    asked = opening.Opening(
        channels=[ChannelInfo(**track.channel) for track in tracks],
        start_time=start.astimezone(clock.zone_of(site) or UTC),
        patient=None if origin.patient.number else verdict.number or None,
        metadata={key: value for key, value in metadata.items() if value},
        key=str(origin.monitor),
    )
    recording = opening.open_stream(None, site, asked, verdict.doubt)
    pieces.append(recording.pk, placed.piece)
    if warning:
        cautions.add_warning(recording.pk, warning)
    row = MonitorFeed.objects.create(
        recording=recording,
        site=site,
        monitor=origin.monitor,
        **asdict(origin.bed),
        started_at=start,
        ended_at=end,
        is_named=bool(origin.patient.number),
        stated=_digest(origin.patient),
        verdict=_digest(verdict.key),
        last_message=digest,
        tracks=list(map(vars, placed.tracks)),
    )
    # The record system may have reported the bed while this was being written.
    transaction.on_commit(lambda: occupancy.review([row]), robust=True)
    return row
