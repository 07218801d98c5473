"""Sum recordings' bytes, and on PostgreSQL keep running totals by day and by patient.

A total is never incremented, so it cannot drift. Triggers note which days and patients have
changed, in the transaction that changes them, and those are summed again before any is read.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any
from uuid import UUID

from django.db import connection, transaction
from django.db.models import (
    BigIntegerField,
    Case,
    Count,
    DateField,
    F,
    OuterRef,
    Q,
    QuerySet,
    Subquery,
    Sum,
    When,
)
from django.db.models.functions import Cast

from ecgarchive.archive.models import Blob, Recording, UploadedFile

Row = Sequence[Any]

# Connections are in UTC, and a cast spares SQLite the Python function behind TruncDate.
DAY = Cast("uploaded_at", DateField())

_FIGURES = ("recordings", "original_bytes", "blob_bytes", "model_bytes", "kept_upload_bytes")
_SUMS = ", ".join(f"sum({name})::bigint AS {name}" for name in _FIGURES)
_STORED = "blob_bytes + model_bytes + kept_upload_bytes"
_AT_SITES = "(%(site_ids)s::bigint[] IS NULL OR site_id = ANY(%(site_ids)s::bigint[]))"
_IN_WINDOW = f"""{_AT_SITES} AND (%(codec)s::text IS NULL OR codec = %(codec)s)
    AND day >= coalesce(%(first_day)s::date, '-infinity')
    AND day < coalesce(%(day_after)s::date, 'infinity')"""
# Of a patient's totals. It is exact unless the window has more than one of these three limits.
_NEAR_WINDOW = f"""{_AT_SITES} AND (%(codec)s::text IS NULL OR %(codec)s = ANY(codecs))
    AND last_day >= coalesce(%(first_day)s::date, '-infinity')
    AND first_day < coalesce(%(day_after)s::date, 'infinity')"""
_REFRESH_LOCK = int.from_bytes(b"sums")
_MOST_PATIENTS_APART = 30_000  # beyond this, summing all is quicker
_SAMPLED = 1000  # patients, of the largest overall, among which a window's largest are first sought
_ROWS_PER_LOOKUP = 8  # Looking up one patient takes as long as summing so many rows in a window.


@dataclass(frozen=True, kw_only=True)
class Window:
    """A filter on the running totals, which include deleted recordings. None means any value."""

    site_ids: Sequence[int] | None = None
    codec: str | None = None
    first_day: date | None = None
    day_after: date | None = None


def are_maintained() -> bool:
    return connection.vendor == "postgresql"


def summed(recordings: QuerySet[Recording], *keys: str) -> QuerySet[Any, Any]:
    """Group by `keys`, and return rows of the keys followed by the fields of a `savings.Tally`."""
    kept = UploadedFile.objects.filter(kept=True).order_by()
    own = kept.filter(recording=OuterRef("pk")).values("recording").annotate(total=Sum("n_bytes"))
    copy = Blob.objects.filter(pk=OuterRef("lossless_copy")).values("n_bytes")
    return (
        recordings.order_by()
        .values_list(*keys)
        .annotate(
            count=Count("pk"),
            uploaded=Sum("original_bytes"),
            blobs=Sum(F("blob__n_bytes") + F("entry_bytes") + F("analysis_bytes"), default=0)
            + _sum_where(Q(lossless_copy__gt=0), copy),
            models=Sum("model_bytes"),
            kept=_sum_where(Q(pk__in=kept.values("recording")), own.values("total")),
        )
    )


def _sum_where(rare: Q, value: QuerySet[Any, Any]) -> Sum:
    """Sum a subquery over the rows that meet `rare`, so that most rows skip the subquery."""
    return Sum(Case(When(rare, then=Subquery(value, BigIntegerField()))), default=0)


def by_site_codec_and_day(window: Window) -> list[Row]:
    """Return rows of site name, codec and day, of which two are None, followed by the figures."""
    return _read(
        f"""SELECT site.name, codec, day, {_SUMS}
        FROM savings_by_day JOIN archive_site site ON site.id = site_id
        WHERE {_IN_WINDOW} GROUP BY GROUPING SETS (site.name, codec, day)""",
        vars(window),
    )


def count_patients(window: Window) -> int:
    if sum(map(bool, (window.codec, window.first_day, window.day_after))) > 1:
        patients = (
            f"SELECT DISTINCT patient_id, site_id FROM savings_by_patient_day WHERE {_IN_WINDOW}"
        )
    else:
        patients = f"SELECT FROM savings_by_patient WHERE {_NEAR_WINDOW}"
    return _read(f"SELECT count(*) FROM ({patients}) total", vars(window))[0][0]


def by_patient(window: Window, offset: int, limit: int | None) -> list[Row]:
    """Return rows of site name, record number and patient id, followed by the figures."""
    order = f"{_STORED} DESC, site_id, patient_id"
    values = vars(window) | {"offset": offset, "limit": limit}
    refresh()
    if not (window.codec or window.first_day or window.day_after):
        patients = f"SELECT * FROM savings_by_patient WHERE {_AT_SITES}"
    elif limit and (least := _least_to_lead(window, offset + limit)):
        patients = _in_window(f"savings_by_patient WHERE {_STORED} >= {least} AND {_NEAR_WINDOW}")
    else:
        patients = f"""SELECT patient_id, site_id, {_SUMS} FROM savings_by_patient_day
            WHERE {_IN_WINDOW} GROUP BY patient_id, site_id"""
    return _fetch(
        f"""SELECT (SELECT name FROM archive_site WHERE id = page.site_id),
            (SELECT number FROM archive_patient WHERE id = page.patient_id),
            patient_id, {", ".join(_FIGURES)}
        FROM (SELECT * FROM ({patients}) total
            ORDER BY {order} OFFSET %(offset)s LIMIT %(limit)s) page
        ORDER BY {order}""",
        values,
    )


def _least_to_lead(window: Window, n_leading: int) -> int | None:
    """Find a size that so many patients reach in the window, or None if it is not worth using.

    A patient who has less than that in all cannot be among them, and need not be summed.
    """
    largest = f"""(SELECT * FROM savings_by_patient WHERE {_NEAR_WINDOW}
        ORDER BY {_STORED} DESC LIMIT {max(_SAMPLED, 2 * n_leading)}) largest"""
    [(n_rows,)] = _fetch(
        f"SELECT coalesce(sum(recordings), 0)::bigint FROM savings_by_day WHERE {_IN_WINDOW}",
        vars(window),
    )
    most = n_rows // _ROWS_PER_LOOKUP
    if most < max(_SAMPLED, 2 * n_leading):
        return None
    found = _fetch(
        f"""SELECT size FROM (SELECT {_STORED} AS size FROM ({_in_window(largest)}) total
            ORDER BY size DESC OFFSET {n_leading - 1} LIMIT 1) reached
        WHERE NOT EXISTS (SELECT FROM savings_by_patient WHERE {_STORED} >= size
            ORDER BY {_STORED} DESC OFFSET {most} LIMIT 1)""",
        vars(window),
    )
    return int(found[0][0]) if found else None


def _in_window(patients: str) -> str:
    """Sum what some patients have in the window, one by one. Each site's held recordings count."""
    days = f"FROM savings_by_patient_day WHERE {_IN_WINDOW}"
    return f"""SELECT own.* FROM (SELECT patient_id AS id FROM {patients}) chosen, LATERAL (
            SELECT id AS patient_id, site_id, {_SUMS} {days} AND patient_id = id GROUP BY site_id
        ) own
        UNION ALL SELECT NULL, site_id, {_SUMS} {days} AND patient_id IS NULL GROUP BY site_id"""


def refresh() -> None:
    """Sum again what has changed. A change that commits meanwhile leaves a note of its own."""
    if not are_maintained():
        return
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_REFRESH_LOCK])
        cursor.execute(
            """WITH taken AS (DELETE FROM savings_stale RETURNING *)
            SELECT array_agg(DISTINCT day), array_agg(DISTINCT patient_id) FROM (
                SELECT day, patient_id FROM taken WHERE day IS NOT NULL
                UNION SELECT (uploaded_at AT TIME ZONE 'UTC')::date, patient_id
                FROM archive_recording WHERE id = ANY(ARRAY(SELECT recording_id FROM taken))
            ) AS changed"""
        )
        days, patient_ids = cursor.fetchone()
        if days:
            _sum_patients([each for each in patient_ids if each], with_held=None in patient_ids)
            _sum_days(days)


def _sum_days(days: Collection[date]) -> None:
    """Sum the patients' totals, which are much narrower than the recordings' rows."""
    with connection.cursor() as cursor:
        for statement in (
            "DELETE FROM savings_by_day WHERE day = ANY(%(days)s)",
            f"""INSERT INTO savings_by_day SELECT day, site_id, codec, {_SUMS}
            FROM savings_by_patient_day WHERE day = ANY(%(days)s) GROUP BY day, site_id, codec""",
        ):
            cursor.execute(statement, {"days": list(days)})


def _sum_patients(patient_ids: Collection[UUID], with_held: bool) -> None:
    recordings, stale = Recording.objects.annotate(day=DAY), "TRUE"
    if len(patient_ids) <= _MOST_PATIENTS_APART:
        whose, stale = Q(patient__in=patient_ids), "patient_id = ANY(%(keys)s::uuid[])"
        if with_held:
            whose, stale = whose | Q(patient=None), f"{stale} OR patient_id IS NULL"
        recordings = recordings.filter(whose)
    rows = summed(recordings, "patient_id", "site_id", "codec", "day")
    (select, values), keys = rows.query.sql_with_params(), {"keys": list(patient_ids)}
    with connection.cursor() as cursor:
        cursor.execute(f"DELETE FROM savings_by_patient_day WHERE {stale}", keys)
        cursor.execute(f"INSERT INTO savings_by_patient_day {select}", values)
        cursor.execute(f"DELETE FROM savings_by_patient WHERE {stale}", keys)
        cursor.execute(
            f"""INSERT INTO savings_by_patient
            SELECT patient_id, site_id, {_SUMS}, array_agg(DISTINCT codec), min(day), max(day)
            FROM savings_by_patient_day WHERE {stale} GROUP BY patient_id, site_id""",
            keys,
        )


def _read(query: str, values: dict[str, Any]) -> list[Row]:
    refresh()
    return _fetch(query, values)


def _fetch(query: str, values: dict[str, Any]) -> list[Row]:
    with connection.cursor() as cursor:
        cursor.execute(query, values)
        return cursor.fetchall()
