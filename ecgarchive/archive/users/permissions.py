"""Decide what each role may do and which rows it may see. Every use case starts here."""

from collections.abc import Collection
from enum import Enum
from functools import lru_cache
from uuid import UUID

from django.db.models import Q, QuerySet
from django.db.models.functions import Coalesce

from ecgarchive.archive.db import read_tracker
from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.errors import ForbiddenError, NotFoundError
from ecgarchive.archive.models import AuditEvent, Patient, Recording, Role, Status, User

_ALONG = ("site", "patient", "blob", "lossless_copy")
_MOST_LISTED = 500


class Right(Enum):
    UPLOAD = "upload recordings or retry them"
    SEE_STATUS = "see recordings"
    SEE_PATIENTS = "see patients"
    READ_QUALITY = "read quality reports"
    READ_SAMPLES = "read samples"
    WRITE_READINGS = "write or confirm readings"
    OVERSEE = "see savings and the audit log"
    CORRECT = "correct patients or decide whose a recording is"
    MANAGE_USERS = "manage users"
    CONNECT = "manage peers and the outbox"
    KEEP = "set policy, verify, or delete recordings"


ROLES_WITH = {
    Right.UPLOAD: (Role.UPLOADER, Role.ADMIN),
    Right.SEE_STATUS: (Role.UPLOADER, Role.PHYSICIAN, Role.ADMIN),
    Right.SEE_PATIENTS: (Role.PHYSICIAN, Role.ADMIN),
    Right.READ_QUALITY: (Role.PHYSICIAN, Role.ADMIN),
    Right.READ_SAMPLES: (Role.PHYSICIAN,),
    Right.WRITE_READINGS: (Role.PHYSICIAN,),
    Right.OVERSEE: (Role.ADMIN,),
    Right.CORRECT: (Role.ADMIN,),
    Right.MANAGE_USERS: (Role.ADMIN,),
    Right.CONNECT: (Role.ADMIN,),
    Right.KEEP: (Role.ADMIN,),
}


def has(user: User, right: Right) -> bool:
    return user.role in ROLES_WITH[right]


def require(user: User, right: Right) -> None:
    if right is not Right.MANAGE_USERS:
        read_tracker.current().asked_for_patient_data = True
    if not has(user, right):
        raise ForbiddenError(
            f"The {user.role} role may not {right.value}; "
            f"that takes the {' or '.join(ROLES_WITH[right])} role."
        )


def recordings(user: User, right: Right = Right.SEE_STATUS) -> QuerySet[Recording]:
    require(user, right)
    visible = _visible_to(user.role, user.site_ids)
    return visible.filter(sent_by(user)) if user.role == Role.UPLOADER else visible


def _visible_to(role: str, site_ids: Collection[int]) -> QuerySet[Recording]:
    visible = Recording.objects.filter(site__in=site_ids, deleted_at=None)
    return visible.exclude(status=Status.HELD) if role == Role.PHYSICIAN else visible


def sent_by(user: User) -> Q:
    """Build a filter for the recordings that a user uploaded or sent again.

    Those sent again are usually few, and listing their ids lets the database use its indexes.
    """
    resent = user.resent.values_list("pk", flat=True)
    few = list(resent[: _MOST_LISTED + 1])
    return Q(uploader=user) | Q(pk__in=few if len(few) <= _MOST_LISTED else resent)


def recordings_with_deleted(user: User | None, right: Right = Right.OVERSEE) -> QuerySet[Recording]:
    """Return an admin's recordings, including deleted ones that are not erased yet.

    Those still take up space and can be undeleted. `user` is None for a command run on the
    archive's own machine.
    """
    if user is None:
        return Recording.objects.all()
    require(user, right)
    return Recording.objects.filter(site__in=user.site_ids)


def recording(user: User, recording_id: UUID, right: Right = Right.SEE_STATUS) -> Recording:
    require(user, right)
    if user.role == Role.UPLOADER or not user.site_ids:
        found = recordings(user, right).select_related(*_ALONG).filter(pk=recording_id).first()
    else:
        found = _lookup(user.role, frozenset(user.site_ids)).find(recording_id)
    if found is None:
        raise NotFoundError("You have no recording with this id.")
    return found


@lru_cache(maxsize=256)
def _lookup(role: str, site_ids: frozenset[int]) -> CachedQuery[Recording]:
    return CachedQuery(lambda: _visible_to(role, site_ids).select_related(*_ALONG))


def patients(user: User) -> QuerySet[Patient]:
    require(user, Right.SEE_PATIENTS)
    return Patient.objects.filter(site__in=user.site_ids, merged_into=None)


def patient(user: User, patient_id: UUID) -> Patient:
    """Return a chart. The id of a merged patient gives the chart that it was merged into."""
    named = Patient.objects.filter(pk=patient_id).annotate(chart=Coalesce("merged_into", "pk"))
    try:
        return patients(user).get(pk__in=named.values("chart"))
    except Patient.DoesNotExist:
        raise NotFoundError("You have no patient with this id.") from None


def audit_events(user: User) -> QuerySet[AuditEvent]:
    require(user, Right.OVERSEE)
    read_tracker.current().asked_for_audit_log = True
    return AuditEvent.objects.filter(site__in=user.site_ids)
