"""Fold a stream's pieces into parts in the blob store, and drop them once those are verified."""

import hashlib
import io
import logging
import math
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import F

from ecgarchive.archive.db import sample_runs
from ecgarchive.archive.db.sample_runs import Run, index_at
from ecgarchive.archive.errors import OverlapError
from ecgarchive.archive.integrity import copies, protection
from ecgarchive.archive.models import Blob, Discard, Recording, StreamDay, StreamPart, StreamPiece
from ecgarchive.archive.patients import cautions
from ecgarchive.archive.retention import discards
from ecgarchive.archive.retrieval import live
from ecgarchive.archive.storage.blob_store import BlobStore, blob_store
from ecgarchive.archive.streams import growth
from ecgarchive.container import Container, make_plan, verify, write_without_report
from ecgarchive.errors import VerificationError
from ecgarchive.recording import Recording as Signal
from ecgarchive.source import load

log = logging.getLogger(__name__)

_PIECES_AT_ONCE = 2000
_PART_SAMPLES = 2**22
_LONGEST_GAP_S = 60
_UNSEALED = (StreamDay.State.OPEN, StreamDay.State.CLOSED)
_PART_NAME = re.compile(r"(\d+)-(\d+)-([0-9a-f]{64})-[0-9a-f]+\.ecgz")
_LOST_PART = "A part of the stream was damaged in the store, so {} s to {} s may have a gap."


def fold(day: StreamDay) -> bool:
    """Fold a batch of the pieces that have no part, and tell whether that was all of them."""
    waiting = day.pieces.filter(part=None).order_by("start_s")
    listed = list(waiting.values_list("pk", "start_s", "stop_s")[:_PIECES_AT_ONCE])
    if listed:
        # Read after the pieces, so that it knows what has altered each of them.
        recording = Recording.objects.get(pk=day.pk)
        longest_s = _PART_SAMPLES / sum(row["sampling_rate"] for row in recording.channels)
        for group in _groups(listed, longest_s):
            _fold_group(recording, group)
    return len(listed) < _PIECES_AT_ONCE


def _groups(listed: Sequence[tuple[int, float, float]], longest_s: float) -> Iterator[list[int]]:
    """Group pieces that lie close together, so that a late one gets a small part of its own."""
    group: list[int] = []
    first_s = last_s = 0.0
    for pk, start_s, stop_s in listed:
        if group and (stop_s - first_s > longest_s or start_s - last_s > _LONGEST_GAP_S):
            yield group
            group = []
        first_s, last_s = (first_s, max(last_s, stop_s)) if group else (start_s, stop_s)
        group.append(pk)
    yield group


def _fold_group(recording: Recording, ids: Sequence[int]) -> None:
    rows = list(StreamPiece.objects.filter(pk__in=ids, part=None))
    if not rows:
        return
    start_s = math.floor(min(row.start_s for row in rows))
    stop_s = math.ceil(max(row.stop_s for row in rows))
    signal = _joined(recording, rows, start_s)
    blob = _write_and_verify(signal, f"{_prefix(recording.pk)}{start_s}-{stop_s}")
    with transaction.atomic():
        day = StreamDay.objects.filter(pk=recording.pk, state__in=_UNSEALED)
        is_locked = bool(day.select_for_update(no_key=True).first())
        folded = StreamPiece.objects.filter(pk__in=[row.pk for row in rows], part=None)
        if not (is_locked and folded.exists()):
            Discard.objects.create(key=blob.key)
            return
        blob.save()
        part = StreamPart.objects.create(
            day_id=recording.pk, blob=blob, start_s=start_s, stop_s=stop_s
        )
        folded.update(part=part) if settings.MIRROR_STORE else folded.delete()
        day.update(n_bytes=F("n_bytes") + blob.n_bytes - sum(len(row.content) for row in rows))


def _joined(recording: Recording, rows: Sequence[StreamPiece], start_s: int) -> Signal:
    channels = [live.channel_of(row) for row in recording.channels]
    pieces = (sample_runs.unpack(row.content, len(channels)) for row in rows)
    by_channel = list(zip(*pieces, strict=True))
    stops: dict[float, int] = {}
    for channel, runs in zip(channels, by_channel, strict=True):
        rate = channel.sampling_rate
        ends = [run.stop for run in runs if len(run.values)]
        stops[rate] = max([stops.get(rate, index_at(start_s, rate)), *ends])
    joined = []
    for channel, runs in zip(channels, by_channel, strict=True):
        whole = Run.blank(index_at(start_s, channel.sampling_rate), stops[channel.sampling_rate])
        for run in runs:
            whole.fill_from(run)
        if sample_runs.count_samples([whole]) != sample_runs.count_samples(runs):
            raise VerificationError("A part would not hold each sample of its pieces once.")
        joined.append(whole.as_channel(channel))
    return Signal(joined)


def _write_and_verify(signal: Signal, stem: str) -> Blob:
    """The key says all that the part's row does, so that a new database can adopt the part."""
    packed = io.BytesIO()
    write_without_report(signal, packed, make_plan(signal))
    data, store = packed.getvalue(), blob_store()
    sha256 = hashlib.sha256(data).hexdigest()
    key = f"{stem}-{sha256}-{secrets.token_hex(4)}.ecgz"
    store.put(key, io.BytesIO(data))
    try:
        if (stored := store.read(key, 0, len(data) + 1)) != data:
            raise VerificationError("The store gave a part back with other bytes.")
        verify(Container(stored), signal)
    except BaseException:
        with suppress(OSError):
            store.delete(key)
        raise
    return Blob(key=key, n_bytes=len(data), sha256=sha256)


def _prefix(recording_id: UUID) -> str:
    name = recording_id.hex
    return f"recordings/{name[:2]}/{name[2:4]}/{name}-part-"


def settle(day: StreamDay) -> None:
    """Drop the pieces whose part has reached the mirror, and free those of a damaged part."""
    waiting = day.pieces.filter(part__isnull=False)
    for part in StreamPart.objects.filter(pk__in=waiting.values("part")).select_related("blob"):
        blob, own = part.blob, waiting.filter(part=part)
        if blob.fault and not copies.check_main(blob) and not blob.mirror_checked_at:
            with transaction.atomic():
                part.delete()
                discards.discard(blob)
        elif not blob.fault and (not settings.MIRROR_STORE or _is_mirrored(blob)):
            own.delete()


def _is_mirrored(blob: Blob) -> bool:
    is_copied = blob.mirror_checked_at and not blob.mirror_fault
    return bool(is_copied) and not protection.mirror_trouble()


def adopt_parts(recording_id: UUID, stores: Sequence[BlobStore]) -> None:
    """Take in the parts that the stores have and the database lacks, as a rebuilt one does."""
    prefix = _prefix(recording_id)
    sizes: dict[str, dict[BlobStore, int]] = {}
    for store in stores:
        for found in store.list(prefix):
            sizes.setdefault(found.key, {})[store] = found.n_bytes
    known = {
        *StreamPart.objects.filter(day=recording_id).values_list("blob__key", flat=True),
        *Discard.objects.filter(key__startswith=prefix).values_list("key", flat=True),
    }
    for key in sorted(sizes.keys() - known):
        if not (named := _PART_NAME.fullmatch(key.removeprefix(prefix))):
            continue
        found_copies = (store.read(key, 0, n_bytes) for store, n_bytes in sizes[key].items())
        intact = (data for data in found_copies if hashlib.sha256(data).hexdigest() == named[3])
        if data := next(intact, None):
            blob = Blob(key=key, n_bytes=len(data), sha256=named[3])
            _adopt(recording_id, blob, int(named[1]), int(named[2]), load(Container(data)))
            if blob.pk and len(stores) > 1:
                copies.check_main(blob)  # It may have been intact in the mirror alone.
        else:
            log.error("The part %s is damaged, and is left out of its recording.", key)
            cautions.add_warning(recording_id, _LOST_PART.format(named[1], named[2]))


@transaction.atomic
def _adopt(recording_id: UUID, blob: Blob, start_s: int, stop_s: int, signal: Signal) -> None:
    day = StreamDay.objects.filter(pk=recording_id, state__in=_UNSEALED)
    if not day.select_for_update(no_key=True).first():
        return
    recording = Recording.objects.get(pk=recording_id)
    runs = [Run.of(index_at(start_s, each.sampling_rate), each) for each in signal.channels]
    try:
        new = growth.without_known(recording, runs)
    except OverlapError:  # The sender has sent other samples since the database was set back.
        cautions.add_warning(recording_id, growth.OVERLAP_WARNING)
        return
    if not sample_runs.count_samples(new):  # It is left of a fold that broke off, or is under way.
        return
    growth.take_in(recording, new, [channel.lossy for channel in signal.channels])
    blob.save()
    StreamPart.objects.create(day_id=recording_id, blob=blob, start_s=start_s, stop_s=stop_s)
    day.update(
        n_samples=F("n_samples") + sample_runs.count_samples(new),
        n_bytes=F("n_bytes") + blob.n_bytes,
    )
