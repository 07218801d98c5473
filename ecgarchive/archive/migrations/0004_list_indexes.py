"""On PostgreSQL, indexes that count and order the lists without reading their wide rows."""

from django.apps.registry import Apps
from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor

_INDEXES = {
    "recording_count": (
        "archive_recording (site_id, status, uploader_id, id) WHERE deleted_at IS NULL"
    ),
    "recording_latest": "archive_recording (recorded_at DESC NULLS LAST, id)",
    "audit_latest": "archive_auditevent (at, id)",
}


def _create(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        for name, definition in _INDEXES.items():
            editor.execute(f"CREATE INDEX {name} ON {definition}")


def _drop(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        editor.execute(f"DROP INDEX {', '.join(_INDEXES)}")


class Migration(migrations.Migration):
    dependencies = [("archive", "0003_savings_totals")]
    operations = [migrations.RunPython(_create, _drop)]
