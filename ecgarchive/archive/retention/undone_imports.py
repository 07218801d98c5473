"""Finish the undoing of an import whose deletions waited for a second admin."""

from collections.abc import Collection
from uuid import UUID

from django.db.models import QuerySet

from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.models import ApprovalRequest, AuditEvent, Recording
from ecgarchive.archive.patients import charts, repeats

REASON = "Import {} was undone."
"""The reason that such a deletion gives, by which its request is recognised."""


def reason_to_keep(recording: Recording) -> str:
    """Say why undoing its import must leave a recording, or nothing if it may go."""
    if recording.import_run_id is None:
        return "It has since been sent again or refiled."
    if recording.is_confirmed:
        return "An admin has since decided whose it is."
    events = AuditEvent.objects.filter(recording_id=recording.pk)
    if events.filter(action=AuditEvent.Action.COMMIT_STORAGE).exists():
        return "A DICOM peer has since been told that it may delete its own copy."
    return "A physician has since worked on it." if repeats.is_worked_on(recording) else ""


def lock_charts_for(request_ids: Collection[UUID]) -> None:
    """Lock the charts that `finish` may change. Charts are always locked before their site."""
    waiting = _undo_requests().filter(pk__in=request_ids, recording__patient__isnull=False)
    for patient_id in sorted(set(waiting.values_list("recording__patient", flat=True))):
        charts.lock_remaining(patient_id)


def finish(request: ApprovalRequest) -> None:
    """Take a recording's details off its chart, if this approved request is part of an undo."""
    if not (request.recording and _undo_requests().filter(pk=request.pk).exists()):
        return
    if reason := reason_to_keep(request.recording):
        raise ConflictError(
            f"Recording {request.recording_id} cannot go with its import. {reason} Withdraw the "
            "request, and delete the recording by itself if it should go."
        )
    charts.withdraw_details(None, request.recording)


def _undo_requests() -> QuerySet[ApprovalRequest]:
    return ApprovalRequest.objects.filter(reason__regex=f"^{REASON.format('[0-9]+')}$")
