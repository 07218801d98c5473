"""List patients in the order of their latest uploads, and each patient's recordings."""

from dataclasses import dataclass
from functools import cached_property
from uuid import UUID

from django.db.models import Count, Exists, F, Max, OuterRef, Q, QuerySet

from ecgarchive.archive.db.paging import FEW, AnyOf
from ecgarchive.archive.models import Patient, Recording, User
from ecgarchive.archive.models.recordings import TAKEN_AT
from ecgarchive.archive.patients import repeats


def newest_first(user: User, patient: Patient) -> QuerySet[Recording]:
    """Sort recordings newest first, using the upload time of those that state no start time."""
    own = repeats.listed_for(user).filter(patient=patient).select_related("patient", "site")
    return own.order_by(TAKEN_AT.desc(), "-uploaded_at")


@dataclass(frozen=True)
class LatestFirst:
    """Patients for a paginator. Each has `n_recordings`, `last_recorded` and `last_upload`.

    It reads back from the newest recordings, because a sort would have to visit them all.
    """

    patients: QuerySet[Patient]

    @cached_property
    def _count(self) -> int:
        return self.patients.count()

    def count(self) -> int:
        return self._count

    def __getitem__(self, page: slice) -> list[Patient]:
        ids, shown = (
            self._ids(page.start or 0, page.stop),
            Q(recordings__deleted_at=None, recordings__is_duplicate=False),
        )
        rows = (
            self.patients.filter(pk__in=ids)
            .select_related("site")
            .annotate(
                n_recordings=Count("recordings", filter=shown),
                last_recorded=Max("recordings__recorded_at", filter=shown),
                last_upload=Max("recordings__uploaded_at", filter=shown),
            )
        )
        return sorted(rows, key=lambda patient: ids.index(patient.pk))

    def _ids(self, start: int, stop: int) -> list[UUID]:
        shown, at = Recording.objects.filter(deleted_at=None), OuterRef("uploaded_at")
        later = shown.filter(
            Q(uploaded_at__gt=at) | Q(pk__gt=OuterRef("pk")),
            patient=OuterRef("patient"),
            uploaded_at__gte=at,
        )
        keys = self.patients.values("pk")
        whose = AnyOf(F("patient"), keys) if self._count <= FEW else Q(patient__in=keys)
        latest = shown.filter(~Exists(later), whose)
        ids = list(
            latest.order_by("-uploaded_at", "pk").values_list("patient", flat=True)[start:stop]
        )
        if len(ids) < stop - start:
            n_before = start + len(ids) if ids else latest.count()
            without = self.patients.filter(~Exists(shown.filter(patient=OuterRef("pk"))))
            rest = without.order_by("pk").values_list("pk", flat=True)
            ids += rest[max(0, start - n_before) : max(0, stop - n_before)]
        return ids
