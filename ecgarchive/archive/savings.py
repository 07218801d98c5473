"""Uploaded bytes against stored bytes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from django.db.models import Count, QuerySet, Sum

from ecgarchive.archive.models import Recording, Status, UploadedFile


@dataclass(frozen=True)
class Tally:
    recordings: int
    original_bytes: int
    stored_bytes: int

    @property
    def saved_bytes(self) -> int:
        return self.original_bytes - self.stored_bytes

    @property
    def ratio_to_uploaded(self) -> float | None:
        return self.original_bytes / self.stored_bytes if self.stored_bytes else None

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.recordings + other.recordings,
            self.original_bytes + other.original_bytes,
            self.stored_bytes + other.stored_bytes,
        )


@dataclass(frozen=True)
class Savings(Tally):
    """Tallies cover stored recordings; `kept_upload_bytes` is uploads not dropped yet.

    `model_bytes` is the part of `stored_bytes` that is patient models, each counted once.
    """

    by_site: Mapping[str, Tally]
    by_codec: Mapping[str, Tally]
    model_bytes: int
    kept_upload_bytes: int


_NOTHING = Tally(0, 0, 0)


def tally(recordings: QuerySet[Recording]) -> Savings:
    groups = (
        recordings.filter(status=Status.STORED)
        .order_by()
        .values_list("site__name", "codec")
        .annotate(Count("pk"), Sum("original_bytes"), Sum("blob__n_bytes"), Sum("model_bytes"))
    )
    by_site: dict[str, Tally] = {}
    by_codec: dict[str, Tally] = {}
    model_bytes = 0
    for site, codec, count, original_bytes, of_blobs, of_models in groups:
        group = Tally(count, original_bytes, of_blobs + of_models)
        model_bytes += of_models
        by_site[site] = by_site.get(site, _NOTHING) + group
        by_codec[codec] = by_codec.get(codec, _NOTHING) + group
    kept = UploadedFile.objects.filter(kept=True, recording__in=recordings)
    return Savings(
        **asdict(sum(by_site.values(), _NOTHING)),
        by_site=by_site,
        by_codec=by_codec,
        model_bytes=model_bytes,
        kept_upload_bytes=kept.aggregate(n_bytes=Sum("n_bytes", default=0))["n_bytes"],
    )
