"""Writing the audit log."""

from ecgarchive.archive.models import AuditEvent, Recording, User

Action = AuditEvent.Action


def record(user: User, action: Action, recording: Recording, **detail: object) -> None:
    AuditEvent.objects.create(
        user=user,
        action=action,
        site_id=recording.patient.site_id,
        patient_id=recording.patient_id,
        recording_id=recording.pk,
        detail=detail,
    )
