"""Place legal holds, delete and erase recordings, and remove expired lossless copies."""

import logging
from datetime import timedelta
from uuid import UUID

from django.db import IntegrityError, transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from ecgarchive.archive.audit import audit_log, heads, personal_details
from ecgarchive.archive.db.text import storable
from ecgarchive.archive.errors import ConflictError, NotFoundError
from ecgarchive.archive.exchange import changes
from ecgarchive.archive.integrity import verification
from ecgarchive.archive.jobs import leases
from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import (
    ApprovalRequest,
    Blob,
    Discard,
    ImportedRecording,
    Job,
    Recording,
    Site,
    Status,
    StreamDay,
    User,
)
from ecgarchive.archive.patients import beds, charts, orders, repeats, review
from ecgarchive.archive.retention import approval_requests, discards
from ecgarchive.archive.retention.policy import Policy
from ecgarchive.archive.retrieval import results
from ecgarchive.archive.storage.blob_store import blob_store
from ecgarchive.archive.users import permissions

log = logging.getLogger(__name__)

READS_END_WITHIN = timedelta(days=1)
"""A lossless copy stays in the store this long after it last served a new read."""

MAX_REASON = 500

_BATCH = 200


def managed_recordings(user: User | None) -> QuerySet[Recording]:
    return permissions.recordings_with_deleted(user, permissions.Right.KEEP)


def deleted(user: User | None) -> QuerySet[Recording]:
    """List the deleted recordings that can still be undeleted, the soonest to be erased first."""
    return _listed(managed_recordings(user).filter(erase_at__isnull=False)).order_by(
        "erase_at", "pk"
    )


def on_hold(user: User | None) -> QuerySet[Recording]:
    return _listed(managed_recordings(user).filter(legal_hold=True)).order_by("-uploaded_at", "pk")


@transaction.atomic
def set_legal_hold(
    user: User | None, recording_id: UUID, is_on: bool, reason: str = ""
) -> Recording:
    """Place or lift a legal hold. A hold on a deleted recording stops its erasure."""
    recording = _locked(user, recording_id)
    if recording.legal_hold != is_on:
        recording.legal_hold = is_on
        # The copy has served reads until now, and those need time to finish.
        if not is_on and recording.lossless_copy_until:
            recording.lossless_copy_until = max(recording.lossless_copy_until, timezone.now())
        recording.save(update_fields=["legal_hold", "lossless_copy_until"])
        action = audit_log.Action.PLACE_LEGAL_HOLD if is_on else audit_log.Action.LIFT_LEGAL_HOLD
        audit_log.record(user, action, recording, reason=_plain(reason))
    return recording


@transaction.atomic
def delete(user: User | None, recording_id: UUID, reason: str = "") -> Recording:
    """Hide a recording now, and have it erased when its site's policy allows.

    If the site requires approval, this only asks for it. The recording that is returned then has
    no `deleted_at`, and its `deletion_request` waits for a second admin.
    """
    _lock_site_of(recording_id)
    recording = _locked(user, recording_id)
    if recording.deleted_at:
        return recording
    refuse_undeletable(recording)
    if recording.site.require_approval:
        approval_requests.ask_to_delete(user, recording, _plain(reason) or "")
    else:
        _hide(user, recording, reason)
    return recording


def delete_approved(approver: User, recording_id: UUID, reason: str) -> None:
    """Carry out an approved deletion, in a transaction that has locked the site."""
    recording = _locked(approver, recording_id)
    refuse_undeletable(recording)
    _hide(approver, recording, reason)


def refuse_undeletable(recording: Recording) -> None:
    if recording.legal_hold:
        raise ConflictError("The recording is under a legal hold; lift that first.")
    if recording.status in (Status.QUEUED, Status.COMPRESSING):
        raise ConflictError(f"The recording is {recording.status}; delete it once that is over.")


def _hide(user: User | None, recording: Recording, reason: str) -> None:
    policy = Policy.of(recording.site)
    recording.deleted_at = timezone.now()
    recording.erase_at = policy.kept_until(recording, policy.deletion_grace_days)
    recording.save(update_fields=["deleted_at", "erase_at"])
    changes.announce(recording, changes.Kind.DELETED)
    ApprovalRequest.objects.filter(recording=recording).delete()
    repeats.refresh(recording.patient_id)
    # Otherwise an import would go on saying that the archive has these files.
    ImportedRecording.objects.filter(recording=recording).delete()
    erase_at = recording.erase_at.isoformat(timespec="seconds")
    audit_log.record(
        user, audit_log.Action.DELETE, recording, reason=_plain(reason), erase_at=erase_at
    )


def undelete(user: User | None, recording_id: UUID) -> Recording:
    try:
        with transaction.atomic():
            charts.restore_details(user, recording_id)
            recording = _locked(user, recording_id)
            if recording.deleted_at is None:
                raise ConflictError("The recording is not deleted.")
            recording.deleted_at = recording.erase_at = None
            recording.save(update_fields=["deleted_at", "erase_at"])
            changes.announce(recording, changes.Kind.RESTORED)
            audit_log.record(user, audit_log.Action.UNDELETE, recording)
            repeats.refresh(recording.patient_id)
            review.request(Recording.objects.filter(pk=recording.pk))
            return recording
    except IntegrityError as error:
        raise ConflictError(
            "The same files have been uploaded again since. Use that recording, or delete it first."
        ) from error


def erase_due() -> None:
    for recording_id in list(
        _erasable().order_by("erase_at").values_list("pk", flat=True)[:_BATCH]
    ):
        _erase(recording_id)


def drop_expired_copies() -> None:
    """Remove expired lossless copies, but only if the lossy blob and its models check as intact."""
    expired = Recording.objects.filter(
        lossless_copy_until__lt=timezone.now() - READS_END_WITHIN, legal_hold=False
    ).exclude(jobs__kind=Job.Kind.RESTORE)
    faulty = Blob.objects.exclude(fault="")
    intact = expired.exclude(blob__in=faulty).exclude(patient_models__blob__in=faulty)
    for recording in list(intact.select_related("lossless_copy")[:_BATCH]):
        assert recording.lossless_copy
        if writing.has_newer_entry(recording):
            continue
        faults = verification.check_recording(None, recording.pk)
        if any(found.part != verification.Part.LOSSLESS_COPY for found in faults):
            continue
        with transaction.atomic():
            _lock_site_of(recording.pk)
            if expired.filter(pk=recording.pk).update(lossless_copy=None, lossless_copy_until=None):
                discards.discard(recording.lossless_copy)
                audit_log.record(None, audit_log.Action.DROP_LOSSLESS_COPY, recording)


def remove_discards() -> None:
    at_work = Job.objects.filter(state=Job.State.RUNNING, recording__patient__isnull=False)
    busy = Q(patient_id__isnull=False, patient_id__in=at_work.values("recording__patient"))
    due = list(Discard.objects.exclude(busy).order_by("pk")[: 10 * _BATCH])
    if due and heads.store_is_ahead():
        log.error("No object is removed: the store is ahead of the database. Run rebuild.")
        return
    # The ledger goes first, so that no entry ever refers to an object that is gone.
    if due and not leases.backup_is_running() and writing.write_overdue(older_than_s=0):
        for discard in due:
            blob_store().delete(discard.key)
            discard.delete()


def _plain(reason: str) -> str | None:
    return storable(reason[:MAX_REASON]).strip() or None


def _listed(recordings: QuerySet[Recording]) -> QuerySet[Recording]:
    joined = recordings.select_related("site", "patient", "blob", "lossless_copy")
    return joined.prefetch_related("files")


def _lock_site_of(recording_id: UUID) -> None:
    """Wait for any change of the site's policy, and keep out the next one until the commit."""
    site = Recording.objects.filter(pk=recording_id).values("site")
    list(Site.objects.select_for_update(no_key=True).filter(pk__in=site))


def _locked(user: User | None, recording_id: UUID) -> Recording:
    rows = managed_recordings(user).select_for_update(no_key=True, of=("self",))
    if recording := rows.filter(pk=recording_id).first():
        return recording
    raise NotFoundError("You have no recording with this id.")


def _erasable() -> QuerySet[Recording]:
    due = Recording.objects.filter(erase_at__lte=timezone.now(), legal_hold=False)
    return due.exclude(jobs__state__in=Job.UNFINISHED)


@transaction.atomic
def _erase(recording_id: UUID) -> None:
    owners = discards.lock_owners(recording_id)
    _lock_site_of(recording_id)
    recording = _erasable().select_for_update().filter(pk=recording_id).first()
    if recording is None or not discards.are_still_owners(owners, recording_id):
        return
    if writing.has_newer_entry(recording):
        log.error("Recording %s is not erased: the store is ahead of the database.", recording_id)
        return
    charts.withdraw_details(None, recording)
    remove(recording)


def remove(recording: Recording, keeps_chart: bool = False) -> None:
    """Remove a recording's rows, and list its objects as discards, inside a transaction.

    With `keeps_chart`, the chart's details, orders and beds stay as they are.
    """
    writing.note_erasure(recording.pk)
    results.keep_withdrawals(recording)
    if not keeps_chart:
        orders.erase_with(recording)
    chart = recording.patient
    if chart is None or not chart.recordings.exclude(pk=recording.pk).exists():
        personal_details.forget_with(recording, keeps_chart)
        if chart and not keeps_chart:
            beds.erase(chart)
            orders.erase_closed(chart)
    discards.release_models(recording)
    Discard.objects.bulk_create(Discard(key=file.key) for file in recording.files.filter(kept=True))
    blobs = [blob for blob in (recording.blob, recording.lossless_copy) if blob]
    # The lock keeps a worker from adding a part meanwhile.
    is_streamed = StreamDay.objects.select_for_update().filter(pk=recording.pk).first()
    parts = list(Blob.objects.filter(stream_part__day=recording.pk)) if is_streamed else []
    audit_log.record(None, audit_log.Action.ERASE, recording)
    recording.delete()
    discards.discard_all(parts)
    for blob in blobs:
        discards.discard(blob)
