"""Run a worker's job: compress an upload, verify the stored blob, and then remove the upload."""

import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from django.conf import settings
from django.db import transaction

from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.db.text import storable
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.ingest import analysing
from ecgarchive.archive.integrity import failover, upload_removal
from ecgarchive.archive.jobs import job_queue
from ecgarchive.archive.models import Blob, Job, Recording, Site, StreamDay, UploadedFile
from ecgarchive.archive.patients import patient_models
from ecgarchive.archive.retention import ageing, repair, restoration
from ecgarchive.archive.retention.policy import Policy
from ecgarchive.archive.retrieval import live, reads, supplements
from ecgarchive.archive.storage import outages, read_cache
from ecgarchive.archive.storage.blob_store import (
    StoredObject,
    StoreUnavailableError,
    blob_store,
    pieces_of,
)
from ecgarchive.archive.storage.scratch_files import checked, scratch_folder, sha256_of
from ecgarchive.container import Container, FetchModel, Plan, make_plan, verify
from ecgarchive.errors import EcgArchiveError, TargetError, VerificationError
from ecgarchive.formats import Opened, open_recording, original_files, pack, verify_originals
from ecgarchive.service.logs import describe
from ecgarchive.source import Source

log = logging.getLogger(__name__)

_PAUSE_PER_WASTED_S = 4
_RECORDING = CachedQuery(lambda: Recording.objects.select_related("site"))


def run(job_id: int) -> None:
    """Run a job. This is safe to call any number of times, from any number of workers."""
    claim = job_queue.claim(job_id)
    if claim is None:
        return
    # Each attempt has a key of its own, so none can overwrite or remove another's blob.
    attempt = claim.token.hex[:16]
    name = f"{claim.recording_id.hex}-{attempt}"
    key = f"recordings/{name[:2]}/{name[2:4]}/{name}.ecgz"
    models = patient_models.Attempt(attempt)
    started = time.monotonic()
    try:
        with job_queue.heartbeat(claim):
            recording = _RECORDING.all(claim.recording_id)[0]
            need = None
            if recording.blob and not recording.aged_at and _is_restoration(claim):
                if not (need := repair.begin(claim, recording)):
                    return
            elif recording.blob and not _begin_again(claim, recording):
                return
            write = partial(_write_and_verify, recording, key, models, need, claim.attempt)
            try:
                blob = write()
            except TargetError as error:
                if not live.is_unstored_stream(recording):
                    raise
                # A stream cannot be sent again with another target, so this one is dropped.
                live.keep_exactly(recording, f"It is stored losslessly. {error}")
                models.forgo()
                blob = write()
            # The database may have restarted meanwhile, which is no reason to waste the work.
            outages.retry_until_database_is_up(claim.row().exists)
    except Exception as error:
        _give_up(claim, error, time.monotonic() - started)
    except (SystemExit, KeyboardInterrupt):
        with suppress(*outages.DATABASE_DOWN):
            job_queue.postpone(claim, "The worker was told to stop.", 0)
        raise
    else:
        try:
            if need:
                is_stored = repair.finish(claim, need, recording, blob, models)
            else:
                is_stored = _commit(claim, recording, blob, models)
        except Exception as error:
            _give_up(claim, error, 0)
            return  # the commit may have gone through, so the objects must stay
        if is_stored:
            log.info("Recording %s is stored in %s bytes.", claim.recording_id, blob.n_bytes)
            with _best_effort():
                models.discard_unregistered()
                upload_removal.drop_verified(claim.recording_id)
            return
        if claim.cut_off.is_set():
            outages.retry_until_database_is_up(
                lambda: job_queue.postpone(claim, "The database was unavailable.", 0)
            )
    with _best_effort():
        blob_store().delete(key)
        blob_store().delete(_key_of_copy(key))
        models.discard_unregistered()
        upload_removal.drop_verified(claim.recording_id)  # if a repair needed no new blob


def _begin_again(claim: job_queue.Claim, stored: Recording) -> bool:
    """Begin to age or restore a stored recording. Return False if there is nothing to compress."""
    return (restoration.begin if _is_restoration(claim) else ageing.begin)(claim, stored)


def _is_restoration(claim: job_queue.Claim) -> bool:
    return claim.row().filter(kind=Job.Kind.RESTORE).exists()


@transaction.atomic
def _commit(
    claim: job_queue.Claim, recording: Recording, blob: Blob, models: patient_models.Attempt
) -> bool:
    if recording.blob and recording.lossless:
        return restoration.finish(claim, recording, blob)
    if not models.still_fit(recording):
        job_queue.try_later(
            claim, "An admin moved, merged or deleted recordings of its patient meanwhile."
        )
    if recording.blob:
        is_stored = ageing.finish(claim, recording, blob)
    else:
        as_stored = {name: getattr(recording, name) for name in repair.AS_STORED}
        is_stored = job_queue.finish(claim, blob, **as_stored)
    if is_stored:
        models.register(recording)
        if copy := recording.lossless_copy:
            copy.save()
            policy = Policy.of(Site.objects.get(pk=recording.site_id))
            until = policy.kept_until(recording, policy.lossless_copy_days)
            row = Recording.objects.filter(pk=recording.pk)
            row.update(lossless_copy=copy, lossless_copy_until=until)
    return is_stored


def _give_up(claim: job_queue.Claim, error: Exception, wasted_s: float) -> None:
    """End a failed attempt. An outage does not count against the job's attempts."""
    if outage := outages.find_outage(error):
        log.warning("Recording %s must wait (%s).", claim.recording_id, describe(outage))
        reason = f"It waits for an outage to pass ({describe(outage)})."
        # A file that is too large for the disk must not keep filling it for everyone else.
        # Time spent waiting for a store that is down costs the others nothing.
        costly_s = 0 if isinstance(outage, StoreUnavailableError) else wasted_s
        pause_s = max(settings.JOB_LEASE_S, _PAUSE_PER_WASTED_S * costly_s)
        release = partial(job_queue.postpone, claim, reason, pause_s)
    elif isinstance(error, EcgArchiveError):
        log.warning("Recording %s failed: %s.", claim.recording_id, describe(error))
        release = partial(job_queue.fail, claim, storable(str(error)))
    else:
        log.exception("Attempt %s on recording %s broke off.", claim.attempt, claim.recording_id)
        reason = f"The worker met an error ({describe(error)}); its log has more."
        release = partial(job_queue.try_later, claim, reason)
    outages.retry_until_database_is_up(release)


@contextmanager
def _best_effort() -> Iterator[None]:
    """Log and ignore an outage during clean-up.

    The recovery pass removes an upload that stays behind. Any other object becomes an orphan.
    """
    try:
        yield
    except (OSError, *outages.DATABASE_DOWN) as error:
        log.warning("An object that is no longer needed stays for now (%s).", describe(error))


def _write_and_verify(
    recording: Recording,
    key: str,
    models: patient_models.Attempt,
    need: repair.Need | None,
    attempt: int,
) -> Blob:
    """Compress the recording, store the blob and verify it.

    A recording that already has a blob is being aged or restored. If a lossless copy is made, it
    is set on `recording`. For a repair, `need` says what is to be made.
    """
    exact = reads.open_blob(recording) if recording.blob and not recording.lossless else None
    files = list(recording.files.all())
    with scratch_folder() as inputs, _open(recording, exact, files, inputs) as opened:
        if need and not need.blob:
            return _write_copy(opened, files, key, models)
        plan = make_plan(
            opened.source,
            recording.codec,
            recording.target or None,
            recording.block_samples,
            recording.options,
        )
        plan = models.share(recording, opened.source, plan)
        attachments = analysing.make_attachments(recording, opened.source, attempt)
        blob, followed = _write(opened, plan, attachments, key)
        if exact and (followed.lossless or blob.n_bytes >= exact.n_bytes):
            raise ConflictError("It would take no less room than it does lossless.")
        if not recording.blob:
            _note_plan(recording, followed, models)
        truth = supplements.AsReadToday(exact, opened.source) if exact else opened.source
        _verify(blob, truth, opened, files, models.read_back())
        wants_copy = need.lossless_copy if need else recording.site.lossless_copy_days
        if wants_copy and not (recording.lossless or recording.blob):
            recording.lossless_copy = _write_copy(opened, files, key, models)
    return blob


def _write_copy(
    opened: Opened, files: Sequence[UploadedFile], key: str, models: patient_models.Attempt
) -> Blob:
    copy, _ = _write(opened, make_plan(opened.source), {}, _key_of_copy(key))
    _verify(copy, opened.source, opened, files, models.read_back())
    return copy


def _note_plan(recording: Recording, plan: Plan, models: patient_models.Attempt) -> None:
    """Set on `recording` how it was really stored, which may be lossless despite the request."""
    notes = [storable(note) for note in plan.notes]
    recording.warnings = list(dict.fromkeys([*recording.warnings, *notes]))
    recording.lossless = plan.lossless
    if plan.lossless and recording.codec != plan.header.codec:
        recording.codec, recording.target = plan.header.codec, str(plan.header.target)
        recording.options, recording.block_samples = {}, None
        models.forgo()


def _key_of_copy(key: str) -> str:
    return f"{key.removesuffix('.ecgz')}-lossless.ecgz"


def _write(
    opened: Opened, plan: Plan, attachments: dict[str, list[bytes]], key: str
) -> tuple[Blob, Plan]:
    with scratch_folder() as folder:
        packed = folder / "packed.ecgz"
        with packed.open("wb") as sink:
            written = pack(opened, sink, plan, attachments=attachments, keep_report=True)
        with packed.open("rb") as content:
            blob_store().put(key, content)
        return Blob(key=key, n_bytes=written.n_bytes, sha256=sha256_of(packed)), written.plan


def _open(
    recording: Recording, exact: Container | None, files: Sequence[UploadedFile], folder: Path
) -> Opened:
    """A streamed recording has no files: its lossless blob or its parts stand for them."""
    if recording.format == StreamDay.FORMAT:
        return Opened(exact or live.open_sealed(recording), recording.format, ())
    return open_recording(_fetch(exact, files, folder), strict=True, **recording.hints)


def _fetch(exact: Container | None, files: Sequence[UploadedFile], folder: Path) -> list[Path]:
    """Copy the uploaded files into `folder`, from the kept upload or from the lossless blob."""
    rebuilt = original_files(exact) if exact else ()
    sources = {file.name: file.read for file in rebuilt}
    for file in files:
        what = f"The kept upload {file.key}"
        with (folder / file.name).open("wb") as copy:
            if file.name in sources:
                copy.writelines(checked(sources[file.name](), file.sha256, what))
            else:
                failover.copy_intact(file.key, file.n_bytes, file.sha256, what, copy)
    return [folder / file.name for file in files]


def _verify(
    blob: Blob, truth: Source, opened: Opened, files: Sequence[UploadedFile], fetch: FetchModel
) -> None:
    """Read the blob back from the store, as a reader would, and check it against the upload."""
    stored = read_cache.open_uncached(StoredObject(blob_store(), blob.key, blob.n_bytes))
    deque(checked(pieces_of(stored), blob.sha256, "The blob read back from the store"), maxlen=0)
    with Container(stored, fetch) as container:
        verify(container, truth)
        if opened.format == StreamDay.FORMAT:
            return
        if not container.lossless:
            verify_originals(container, opened)
            return
        rebuilt = {file.name: file for file in original_files(container)}
        for file in files:
            if file.name not in rebuilt:
                raise VerificationError(f"The blob cannot give back {file.name!r}.")
            pieces = checked(rebuilt[file.name].read(), file.sha256, f"The rebuilt {file.name!r}")
            deque(pieces, maxlen=0)
