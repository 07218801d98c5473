"""A worker's job: compress an upload, prove the stored blob, and only then drop the upload."""

import logging
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from django.db import transaction
from django.db.models import QuerySet

from ecgarchive.archive import jobs, patient_models
from ecgarchive.archive.files import checked, scratch_folder, sha256_of
from ecgarchive.archive.models import Blob, Recording, Status, UploadedFile
from ecgarchive.archive.store import StoredObject, blob_store
from ecgarchive.archive.text import storable
from ecgarchive.container import Container, FetchModel, make_plan, verify
from ecgarchive.errors import EcgArchiveError, VerificationError
from ecgarchive.formats import open_recording, original_files, pack
from ecgarchive.service.logs import describe
from ecgarchive.source import Source
from ecgarchive.summary import ATTACHMENT, summarise

log = logging.getLogger(__name__)


def run(job_id: int) -> None:
    """Safe to call any number of times for one job, from any number of workers."""
    held = jobs.claim(job_id)
    if held is None:
        return
    # Each attempt has a key of its own, so none can overwrite or remove another's blob.
    attempt = held.token.hex[:16]
    name = f"{held.recording_id.hex}-{attempt}"
    key = f"recordings/{name[:2]}/{name[2:4]}/{name}.ecgz"
    models = patient_models.Attempt(attempt)
    try:
        with jobs.heartbeat(held):
            recording = Recording.objects.get(pk=held.recording_id)
            blob = _write_and_prove(recording, key, models)
    except EcgArchiveError as error:
        log.warning("Recording %s failed: %s.", held.recording_id, describe(error))
        jobs.fail(held, storable(str(error)))
    except Exception as error:
        log.exception("Attempt %s on recording %s broke off.", held.attempt, held.recording_id)
        jobs.try_later(held, f"The worker met an error ({describe(error)}); its log has more.")
    else:
        # If this raises, the commit may still have gone through, so the objects must stay.
        with transaction.atomic():
            if not models.still_fit(recording):
                jobs.try_later(
                    held, "An admin moved or merged recordings of its patient meanwhile."
                )
            if is_stored := jobs.finish(held, blob):
                models.register(recording)
        if is_stored:
            log.info("Recording %s is stored in %s bytes.", held.recording_id, blob.n_bytes)
            models.discard_unregistered()
            drop_proven_uploads(UploadedFile.objects.filter(recording=held.recording_id))
            return
    blob_store().delete(key)
    models.discard_unregistered()


def drop_proven_uploads(among: QuerySet[UploadedFile]) -> None:
    """The only place where an accepted upload is removed."""
    for file in among.filter(kept=True, recording__status=Status.STORED):
        blob_store().delete(file.key)
        UploadedFile.objects.filter(pk=file.pk).update(kept=False)


def _write_and_prove(recording: Recording, key: str, models: patient_models.Attempt) -> Blob:
    files = list(recording.files.all())
    with (
        scratch_folder() as inputs,
        scratch_folder() as outputs,
        open_recording(
            [_fetch(file, inputs) for file in files], strict=True, **recording.hints
        ) as opened,
    ):
        plan = make_plan(
            opened.source,
            recording.codec,
            recording.target or None,
            recording.block_samples,
            recording.options,
        )
        plan = models.share(recording, opened.source, plan)
        summary = summarise(opened.source)
        attachments = {ATTACHMENT: [bytes(summary)]} if summary else {}
        packed = outputs / "packed.ecgz"
        with packed.open("wb") as sink:
            pack(opened, sink, plan, attachments=attachments, keep_report=True)
        blob = Blob(key=key, n_bytes=packed.stat().st_size, sha256=sha256_of(packed))
        with packed.open("rb") as content:
            blob_store().put(key, content)
        _prove(blob, opened.source, files if recording.lossless else None, models.read_back())
    return blob


def _fetch(file: UploadedFile, folder: Path) -> Path:
    pieces = StoredObject(blob_store(), file.key, file.n_bytes).pieces()
    path = folder / file.name
    with path.open("wb") as copy:
        copy.writelines(checked(pieces, file.sha256, f"The kept upload {file.key}"))
    return path


def _prove(
    blob: Blob, uploaded: Source, promised: Sequence[UploadedFile] | None, fetch_model: FetchModel
) -> None:
    """Check what the store gives back, as a reader will get it, against the upload."""
    stored = StoredObject(blob_store(), blob.key, blob.n_bytes)
    deque(checked(stored.pieces(), blob.sha256, "The blob read back from the store"), maxlen=0)
    with Container(stored, fetch_model) as container:
        verify(container, uploaded)
        if promised is None:
            return
        rebuilt = {file.name: file for file in original_files(container)}
        for file in promised:
            if file.name not in rebuilt:
                raise VerificationError(f"The blob cannot give back {file.name!r}.")
            pieces = checked(rebuilt[file.name].read(), file.sha256, f"The rebuilt {file.name!r}")
            deque(pieces, maxlen=0)
