"""Keep the job queue in the database. A broker message only tells a worker to look at a job.

A worker claims a job's row by a conditional UPDATE and keeps a lease on it. Everything that it
later writes is conditional on its claim, so a worker that was presumed dead can change nothing.
"""

import logging
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from django.conf import settings
from django.db import Error, transaction
from django.db.models import F, QuerySet
from django.utils import timezone

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.exchange import changes
from ecgarchive.archive.jobs import routing
from ecgarchive.archive.jobs.heartbeat import renewing
from ecgarchive.archive.models import Blob, Job, Recording, Status, User
from ecgarchive.archive.users import permissions
from ecgarchive.service.logs import describe

log = logging.getLogger(__name__)

Notify = Callable[[int], bool]
"""Tells the workers of a job by its id. It never raises; False means that the broker is down."""

_RECOVERY_BATCH = 200
_SUSPECT_AFTER_ATTEMPTS = 2


@dataclass(frozen=True)
class Claim:
    job_id: int
    recording_id: uuid.UUID
    token: uuid.UUID
    attempt: int
    # Set when the worker could not reach the database, so an expired lease is not the job's fault.
    cut_off: threading.Event = field(default_factory=threading.Event, compare=False)

    def row(self) -> QuerySet[Job]:
        """Return a query for the job's row, which is empty once the claim is lost."""
        return Job.objects.filter(pk=self.job_id, state=Job.State.RUNNING, claim=self.token)


def enqueue(recording: Recording, kind: Job.Kind = Job.Kind.COMPRESS) -> Job:
    return Job.objects.create(recording=recording, kind=kind, due_at=_lease_end())


@transaction.atomic
def claim(job_id: int) -> Claim | None:
    """Claim a waiting job.

    Return None if it is finished, another worker has it, or it must wait.
    """
    job = Job.objects.filter(pk=job_id, state=Job.State.WAITING).first()
    if job is None or (job.attempts >= _SUSPECT_AFTER_ATTEMPTS and _a_suspect_is_running()):
        return None
    as_read = Job.objects.filter(pk=job_id, state=Job.State.WAITING, attempts=job.attempts)
    job.claim, job.attempts = uuid.uuid4(), job.attempts + 1
    if not as_read.update(
        state=Job.State.RUNNING, claim=job.claim, attempts=job.attempts, due_at=_lease_end()
    ):
        return None
    _unless_stored(job.recording_id).update(status=Status.COMPRESSING)
    return _claim_on(job)


def _a_suspect_is_running() -> bool:
    """Tell whether a job that was interrupted twice is running again.

    Such jobs run one at a time, so that a file that crashes a machine cannot make another fail.
    """
    unfinished = Job.objects.filter(state__in=Job.UNFINISHED)
    suspects = unfinished.filter(attempts__gte=_SUSPECT_AFTER_ATTEMPTS)
    return any(
        job.state == Job.State.RUNNING and job.attempts > _SUSPECT_AFTER_ATTEMPTS
        for job in suspects.select_for_update().order_by("pk")
    )


def heartbeat(claim: Claim) -> AbstractContextManager[None]:
    """Keep renewing the lease for as long as the block runs."""
    pause_s = settings.JOB_LEASE_S / 4

    def renew() -> float:
        try:
            claim.row().update(due_at=_lease_end())
        except Error as error:
            log.warning("Job %s could not renew its lease (%s).", claim.job_id, describe(error))
            claim.cut_off.set()
            # Retry soon, so as to renew before a recovery pass runs once the database is back.
            return settings.JOB_LEASE_S / 30
        return pause_s

    return renewing(pause_s, renew)


@transaction.atomic(savepoint=False)
def finish(claim: Claim, blob: Blob, **columns: object) -> bool:
    """Give the recording its verified blob, and `columns`. Return False if the claim was lost."""
    if not claim.row().update(state=Job.State.DONE, claim=None):
        return False
    blob.save()
    Recording.objects.filter(pk=claim.recording_id).update(
        status=Status.STORED, blob=blob, error="", stored_at=timezone.now(), **columns
    )
    changes.announce_stored(claim.recording_id)
    return True


def fail(claim: Claim, reason: str) -> None:
    """End a job that would fail the same way again."""
    _release(claim.row(), claim, Job.State.FAILED, reason, timezone.now())


def try_later(claim: Claim, reason: str) -> None:
    """Put a job back, with a pause that doubles, until its attempts run out."""
    pause = timedelta(seconds=settings.JOB_LEASE_S * 2 ** min(claim.attempt - 1, 6))
    _put_back(claim.row(), claim, reason, timezone.now() + pause)


@transaction.atomic
def postpone(claim: Claim, reason: str, pause_s: float) -> None:
    """Put a job back without counting the attempt, whose failure was not the job's fault.

    Meanwhile a recovery pass may have presumed the worker dead, and may even have failed the job.
    """
    due_at = timezone.now() + timedelta(seconds=pause_s)
    job = Job.objects.select_for_update().filter(pk=claim.job_id, attempts__gt=0).first()
    if job is None or job.state == Job.State.DONE:
        return
    row = Job.objects.filter(pk=job.pk)
    row.update(attempts=F("attempts") - 1)
    was_failed = (
        job.state == Job.State.FAILED
        and not Job.objects.filter(recording=claim.recording_id, pk__gt=job.pk).exists()
    )
    if was_failed or job.claim == claim.token:
        _release(row, claim, Job.State.WAITING, reason, due_at)


def retry(user: User, recording_id: uuid.UUID, notify: Notify) -> Recording:
    """Queue a failed recording again, with a fresh set of attempts."""
    recording = permissions.recording(user, recording_id, permissions.Right.UPLOAD)
    requeue(user, recording, notify)
    return recording


def requeue(user: User | None, recording: Recording, notify: Notify) -> None:
    with transaction.atomic():
        failed = Recording.objects.filter(pk=recording.pk, status=Status.FAILED, deleted_at=None)
        if not failed.update(status=Status.QUEUED, error=""):
            raise ConflictError(
                f"The recording is {recording.status}; only a failed one can be retried."
            )
        job = enqueue(recording)
        audit_log.record(user, audit_log.Action.RETRY, recording)
    recording.status = Status.QUEUED
    notify(job.pk)


def recover(notify: Notify) -> None:
    """Take back jobs whose lease has expired, and resend broker messages that may be lost."""
    now = timezone.now()
    for job in Job.objects.filter(state=Job.State.RUNNING, due_at__lt=now)[:_RECOVERY_BATCH]:
        claim = _claim_on(job)
        log.warning("The worker on job %s fell silent in attempt %s.", job.pk, job.attempts)
        reason = "The worker stopped before it finished, perhaps for want of memory."
        _put_back(claim.row().filter(due_at__lt=now), claim, reason, now)
    # Resend only for the head of each queue: further back, messages are slow rather than lost.
    waiting = Job.objects.filter(state=Job.State.WAITING).order_by("pk")
    head = [
        job
        for queue in routing.Queue
        for job in waiting.filter(routing.in_queue(queue))[:_RECOVERY_BATCH]
    ]
    for job in [job for job in head if job.due_at <= now]:
        if not notify(job.pk):
            break
        Job.objects.filter(pk=job.pk, state=Job.State.WAITING).update(due_at=_lease_end())


def _put_back(row: QuerySet[Job], claim: Claim, reason: str, due_at: datetime) -> None:
    if claim.attempt < settings.JOB_MAX_ATTEMPTS:
        _release(row, claim, Job.State.WAITING, reason, due_at)
    else:
        _release(row, claim, Job.State.FAILED, f"{reason} Tried {claim.attempt} times.", due_at)


@transaction.atomic
def _release(
    row: QuerySet[Job], claim: Claim, state: Job.State, reason: str, due_at: datetime
) -> None:
    if row.update(state=state, claim=None, due_at=due_at, error=reason):
        status = Status.FAILED if state == Job.State.FAILED else Status.QUEUED
        _unless_stored(claim.recording_id).update(status=status, error=reason)


def _unless_stored(recording_id: uuid.UUID) -> QuerySet[Recording]:
    """Select the recording unless it is stored.

    A recording that is being aged stays `stored` and readable, whatever happens to the job.
    """
    return Recording.objects.filter(pk=recording_id).exclude(status=Status.STORED)


def _claim_on(job: Job) -> Claim:
    assert job.claim is not None
    return Claim(job.pk, job.recording_id, job.claim, job.attempts)


def _lease_end() -> datetime:
    return timezone.now() + timedelta(seconds=settings.JOB_LEASE_S)
