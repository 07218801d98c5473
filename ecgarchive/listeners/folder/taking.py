"""Hand the files of one recording from the watched folder to the archive."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import UUID

from django.conf import settings

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.errors import ConflictError, RequestError, TooLargeError
from ecgarchive.archive.ingest import folder_numbers, uploads
from ecgarchive.archive.jobs import job_queue
from ecgarchive.archive.models import Recording, Site, Status, UploadedFile
from ecgarchive.archive.patients import cautions, filing, repeats
from ecgarchive.archive.retention import deletion
from ecgarchive.archive.storage.scratch_files import scratch_folder
from ecgarchive.errors import FormatError
from ecgarchive.listeners.folder.scanning import State

PROTOCOL = "folder"
"""What the audit log and the refusals call the watched folder."""

CUT_SHORT = (
    "This is only the beginning of a recording: its file was read during a pause in the writing, "
    "and its last sample may be wrong. Use recording {}, which has more of that file."
)

_PIECE_BYTES = 2**20


@dataclass(frozen=True)
class Watch:
    """`patient_from` is a key of `folder_numbers.NUMBER_FROM`, for files that state no number."""

    root: Path
    site: Site
    patient_from: str | None = None


class StillChangingError(Exception):
    """A file changed or went while it was being read."""


def take(
    watch: Watch, files: Mapping[Path, State], notify: job_queue.Notify, earlier_id: UUID | None
) -> Recording:
    """Upload copies of the files, the main one first, so that no sender can alter what is read.

    `earlier_id` is the recording that was lately taken from the same path, if any.
    """
    if not all(state.is_plain for state in files.values()):
        raise RequestError("It is not a plain file, and links are not followed.")
    if sum(state.n_bytes for state in files.values()) > settings.MAX_UPLOAD_BYTES:
        raise TooLargeError
    audit_log.note_credential(audit_log.Credential.PEER, PROTOCOL)
    site, rule = Site.objects.get(pk=watch.site.pk), watch.patient_from  # with today's policy
    main = next(iter(files)).relative_to(watch.root)
    in_path = folder_numbers.NUMBER_FROM[rule](main) if rule else ""
    with scratch_folder() as folder:
        copies = [uploads.IncomingFile(p.name, folder / str(n)) for n, p in enumerate(files)]
        for path, copy in zip(files, copies, strict=True):
            with copy.path.open("wb") as sink:
                sink.writelines(_pieces(path))
        if any(State.of(path) != state for path, state in files.items()):
            raise StillChangingError
        upload = uploads.Upload(files=copies, patient_if_unnamed=in_path, holds_unnamed=True)
        with uploads.examine(site, upload) as examined:
            in_file = filing.usable_number(site, examined.claim.stated)
            if in_file and in_path and in_file != in_path and rule != "name":
                examined.recording.warnings.append(folder_numbers.OTHER_NUMBER["file"])
            recording = uploads.keep(None, examined, notify).recording
        if earlier_id and (cut := _find_cut_short(earlier_id, copies)):
            _replace(cut, recording)
    if recording.status == Status.FAILED:
        job_queue.requeue(None, recording, notify)
    return recording


def _find_cut_short(earlier_id: UUID, copies: Sequence[uploads.IncomingFile]) -> Recording | None:
    """Return the earlier recording if these files begin with all of its own, and go further."""
    paths = {copy.name: copy.path for copy in copies}
    files = list(UploadedFile.objects.filter(recording=earlier_id))
    if not all(file.name in paths for file in files):
        return None
    has_grown = any(paths[file.name].stat().st_size > file.n_bytes for file in files)
    is_cut = has_grown and all(_begins_with(paths[file.name], file) for file in files)
    return files[0].recording if is_cut else None


def _begins_with(path: Path, file: UploadedFile) -> bool:
    digest, n_left = hashlib.sha256(), file.n_bytes
    with path.open("rb") as source:
        while piece := source.read(min(n_left, _PIECE_BYTES)):
            digest.update(piece)
            n_left -= len(piece)
    return digest.hexdigest() == file.sha256


def _replace(cut: Recording, whole: Recording) -> None:
    """Delete the beginning of a recording, unless someone relies on it. It gets a warning."""
    warning = CUT_SHORT.format(whole.pk)
    cautions.add_warning(cut.pk, warning)
    if cut.patient_id == whole.patient_id and not (cut.is_confirmed or repeats.is_worked_on(cut)):
        with suppress(ConflictError):
            deletion.delete(None, cut.pk, warning)


def _pieces(path: Path) -> Iterator[bytes]:
    """Read a file. An error here is the file's, and no outage of the archive."""
    try:
        with os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as source:
            yield from iter(lambda: source.read(_PIECE_BYTES), b"")
    except FileNotFoundError:
        raise StillChangingError from None
    except OSError as error:
        raise FormatError(f"It cannot be read: {error.strerror}.") from None
