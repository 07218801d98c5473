"""Writing the audit log."""

from ecgarchive.archive.models import AuditEvent, Patient, Recording, User

Action = AuditEvent.Action


def record(user: User | None, action: Action, recording: Recording, **detail: object) -> None:
    """No user means a command run on the archive's own machine."""
    AuditEvent.objects.create(
        user=user,
        action=action,
        site_id=recording.site_id,
        patient_id=recording.patient_id,
        recording_id=recording.pk,
        detail=detail,
    )


def record_on_patient(user: User, action: Action, patient: Patient, **detail: object) -> None:
    AuditEvent.objects.create(
        user=user, action=action, site_id=patient.site_id, patient_id=patient.pk, detail=detail
    )
