"""Fill the new tables and columns from what version 0.1.0 stored.

No step holds more than a batch of recordings or audit events in memory. What needs a recording's
blob is left to the periodic tasks.
"""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module
from typing import Any

from django.apps.registry import Apps
from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.models import BooleanField, F, Q
from django.db.models.expressions import RawSQL

from ecgarchive.archive.db.canonical import sha256_after
from ecgarchive.archive.db.text import folded

_BATCH = 500
_ERASED = 2**63 - 1
_MIN_UNDO_DAYS = 7
_SAME_MOMENT = timedelta(seconds=5)
_IMPERSONAL = ("start", "duration", "leads", "format", "page", "page_size")
# Most events with a query are reads of segments, which the database passes over.
_ASKED_FOR_MORE = {
    "postgresql": f"(detail -> 'query') - ARRAY{list(_IMPERSONAL)} <> '{{}}'",
    "sqlite": f"EXISTS (SELECT 1 FROM json_each(detail, '$.query') WHERE key NOT IN {_IMPERSONAL})",
}
_MARK_READINGS = {
    # An UPDATE would leave a dead copy of each row, and mark all the savings as stale. The same
    # pass adds a column that no model has, which follows `archive.retrieval.fhir_index.status_of`.
    "postgresql": """ALTER TABLE archive_recording
        ALTER reading_status TYPE varchar(16) USING
            CASE WHEN findings ?| ARRAY['statements', 'measurements'] THEN 'unknown' ELSE '' END,
        ADD fhir_status text GENERATED ALWAYS AS (CASE
            WHEN status <> 'stored' THEN 'registered'
            WHEN fhir_index ? 'status' THEN fhir_index ->> 'status'
            WHEN reading_status = 'unconfirmed' THEN 'preliminary'
            WHEN reading_status <> 'confirmed' AND findings ? 'statements' THEN 'preliminary'
            ELSE 'final' END) STORED""",
    "sqlite": "UPDATE archive_recording SET reading_status = 'unknown' WHERE "
    "COALESCE(json_type(findings, '$.statements'), json_type(findings, '$.measurements')) NOTNULL",
}


def _mark_readings(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    """Mark the carts' readings as of unknown status, until their files are read again."""
    editor.execute(_MARK_READINGS[editor.connection.vendor], None)


def _unmark_readings(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        editor.execute("ALTER TABLE archive_recording DROP fhir_status")


def _replay_corrections(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    """Copy from the audit log what admins decided, so that an earlier merge can be undone."""
    events = apps.get_model("archive", "AuditEvent").objects
    patients = apps.get_model("archive", "Patient").objects
    recordings = apps.get_model("archive", "Recording").objects
    decisions = events.filter(action__in=("release", "move", "merge_patients", "correct_patient"))
    for event in decisions.order_by("pk").iterator():
        detail = event.detail
        if event.action in ("release", "move"):
            recordings.filter(pk=event.recording_id).update(is_confirmed=True, home=None)
        elif event.action == "correct_patient":
            before, after = (detail.get(side, {}).get("number") for side in ("before", "after"))
            if before != after:  # it may have swapped numbers with a chart merged into it
                swapped = patients.filter(merged_into__isnull=False, number_at_merge=before)
                site = {"site": event.site_id}
                swapped.filter(**site, merged_at__isnull=False).update(number_at_merge=after)
        elif str(event.patient_id) == detail["from_patient_id"]:
            duplicate = patients.get(pk=event.patient_id)
            duplicate.merged_via_id, duplicate.merged_at = detail["to_patient_id"], event.at
            duplicate.number_at_merge = duplicate.number
            duplicate.save()
            for at in range(0, len(detail["recordings"]), _BATCH):
                moved = recordings.filter(pk__in=detail["recordings"][at : at + _BATCH])
                moved.filter(home=None).update(home=duplicate)


def _keep_aged_originals(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    """Give the recordings that were aged the time in which ageing can now be undone."""
    for site in apps.get_model("archive", "Site").objects.all():
        until = F("aged_at") + timedelta(days=max(site.deletion_grace_days, _MIN_UNDO_DAYS))
        site.recordings.filter(lossless_copy_until__lt=until).update(lossless_copy_until=until)


def _note_erasures(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    """Note the recordings that were erased, so that no older database can bring them back."""
    editor.execute(
        "INSERT INTO archive_erasure "
        "(id, revision, pending, written_revision, mirrored_revision, entry_bytes) "
        "SELECT DISTINCT recording_id, %s, 1, 0, 0, 0 FROM archive_auditevent "
        "WHERE action = 'erase' AND recording_id IS NOT NULL",
        [_ERASED],
    )


@contextmanager
def _unguarded(editor: BaseDatabaseSchemaEditor) -> Iterator[None]:
    """Lift the append-only triggers. After a failure, the rollback brings them back."""
    if editor.connection.vendor == "postgresql":
        before = ["ALTER TABLE archive_auditevent DISABLE TRIGGER audit_append_only"]
        after = ["SET CONSTRAINTS ALL IMMEDIATE", before[0].replace("DISABLE", "ENABLE")]
    else:
        triggers = import_module("ecgarchive.archive.migrations.0002_append_only_audit")
        before, after = triggers.UNGUARD["sqlite"], triggers.GUARD["sqlite"]
    for statement in before:
        editor.execute(statement, None)
    yield
    for statement in after:
        editor.execute(statement, None)


def _batches(rows: Any) -> Iterator[list[Any]]:
    done = 0
    while batch := list(rows.filter(pk__gt=done).order_by("pk")[:_BATCH]):
        yield batch
        done = batch[-1].pk


def _split(event: Any) -> tuple[dict[str, Any], str]:
    """Take the personal values out of an event, and return them with its searched words."""
    detail = event.detail
    if event.action == "correct_patient":
        values = {side: detail[side] for side in ("before", "after") if side in detail}
        detail |= {side: {"number": each.get("number", "")} for side, each in values.items()}
        return values, ""
    query = detail["query"]
    words = {name: text for name, text in query.items() if name not in _IMPERSONAL and text != "…"}
    detail["query"] = query | dict.fromkeys(words, "…")
    return ({"query": query}, folded(" ".join(words.values()))) if words else ({}, "")


def _move_out(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    """Move searched words and corrected details to where an erasure can remove them."""
    events = apps.get_model("archive", "AuditEvent").objects
    personal = apps.get_model("archive", "PersonalDetail")
    asked = RawSQL(_ASKED_FOR_MORE[editor.connection.vendor], (), BooleanField())
    naming = events.filter(Q(action="correct_patient") | Q(asked)).only("action", "detail")
    with _unguarded(editor), editor.connection.cursor() as cursor:
        for batch in _batches(naming):
            rows, changes = [], []
            for event in batch:
                values, searched = _split(event)
                if values:
                    salt = secrets.token_hex(16)
                    changes.append((json.dumps(event.detail), sha256_after(salt, values), event.pk))
                    rows.append(personal(event=event, salt=salt, values=values, searched=searched))
            cursor.executemany(
                "UPDATE archive_auditevent SET detail = %s, personal_sha256 = %s WHERE id = %s",
                changes,
            )
            personal.objects.bulk_create(rows)


def _move_back(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    events = apps.get_model("archive", "AuditEvent").objects
    personal = apps.get_model("archive", "PersonalDetail").objects
    with _unguarded(editor):
        for batch in _batches(personal.select_related("event")):
            for row in batch:
                whole = row.event.detail | row.values
                events.filter(pk=row.pk).update(detail=whole, personal_sha256=None)
    personal.all().delete()


def _name_issuers(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    """Copy who issued each token and password from the events that recorded it.

    A token's issuer stays unknown unless the events of that moment agree on one.
    """
    events = apps.get_model("archive", "AuditEvent").objects.order_by("pk")
    issuing = events.filter(action__in=("add_user", "reset_password", "issue_token"))
    by_account: dict[str, list[tuple[str, Any, str]]] = {}
    for action, at, by, detail in issuing.values_list("action", "at", "user__username", "detail"):
        by_account.setdefault(detail["account"], []).append((action, at, by or "command line"))
    for user in apps.get_model("archive", "User").objects.all():
        history = by_account.get(user.username, [])
        if setters := [by for action, _, by in history if action != "issue_token"]:
            user.password_set_by = setters[-1]
            user.save(update_fields=["password_set_by"])
        for token in user.tokens.all():
            issuers = {
                by
                for action, at, by in history
                if action != "reset_password" and abs(at - token.created_at) < _SAME_MOMENT
            }
            if len(issuers) == 1:
                token.issued_by = issuers.pop()
                token.save(update_fields=["issued_by"])


class Migration(migrations.Migration):
    dependencies = [("archive", "0005_second_release")]
    operations = [
        # It comes first, because PostgreSQL alters no table whose references are still unchecked.
        migrations.RunPython(_mark_readings, _unmark_readings),
        migrations.RunPython(_replay_corrections, migrations.RunPython.noop),
        migrations.RunPython(_keep_aged_originals, migrations.RunPython.noop),
        migrations.RunPython(_note_erasures, migrations.RunPython.noop),
        migrations.RunPython(_move_out, _move_back),
        migrations.RunPython(_name_issuers, migrations.RunPython.noop),
    ]
