"""Uploaded bytes against stored bytes. Each function is one query, so its figures agree."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from datetime import date
from enum import StrEnum
from typing import Any

from django.db.models import (
    BigIntegerField,
    Count,
    DateField,
    F,
    OuterRef,
    QuerySet,
    Subquery,
    Sum,
)
from django.db.models.functions import Cast

from ecgarchive.archive.models import Recording, UploadedFile


@dataclass(frozen=True)
class Tally:
    """Accepted uploads of any status, and all that the blob store holds for them."""

    recordings: int = 0
    original_bytes: int = 0
    blob_bytes: int = 0
    model_bytes: int = 0  # each patient model once
    kept_upload_bytes: int = 0

    @property
    def stored_bytes(self) -> int:
        return self.blob_bytes + self.model_bytes + self.kept_upload_bytes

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
            self.blob_bytes + other.blob_bytes,
            self.model_bytes + other.model_bytes,
            self.kept_upload_bytes + other.kept_upload_bytes,
        )


@dataclass(frozen=True, kw_only=True)
class Savings(Tally):
    """`by_day` is by the day of upload in UTC. Keys are in order."""

    by_site: Mapping[str, Tally]
    by_codec: Mapping[str, Tally]
    by_day: Mapping[date, Tally]


class By(StrEnum):
    SITE = "site"
    CODEC = "codec"
    DAY = "day"
    MONTH = "month"
    PATIENT = "patient"


@dataclass(frozen=True)
class Line:
    """`group` says what is tallied, in one or more columns."""

    group: Mapping[str, Any]
    tally: Tally


PATIENT_COLUMNS = ("site", "patient", "patient_id")


def tally(recordings: QuerySet[Recording]) -> Savings:
    # Connections are in UTC, and a cast spares SQLite the Python function behind TruncDate.
    dated = recordings.annotate(day=Cast("uploaded_at", DateField()))
    groups = [(row[:3], Tally(*row[3:])) for row in _summed(dated, "site__name", "codec", "day")]
    by_site, by_codec, by_day = (
        _merged((keys[column], group) for keys, group in groups) for column in range(3)
    )
    total = sum(by_site.values(), Tally())
    return Savings(**asdict(total), by_site=by_site, by_codec=by_codec, by_day=by_day)


def by_patient(recordings: QuerySet[Recording], limit: int | None = None) -> list[Line]:
    """Most stored bytes first. Each site's held recordings make a line with no patient."""
    rows = _summed(recordings, "site__name", "patient__number", "patient_id")
    largest = rows.order_by(-(F("blobs") + F("models") + F("kept")), "site__name", "patient_id")
    return [
        Line(dict(zip(PATIENT_COLUMNS, row[:3], strict=True)), Tally(*row[3:]))
        for row in largest[:limit]
    ]


def breakdown(recordings: QuerySet[Recording], by: By) -> list[Line]:
    """Lines that add up to the total."""
    if by == By.PATIENT:
        return by_patient(recordings)
    found = tally(recordings)
    days = found.by_day.items()
    groups = {
        By.SITE: found.by_site.items(),
        By.CODEC: found.by_codec.items(),
        By.DAY: ((day.isoformat(), group) for day, group in days),
        By.MONTH: ((f"{day:%Y-%m}", group) for day, group in days),
    }[by]
    return [Line({by.value: key}, group) for key, group in _merged(groups).items()]


def _summed(recordings: QuerySet[Recording], *keys: str) -> QuerySet[Any, Any]:
    """Rows of the keys, then the fields of a Tally."""
    kept = UploadedFile.objects.filter(recording=OuterRef("pk"), kept=True).order_by()
    kept_bytes = kept.values("recording").annotate(total=Sum("n_bytes")).values("total")
    return (
        recordings.order_by()
        .values_list(*keys)
        .annotate(
            count=Count("pk"),
            uploaded=Sum("original_bytes"),
            blobs=Sum("blob__n_bytes", default=0),
            models=Sum("model_bytes"),
            kept=Sum(Subquery(kept_bytes, BigIntegerField()), default=0),
        )
    )


def _merged(groups: Iterable[tuple[Any, Tally]]) -> dict[Any, Tally]:
    totals: dict[Any, Tally] = defaultdict(Tally)
    for key, group in groups:
        totals[key] += group
    return dict(sorted(totals.items()))
