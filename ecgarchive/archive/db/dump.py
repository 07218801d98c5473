"""Dump and load every table's rows as plain values, the same on SQLite and PostgreSQL.

Django's own serialisers cut times to milliseconds, and load one row at a time.
"""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

from django.apps import apps
from django.core.management.color import no_style
from django.db import connection, connections, models, transaction
from django.db.migrations.recorder import MigrationRecorder

Table = type[models.Model]

_DJANGO_APPS = ("auth", "contenttypes", "sessions")
_TEMPORARY = (
    *("Lease", "Orphan", "Discard", "LoginAttempt", "ResumableUpload", "UploadPart"),
    "AuditSeal",  # made again from the events, and checked against the backup's heads
    "AuditTally",
    "MirrorRemoval",
    "StoreMark",  # a restored archive has a store of its own
)
_BATCH = 500


def backed_up_tables() -> list[Table]:
    """List the tables to back up. A new table is included unless it is named above."""
    return [
        table
        for table in apps.get_models(include_auto_created=True)
        if table._meta.app_label not in _DJANGO_APPS
        and table.__name__ not in _TEMPORARY
        and not table._meta.proxy
    ]


def schema() -> dict[str, Any]:
    applied = MigrationRecorder(connection).applied_migrations()
    return {
        "migrations": sorted(name for app, name in applied if app == "archive"),
        "columns": {t._meta.db_table: [f.column for f in _fields(t)] for t in backed_up_tables()},
    }


@contextmanager
def snapshot() -> Iterator[None]:
    """Make all reads in the block see the same moment, without blocking any writer."""
    if connection.vendor == "postgresql":
        with transaction.atomic(durable=True), connection.cursor() as cursor:
            cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            yield
        return
    with connection.cursor() as cursor:
        cursor.execute("BEGIN DEFERRED")  # Django's own transaction would take the write lock.
        try:
            yield
        finally:
            cursor.execute("ROLLBACK")


def rows_of(table: Table) -> Iterator[list[Any]]:
    rows = table._base_manager.order_by("pk").values_list(*(f.attname for f in _fields(table)))
    for row in rows.iterator(_BATCH):
        yield [_plain(value) for value in row]


def load(table: Table, rows: Iterable[Mapping[str, Any]]) -> None:
    """Insert rows, given by column. Call this in a transaction, which checks references last."""
    database = connections["default"]
    fields, quote = _fields(table), database.ops.quote_name
    columns = ", ".join(quote(str(field.column)) for field in fields)
    marks = ", ".join(["%s"] * len(fields))
    insert = f"INSERT INTO {quote(table._meta.db_table)} ({columns}) VALUES ({marks})"
    prepared = (
        [
            None if value is None else field.get_db_prep_save(field.to_python(value), database)
            for field, value in ((field, row[field.column]) for field in fields)
        ]
        for row in rows
    )
    with database.cursor() as cursor:
        while batch := list(islice(prepared, _BATCH)):
            cursor.executemany(insert, batch)


def reset_sequences(tables: list[Table]) -> None:
    with connection.cursor() as cursor:
        for statement in connection.ops.sequence_reset_sql(no_style(), tables):
            cursor.execute(statement)


def _fields(table: Table) -> list[Any]:
    return [field for field in table._meta.concrete_fields if not field.generated]


def _plain(value: object) -> object:
    if value is None or isinstance(value, str | int | float | list | dict):
        return value
    return b64encode(value).decode() if isinstance(value, bytes | memoryview) else str(value)
