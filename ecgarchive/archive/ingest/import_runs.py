"""Keep track of imports, so that one can be undone as a whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from uuid import UUID

from django.db import transaction
from django.db.models import Count, Q, QuerySet
from django.utils import timezone

from ecgarchive.archive.errors import ConflictError, NotFoundError
from ecgarchive.archive.models import ImportRun, Recording, Site
from ecgarchive.archive.patients import charts
from ecgarchive.archive.retention import deletion, undone_imports


@dataclass(frozen=True)
class Undone:
    """What became of one recording. `reason` is empty if it was deleted."""

    recording_id: UUID
    reason: str = ""


def begin(site: Site, request_key: str) -> ImportRun:
    """Start an import, or go on with an interrupted one of the same folder and options."""
    unfinished = ImportRun.objects.filter(site=site, request_key=request_key, finished_at=None)
    return unfinished.first() or ImportRun.objects.create(site=site, request_key=request_key)


def finish(run: ImportRun) -> None:
    ImportRun.objects.filter(pk=run.pk).update(finished_at=timezone.now())


def undoable() -> QuerySet[ImportRun]:
    """List the imports that still have recordings, each with its `n_recordings`."""
    n_recordings = Count("recordings", filter=Q(recordings__deleted_at=None))
    runs = ImportRun.objects.annotate(n_recordings=n_recordings).filter(n_recordings__gt=0)
    return runs.select_related("site").order_by("pk")


def undo(run_id: int) -> Iterator[Undone]:
    """Delete what an import added, under the site's rules for deletion. It can be run again."""
    if not (0 < run_id < 2**63 and ImportRun.objects.filter(pk=run_id).exists()):
        raise NotFoundError("There is no such import; `ecgarchive undo-import` lists them.")
    added = Recording.objects.filter(import_run=run_id, deleted_at=None).order_by("-uploaded_at")
    for recording_id in list(added.values_list("pk", flat=True)):
        try:
            yield Undone(recording_id, _undo_one(recording_id, run_id))
        except ConflictError as error:
            yield Undone(recording_id, str(error))


@transaction.atomic
def _undo_one(recording_id: UUID, run_id: int) -> str:
    recording = Recording.objects.get(pk=recording_id)
    if reason := undone_imports.reason_to_keep(recording):
        return reason
    if recording.patient_id:
        charts.lock_remaining(recording.patient_id)
    recording = deletion.delete(None, recording_id, undone_imports.REASON.format(run_id))
    if recording.deleted_at is None:
        return "Its deletion waits for an admin's approval."
    # Now, not at erasure, or a wrong name would have the corrected import's files held.
    charts.withdraw_details(None, recording)
    return ""
