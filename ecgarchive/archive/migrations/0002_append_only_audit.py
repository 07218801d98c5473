"""The database itself refuses to change or remove an audit event.

SQLite drops a table's triggers when a migration rebuilds it, so one that does must add them again.
"""

from django.apps.registry import Apps
from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor

_TABLE, _REFUSAL = "archive_auditevent", "'The audit log is append-only.'"
_ABORT = f"BEGIN SELECT RAISE(ABORT, {_REFUSAL}); END"

GUARD = {
    "sqlite": [
        f"CREATE TRIGGER audit_no_update BEFORE UPDATE ON {_TABLE} {_ABORT}",
        f"CREATE TRIGGER audit_no_delete BEFORE DELETE ON {_TABLE} {_ABORT}",
        # INSERT OR REPLACE removes a row without firing the trigger above.
        f"CREATE TRIGGER audit_no_replace BEFORE INSERT ON {_TABLE} "
        f"WHEN EXISTS (SELECT 1 FROM {_TABLE} WHERE id = NEW.id) {_ABORT}",
    ],
    "postgresql": [
        "CREATE FUNCTION audit_refuse() RETURNS trigger LANGUAGE plpgsql AS "
        f"$$ BEGIN RAISE integrity_constraint_violation USING MESSAGE = {_REFUSAL}; END $$",
        f"CREATE TRIGGER audit_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON {_TABLE} "
        "FOR EACH STATEMENT EXECUTE FUNCTION audit_refuse()",
    ],
}
UNGUARD = {
    "sqlite": [f"DROP TRIGGER audit_no_{verb}" for verb in ("update", "delete", "replace")],
    "postgresql": ["DROP FUNCTION audit_refuse() CASCADE"],
}


def _guard(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    for statement in GUARD[editor.connection.vendor]:
        editor.execute(statement, None)


def _unguard(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    for statement in UNGUARD[editor.connection.vendor]:
        editor.execute(statement, None)


class Migration(migrations.Migration):
    dependencies = [("archive", "0001_initial")]
    operations = [migrations.RunPython(_guard, _unguard)]
