"""Reading a stored recording: a segment, its quality, or the uploaded files. All are audited."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from uuid import UUID

from ecgarchive.archive import access, audit
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.files import checked
from ecgarchive.archive.models import Recording, Status, User
from ecgarchive.archive.store import StoredObject, blob_store
from ecgarchive.container import Container
from ecgarchive.errors import SelectionError
from ecgarchive.formats import original_files
from ecgarchive.quality.report import QualityReport
from ecgarchive.source import Excerpt, duration_s


@dataclass(frozen=True)
class Selection:
    """A stretch of some leads. None means from the start, to the end, and all leads."""

    start_s: float | None = None
    length_s: float | None = None
    leads: Sequence[str] | None = None


@dataclass(frozen=True)
class Segment:
    """Samples are decoded as `source` is read. `quality` is that of the blocks it touches."""

    recording: Recording
    source: Excerpt
    quality: QualityReport


@dataclass(frozen=True)
class Original:
    name: str
    n_bytes: int
    pieces: Iterator[bytes]


def segment(
    user: User, recording_id: UUID, selection: Selection, max_samples: int | None = None
) -> Segment:
    recording = access.recording(user, recording_id, access.Right.READ_SAMPLES)
    found = _select(recording, selection)
    n_samples = sum(found.source.lengths)
    if max_samples is not None and n_samples > max_samples:
        raise SelectionError(
            f"That is {n_samples:,} samples, and this format carries at most {max_samples:,}. "
            "Ask for a shorter duration or fewer leads, or for format=csv or format=binary."
        )
    _audit(user, audit.Action.READ_SEGMENT, found)
    return found


def quality(user: User, recording_id: UUID, selection: Selection) -> QualityReport:
    found = _select(access.recording(user, recording_id, access.Right.READ_QUALITY), selection)
    _audit(user, audit.Action.READ_QUALITY, found)
    return found.quality


def originals(user: User, recording_id: UUID) -> list[Original]:
    """The uploaded files, rebuilt. One whose SHA-256 differs raises before its last piece."""
    recording = access.recording(user, recording_id, access.Right.READ_SAMPLES)
    if not recording.lossless:
        raise ConflictError(
            f"The recording was uploaded for the lossy codec {recording.codec}, so its files "
            "cannot be given back. Fetch its samples as a segment."
        )
    rebuilt = {file.name: file for file in original_files(_open(recording))}
    audit.record(user, audit.Action.READ_ORIGINAL, recording)
    return [
        Original(
            file.name,
            file.n_bytes,
            checked(rebuilt[file.name].read(), file.sha256, "A rebuilt file"),
        )
        for file in recording.files.all()
    ]


def _open(recording: Recording) -> Container:
    """A container over the store holds no resource, so it may outlive the request's view."""
    blob = recording.blob
    if recording.status != Status.STORED or blob is None:
        way_out = (
            "its upload is kept, and its `error` says why"
            if recording.status == Status.FAILED
            else "ask again once it is stored"
        )
        raise ConflictError(f"The recording's status is {recording.status}; {way_out}.")
    return Container(StoredObject(blob_store(), blob.key, blob.n_bytes))


def _select(recording: Recording, selection: Selection) -> Segment:
    container = _open(recording)
    excerpt = Excerpt(container, selection.start_s, selection.length_s, selection.leads)
    spans = None if selection == Selection() else excerpt.spans
    return Segment(recording, excerpt, container.quality(spans))


def _audit(user: User, action: audit.Action, found: Segment) -> None:
    audit.record(
        user,
        action,
        found.recording,
        start_s=found.source.start_s,
        duration_s=duration_s(found.source),
        channels=[span.channel for span in found.source.spans],
    )
