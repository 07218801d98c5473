"""Who may do what, and to which rows. Every use case starts here."""

from enum import Enum
from uuid import UUID

from django.db.models import QuerySet

from ecgarchive.archive.errors import ForbiddenError, NotFoundError
from ecgarchive.archive.models import AuditEvent, Patient, Recording, Role, Status, User


class Right(Enum):
    UPLOAD = "upload recordings or retry them"
    SEE_STATUS = "see recordings"
    SEE_PATIENTS = "see patients"
    READ_QUALITY = "read quality reports"
    READ_SAMPLES = "read samples"
    OVERSEE = "see savings and the audit log"


ROLES_WITH = {
    Right.UPLOAD: (Role.UPLOADER, Role.ADMIN),
    Right.SEE_STATUS: (Role.UPLOADER, Role.PHYSICIAN, Role.ADMIN),
    Right.SEE_PATIENTS: (Role.PHYSICIAN, Role.ADMIN),
    Right.READ_QUALITY: (Role.PHYSICIAN, Role.ADMIN),
    Right.READ_SAMPLES: (Role.PHYSICIAN,),
    Right.OVERSEE: (Role.ADMIN,),
}


def require(user: User, right: Right) -> None:
    if user.role not in ROLES_WITH[right]:
        raise ForbiddenError(
            f"The {user.role} role may not {right.value}; "
            f"that takes the {' or '.join(ROLES_WITH[right])} role."
        )


def recordings(user: User, right: Right = Right.SEE_STATUS) -> QuerySet[Recording]:
    require(user, right)
    visible = Recording.objects.filter(patient__site__users=user)
    if user.role == Role.UPLOADER:
        return visible.filter(uploaders=user)
    if user.role == Role.PHYSICIAN:
        return visible.exclude(status=Status.HELD)
    return visible


def recording(user: User, recording_id: UUID, right: Right = Right.SEE_STATUS) -> Recording:
    try:
        return recordings(user, right).select_related("patient__site", "blob").get(pk=recording_id)
    except Recording.DoesNotExist:
        raise NotFoundError("You have no recording with this id.") from None


def patients(user: User) -> QuerySet[Patient]:
    require(user, Right.SEE_PATIENTS)
    return Patient.objects.filter(site__users=user)


def patient(user: User, patient_id: UUID) -> Patient:
    try:
        return patients(user).get(pk=patient_id)
    except Patient.DoesNotExist:
        raise NotFoundError("You have no patient with this id.") from None


def audit_events(user: User) -> QuerySet[AuditEvent]:
    require(user, Right.OVERSEE)
    return AuditEvent.objects.filter(site__users=user)
