"""List a recording once, where a correction has brought the same upload into a chart twice.

The second stays stored and readable under its own id. It is listed again if the first one leaves.
One with a physician's reading, dismissals or kept strips is always listed.
"""

from itertools import groupby
from typing import Any
from uuid import UUID

from django.db.models import Exists, OuterRef, QuerySet

from ecgarchive.archive.models import Recording, Role, Status, User
from ecgarchive.archive.users import permissions


def refresh(*patient_ids: UUID | None) -> None:
    """Mark the duplicates in these charts, after recordings have entered or left them."""
    rows = Recording.objects.filter(patient__in=[each for each in patient_ids if each])
    # As plain values, so that none counts as read.
    found = rows.order_by("patient", "fingerprint", "uploaded_at", "pk").values_list(
        *("patient", "fingerprint", "pk", "deleted_at", "status", "lossless"),
        *("reading_version", "has_decisions", "is_duplicate"),
        named=True,
    )
    hidden: set[UUID] = set()
    for _, same in groupby(found, lambda row: (row.patient, row.fingerprint)):
        ranked = sorted((row for row in same if row.deleted_at is None), key=_rank)
        hidden |= {row.pk for row in ranked[1:] if not is_worked_on(row)}
    marked = {row.pk for row in found if row.is_duplicate}
    Recording.objects.filter(pk__in=hidden - marked).update(is_duplicate=True)
    Recording.objects.filter(pk__in=marked - hidden).update(is_duplicate=False)


def outdated_charts() -> set[UUID]:
    """Find the charts that hide a stored recording behind a twin whose job failed or is late."""
    twins = Recording.objects.filter(
        site=OuterRef("site"), fingerprint=OuterRef("fingerprint"), patient=OuterRef("patient")
    )
    unreadable = twins.filter(is_duplicate=False, deleted_at=None).exclude(status=Status.STORED)
    hidden = Recording.objects.filter(Exists(unreadable), is_duplicate=True, status=Status.STORED)
    return {each for each in hidden.values_list("patient", flat=True) if each}


def _rank(row: Any) -> tuple[bool, ...]:
    """The best is one that is stored, then one that has not aged, was worked on, or is older."""
    is_failed, is_stored = row.status == Status.FAILED, row.status == Status.STORED
    return is_failed, not is_stored, not row.lossless, not is_worked_on(row)


def is_worked_on(row: Any) -> bool:
    """Tell whether a recording may have readings, dismissals or strips, which no file holds."""
    return bool(row.reading_version or row.has_decisions)


def listed_for(user: User) -> QuerySet[Recording]:
    """Return the recordings of a user's lists. An uploader still sees each of their uploads."""
    visible = permissions.recordings(user)
    return visible if user.role == Role.UPLOADER else without_duplicates(visible)


def without_duplicates(recordings: QuerySet[Recording]) -> QuerySet[Recording]:
    return recordings.filter(is_duplicate=False)
