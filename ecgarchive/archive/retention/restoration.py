"""Make aged recordings lossless again, from their lossless copies or from files sent again.

Either way it is a job. For as long as the job's row exists, even a failed one, neither the copy nor
the files are removed.
"""

import secrets
from collections.abc import Sequence
from datetime import timedelta
from itertools import islice
from pathlib import Path

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.integrity import verification
from ecgarchive.archive.jobs import job_queue
from ecgarchive.archive.models import Blob, Discard, Job, Recording, Site
from ecgarchive.archive.retention import discards
from ecgarchive.archive.storage.blob_store import blob_store
from ecgarchive.codecs import get_codec
from ecgarchive.codecs.options import parse_options

_BATCH = 500


def enqueue_younger_than(site: Site, days: int | None) -> None:
    """Queue the aged recordings that still have their copies; with `days`, only the younger ones.

    The jobs are due at once, so the next recovery pass tells the workers of them.
    """
    now = timezone.now()
    aged = site.recordings.filter(aged_at__isnull=False, lossless_copy__isnull=False)
    if days is not None:
        aged = aged.filter(uploaded_at__gt=now - timedelta(days=days))
    ids = iter(list(aged.exclude(jobs__kind=Job.Kind.RESTORE).values_list("pk", flat=True)))
    while batch := list(islice(ids, _BATCH)):
        Job.objects.bulk_create(
            Job(recording_id=each, kind=Job.Kind.RESTORE, due_at=now) for each in batch
        )


def keep_resent_files(aged: Recording, paths: Sequence[Path], notify: job_queue.Notify) -> None:
    """Store a recording's files durably, and queue the job that restores or repairs it.

    The caller has matched the files with the recording's fingerprint.
    """
    files, by_name = list(aged.files.all()), {path.name: path for path in paths}
    is_under_way = _jobs(aged).filter(state__in=Job.UNFINISHED).exists()
    if is_under_way and all(file.kept and not verification.check(file) for file in files):
        Recording.objects.filter(pk=aged.pk).update(resent_at=timezone.now())
        return
    # The keys are new, so that no clean-up of an earlier upload can remove these files.
    attempt = secrets.token_hex(8)
    keys = {file.name: f"uploads/{aged.pk.hex}-{n}-{attempt}" for n, file in enumerate(files)}
    for name, key in keys.items():
        with by_name[name].open("rb") as content:
            blob_store().put(key, content)
    if job := _register(aged, keys):
        notify(job.pk)


@transaction.atomic
def _register(aged: Recording, keys: dict[str, str]) -> Job | None:
    list(_jobs(aged).select_for_update())  # before the recording, in the order that workers lock
    row, now = Recording.objects.filter(pk=aged.pk, deleted_at=None), timezone.now()
    if not row.update(resent_at=now):
        raise ConflictError("The recording has just been deleted; send the files again.")
    # It may have been restored while the files were being stored.
    if aged.aged_at and row.filter(aged_at=None).exists():
        Discard.objects.bulk_create(Discard(key=key) for key in keys.values())
        return None
    Discard.objects.bulk_create(Discard(key=file.key) for file in aged.files.filter(kept=True))
    for name, key in keys.items():
        aged.files.filter(name=name).update(
            key=key, kept=True, fault="", checked_at=now, mirror_checked_at=None, mirror_fault=""
        )
    _jobs(aged).delete()
    return job_queue.enqueue(aged, Job.Kind.RESTORE)


def begin(claim: job_queue.Claim, recording: Recording) -> bool:
    """Restore a recording from its lossless copy, or return True if its files must be compressed.

    `recording` gets the lossless codec, in memory.
    """
    codec = get_codec("lossless")
    recording.codec, recording.target, recording.lossless = codec.name, codec.default_target, True
    recording.options = dict(parse_options(codec.name, codec.options, None))
    copy = recording.lossless_copy
    if copy and not verification.check(copy):
        finish(claim, recording, copy)
        return False
    files = recording.files.all()  # A stream has none.
    if not (files and all(file.kept for file in files)):
        raise ConflictError(
            "Its lossless copy is missing or damaged. Send its files again, or mend the copy from "
            "a backup and then change the policy."
        )
    return True


@transaction.atomic
def finish(claim: job_queue.Claim, restored: Recording, blob: Blob) -> bool:
    """Swap in the verified lossless blob. Return False if that must wait, or the claim was lost."""
    owners = discards.lock_owners(restored.pk)
    if not claim.row().select_for_update().exists():
        return False
    row = Recording.objects.filter(pk=restored.pk)
    aged = row.select_for_update(no_key=True).get()
    if not discards.are_still_owners(owners, aged.pk):
        job_queue.postpone(claim, "An admin moved or merged recordings of its patient.", 0)
        return False
    assert aged.blob
    source = "lossless_copy" if blob.pk else "resent_files"
    spare = [each for each in (aged.blob, aged.lossless_copy) if each and each != blob]
    if not blob.pk:
        blob.save()
    discards.release_models(aged)
    row.update(
        **{name: getattr(restored, name) for name in ("codec", "target", "options")},
        lossless=True,
        blob=blob,
        aged_at=None,
        lossless_copy=None,
        lossless_copy_until=None,
    )
    for each in spare:
        discards.discard(each)
    # Without these rows, resent files can be removed, and the recording can be aged again.
    aged.jobs.filter(kind__in=(Job.Kind.AGE, Job.Kind.RESTORE)).delete()
    sizes = {"aged_bytes": aged.blob.n_bytes, "lossless_bytes": blob.n_bytes}
    audit_log.record(None, audit_log.Action.RESTORE_LOSSLESS, aged, source=source, **sizes)
    return True


def _jobs(recording: Recording) -> QuerySet[Job]:
    return recording.jobs.filter(kind=Job.Kind.RESTORE)
