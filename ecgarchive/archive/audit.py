"""Writing the audit log."""

from collections.abc import Iterable

from ecgarchive.archive.models import AuditEvent, Patient, Recording, User

Action = AuditEvent.Action


def record(user: User | None, action: Action, recording: Recording, **detail: object) -> None:
    """No user means a command run on the archive's own machine."""
    record_each(user, action, [recording], **detail)


def record_each(
    user: User | None, action: Action, recordings: Iterable[Recording], **detail: object
) -> None:
    AuditEvent.objects.bulk_create(
        AuditEvent(
            user=user,
            action=action,
            site_id=recording.site_id,
            patient_id=recording.patient_id,
            recording_id=recording.pk,
            detail=detail,
        )
        for recording in recordings
    )


def record_on_patient(user: User, action: Action, patient: Patient, **detail: object) -> None:
    AuditEvent.objects.create(
        user=user, action=action, site_id=patient.site_id, patient_id=patient.pk, detail=detail
    )
