"""Read a stored recording in part, in whole, or to compare codecs. Every read is audited."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO, NamedTuple
from uuid import UUID

from django.conf import settings

from ecgarchive import comparison, limb_leads
from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.integrity import failover, verification
from ecgarchive.archive.models import Blob, Recording, Status, StreamDay, User
from ecgarchive.archive.patients import cautions, clock, patient_models
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.retrieval import interpretations, live, supplements
from ecgarchive.archive.storage.scratch_files import checked
from ecgarchive.archive.users import permissions
from ecgarchive.container import Container, export_container
from ecgarchive.container.excerpts import quality_of
from ecgarchive.container.export import export_samples
from ecgarchive.container.records import Key, Kind
from ecgarchive.errors import DamagedError, FormatError, SelectionError
from ecgarchive.formats import original_files
from ecgarchive.formats.deidentify import deidentify, plain_channel, plain_report
from ecgarchive.formats.views import WithoutOrder, WithPatient
from ecgarchive.quality.report import QualityReport
from ecgarchive.recording import Span, find_leads
from ecgarchive.source import Excerpt, Source, duration_s

_PIECE_BYTES = 2**20
_TESTED_WHOLE_BYTES = 2**17


@dataclass(frozen=True)
class Selection:
    """A time range of some leads. None means from the start, to the end, or all leads.

    `leads` may name limb leads that are derived from I and II. With `derived`, "all leads" includes
    them.
    """

    start_s: float | None = None
    length_s: float | None = None
    leads: Sequence[str] | None = None
    derived: bool = False


@dataclass(frozen=True)
class Segment:
    """Part of a recording, which is decoded as `source` is read.

    `quality` covers the blocks that it touches. `source` names the patient of the present chart,
    whatever the file said, or no patient if `deidentified`.
    """

    recording: Recording
    source: Excerpt
    quality: QualityReport
    deidentified: bool = False
    progress: live.Progress | None = None


@dataclass(frozen=True)
class Original:
    name: str
    n_bytes: int
    pieces: Iterator[bytes]


class _Readable(NamedTuple):
    """What a selection is cut from, whether that is a blob or a stream that has none yet."""

    whole: Source
    report_on: Callable[[Sequence[Span]], QualityReport]
    progress: live.Progress | None = None


def segment(
    user: User,
    recording_id: UUID,
    selection: Selection,
    max_samples: int | None = None,
    *,
    deidentified: bool = False,
    format: str | None = None,
) -> Segment:
    """Select a stretch. `format` is for the audit log, and gives FHIR the site's time zone."""
    recording = permissions.recording(user, recording_id, permissions.Right.READ_SAMPLES)
    found = select(recording, selection, deidentified, is_zoned=format == "fhir")
    n_samples = sum(found.source.lengths)
    if max_samples is not None and n_samples > max_samples:
        raise SelectionError(
            f"That is {n_samples:,} samples, and this format carries at most {max_samples:,}. "
            "Ask for a shorter duration or fewer leads, or for format=csv or format=binary."
        )
    _audit(user, audit_log.Action.READ_SEGMENT, found, format=format, deidentified=deidentified)
    return found


def quality(user: User, recording_id: UUID, selection: Selection) -> QualityReport:
    found = select(
        permissions.recording(user, recording_id, permissions.Right.READ_QUALITY), selection
    )
    _audit(user, audit_log.Action.READ_QUALITY, found)
    return found.quality


def originals(user: User, recording_id: UUID) -> list[Original]:
    """Rebuild the uploaded files. A file whose SHA-256 differs raises before its last piece."""
    recording = permissions.recording(user, recording_id, permissions.Right.READ_SAMPLES)
    # This raises unless the recording is stored, and only then can it have a copy.
    _blob_of(recording)
    blob = recording.exact_blob
    if not blob and recording.lossless_copy and _open(recording)[1] == recording.lossless_copy:
        blob = recording.lossless_copy  # An expired copy is kept for exactly this case.
    if not blob:
        how = "aged into" if recording.aged_at else "uploaded for"
        raise ConflictError(
            f"The recording was {how} the lossy codec {recording.codec} and has no lossless copy, "
            "so its files cannot be given back. Fetch its samples as a segment, or fetch "
            "lossy-original/ for its files with the decoded samples put in."
        )
    if recording.format == StreamDay.FORMAT:  # It came in no file, so the exact blob stands in.
        audit_log.record(user, audit_log.Action.READ_ORIGINAL, recording)
        return [Original(f"{recording.pk}.ecgz", blob.n_bytes, _pieces_of(blob))]
    exact = failover.open_container(blob.key, blob.n_bytes)
    rebuilt = {file.name: file for file in original_files(exact)}
    audit_log.record(user, audit_log.Action.READ_ORIGINAL, recording)
    return [
        Original(
            file.name,
            file.n_bytes,
            checked(rebuilt[file.name].read(), file.sha256, "A rebuilt file"),
        )
        for file in recording.files.all()
    ]


def export(user: User, recording_id: UUID, deidentified: bool = False) -> Iterator[bytes]:
    """Return the pieces of a .ecgz that holds its patient models. Damage raises before the last."""
    recording = permissions.recording(user, recording_id, permissions.Right.READ_SAMPLES)
    container, blob = _open(recording, _test_whole)
    whole = _described(recording, blob, container)
    if deidentified and not container.channels:
        raise SelectionError("This is a document, which cannot be de-identified.")
    audit_log.record(user, audit_log.Action.EXPORT, recording, deidentified=deidentified)
    if deidentified:
        channels = [plain_channel(each, n) for n, each in enumerate(whole.uploaded)]
        about = deidentify(whole.source)
        return _spooled(lambda sink: export_samples(container, sink, channels, about))
    if whole.source is not container:
        return _spooled(partial(supplements.export, container, whole))
    if container.model_hashes:
        return _spooled(partial(export_container, container))
    return _pieces_of(blob)


def _pieces_of(blob: Blob) -> Iterator[bytes]:
    stored = (blob.key, blob.n_bytes, blob.sha256, f"The blob {blob.key}")
    if settings.MIRROR_STORE:  # Nothing is sent before it is known which copy is intact.
        return _spooled(partial(failover.copy_intact, *stored))
    return failover.intact_pieces(*stored)


def compare(
    user: User,
    recording_id: UUID,
    selection: Selection,
    codecs: Sequence[str] | None = None,
    target: str | None = None,
) -> comparison.Comparison:
    """Compare codecs on part of a recording.

    This needs the right to read samples, because the figures for a short stretch reveal them.
    """
    recording = permissions.recording(user, recording_id, permissions.Right.READ_SAMPLES)
    if selection.length_s is None:
        selection = replace(selection, length_s=comparison.DEFAULT_STRETCH_S)
    found = select(recording, selection)
    n_samples, limit = sum(found.source.lengths), settings.MAX_COMPARE_SAMPLES
    if n_samples > limit:
        fits_s = limit / sum(channel.sampling_rate for channel in found.source.channels)
        raise SelectionError(
            f"That is {n_samples:,} samples, and a comparison takes at most {limit:,}. Ask for "
            f"fewer leads, or a duration of at most {math.floor(10 * fits_s) / 10:g} s."
        )
    compared = comparison.compare(found.source, codecs, target)
    _audit(user, audit_log.Action.COMPARE, found)
    return compared


def _spooled(write: Callable[[BinaryIO], object]) -> Iterator[bytes]:
    with tempfile.TemporaryFile(dir=settings.HOME.scratch) as spool:
        write(spool)
        spool.seek(0)
        yield from iter(partial(spool.read, _PIECE_BYTES), b"")


def open_blob(recording: Recording) -> Container:
    """Open a recording's blob afresh. It holds no resource, so it may outlive the view."""
    return _open(recording, is_shared=False)[0]


def open_whole(recording: Recording, is_shared: bool = True) -> tuple[Container, Source]:
    """Open a recording's blob, and also give it as a source that says all that its files do.

    Readers share the blobs that were lately open. Background work opens its own.
    """
    container, blob = _open(recording, is_shared=is_shared)
    return container, _described(recording, blob, container).source


def open_as_filed(recording: Recording) -> tuple[Container, Source]:
    """Open a recording for another system, as a source that names the patient of its chart."""
    container, whole = open_whole(recording, is_shared=False)
    return container, _as_filed(recording, whole)


def _as_filed(recording: Recording, whole: Source) -> WithPatient:
    assert recording.patient, "only a held recording has none"
    patient, warning = Identity.of(recording.patient).known(), cautions.identity_warning(recording)
    own = WithoutOrder(whole) if cautions.was_taken_as_another(recording) else whole
    return WithPatient(own, patient, warning)


def _described(recording: Recording, blob: Blob, container: Container) -> supplements.Described:
    """Everything that leaves the archive passes here, so that a confirmed reading leads in it."""
    whole = supplements.described(recording, blob, container)
    return replace(whole, source=interpretations.with_over_read(recording, whole.source))


def _open(
    recording: Recording, test: Callable[[Container], None] | None = None, is_shared: bool = True
) -> tuple[Container, Blob]:
    """Open the blob, or its lossless copy if that must stand in for it.

    A quality report goes out before its samples, so the choice cannot be changed later. Where there
    is a choice, `test` first reads the parts that will be needed.
    """
    blob, copy = _blob_of(recording), recording.lossless_copy
    fetcher = partial(patient_models.fetcher, recording)
    if copy is None or (copy.fault and not settings.MIRROR_STORE):
        if is_shared:
            return failover.reopen_container(blob.key, blob.n_bytes, fetcher), blob
        return failover.open_container(blob.key, blob.n_bytes, fetcher()), blob
    if not verification.is_faulty(recording):
        with suppress(DamagedError, FormatError):
            container = failover.open_container(blob.key, blob.n_bytes, fetcher())
            for track in range(len(container.header.tracks)):
                container.models(track)
            if blob.n_bytes <= _TESTED_WHOLE_BYTES:
                _test_whole(container)
            elif test:
                test(container)
            return container, blob
    return failover.open_container(copy.key, copy.n_bytes), copy


def _test_whole(container: Container) -> None:
    container.check()


def _test_selection(selection: Selection, container: Container) -> None:
    """Test the checksums of all that a segment of this time range is made of."""
    start_s = selection.start_s or 0
    stop_s = min(start_s + (selection.length_s or math.inf), duration_s(container))
    if not 0 <= start_s < stop_s:
        return
    for number, track in enumerate(container.header.tracks):
        rate = container.channels[track.channels[0]].sampling_rate
        stop = min(math.ceil(stop_s * rate) + 1, track.n_samples)
        records = container.series[Key(Kind.SAMPLES, number)]
        for place in track.chunks_between(min(math.floor(start_s * rate), stop), stop):
            records[place.window_record], records[place.record]
    _ = (
        container.metadata,
        container.median_beats,
        list(container.read_annotations(start_s, stop_s)),
    )
    excerpt = limb_leads.excerpt(container, start_s, stop_s - start_s, None, False)
    quality_of(container, excerpt.spans)


def _blob_of(recording: Recording) -> Blob:
    blob = recording.blob
    if recording.status != Status.STORED or blob is None:
        way_out = (
            "its upload is kept, and its `error` says why"
            if recording.status == Status.FAILED
            else "ask again once it is stored"
        )
        raise ConflictError(f"The recording's status is {recording.status}; {way_out}.")
    return blob


def require_samples(recording: Recording) -> None:
    if not recording.channels:
        raise SelectionError(
            "This is a document, which has no samples. Fetch it from documents/0/ or original/."
        )


def select(
    recording: Recording, selection: Selection, deidentified: bool = False, is_zoned: bool = False
) -> Segment:
    """The caller checks the permission, and audits the read."""
    is_live = live.is_unstored_stream(recording) and recording.patient_id
    whole, report_on, progress = (_open_live if is_live else _open_stored)(recording, selection)
    offered = limb_leads.WithLimbLeads(whole)
    # Look the leads up first, because de-identification may remove their labels.
    leads = selection.leads and find_leads(offered.channels, selection.leads)
    named = _as_filed(recording, whole)
    if is_zoned:
        named.start_time = clock.zoned_start(recording)
    told = deidentify(whole) if deidentified else named
    excerpt = limb_leads.excerpt(
        told, selection.start_s, selection.length_s, leads, selection.derived
    )
    report = report_on(excerpt.spans)
    if deidentified:
        report = plain_report(report)
    return Segment(recording, excerpt, report, deidentified, None if deidentified else progress)


def _open_stored(recording: Recording, selection: Selection) -> _Readable:
    container, blob = _open(recording, partial(_test_selection, selection))
    require_samples(recording)
    whole = _described(recording, blob, container).source
    return _Readable(whole, partial(quality_of, container, named=whole))


def _open_live(recording: Recording, selection: Selection) -> _Readable:
    whole, day = live.open_stretch(recording, selection.start_s, selection.length_s)
    report_on = partial(live.quality_of, whole, n_bytes=day.n_bytes)
    return _Readable(whole, report_on, live.progress_of(recording, day))


def _audit(user: User, action: audit_log.Action, found: Segment, **detail: object) -> None:
    audit_log.record(
        user,
        action,
        found.recording,
        start_s=found.source.start_s,
        duration_s=duration_s(found.source),
        channels=[span.channel for span in found.source.spans],
        **detail,
    )
