"""Add many tables, columns and indexes in one step of a migration.

Django builds every model anew after each operation, which costs each new archive seconds. On SQLite
it also copies a table for each column that it adds, which costs a large archive hours.
"""

from collections.abc import Iterator
from typing import Any

from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.operations.base import Operation
from django.db.migrations.state import ProjectState


class Additions(Operation):
    """Stands for `CreateModel`, `AddField`, `AddIndex`, and `AlterField` of choices alone.

    The operations only describe the models. The database gets what the models have gained.
    """

    def __init__(self, *operations: Operation) -> None:
        self.operations = operations

    def state_forwards(self, app_label: str, state: ProjectState) -> None:
        vars(state).pop("apps", None)  # The models are built when they are next needed.
        for operation in self.operations:
            operation.state_forwards(app_label, state)

    def database_forwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        for earlier, later in _pairs(app_label, from_state, to_state):
            if earlier is None:
                schema_editor.create_model(later)
                continue
            fields, indexes = _gains(earlier, later)
            if _needs_copy(schema_editor, fields):
                for field in fields:
                    _add_bare_column(schema_editor, field)
                _copy_table(schema_editor, later)
                continue
            for field in fields:
                schema_editor.add_field(later, field)
            for index in indexes:
                schema_editor.add_index(later, index)

    def database_backwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        for earlier, later in _pairs(app_label, to_state, from_state):
            if earlier is None:
                schema_editor.delete_model(later)
                continue
            fields, indexes = _gains(earlier, later)
            if _needs_copy(schema_editor, fields):
                _copy_table(schema_editor, earlier)
                continue
            for index in indexes:
                schema_editor.remove_index(later, index)
            for field in fields:
                schema_editor.remove_field(later, field)


def _pairs(app: str, earlier: ProjectState, later: ProjectState) -> Iterator[tuple[Any, Any]]:
    """Yield each model as it was, or None, and as it becomes. The new ones come first."""
    known = {model.__name__: model for model in earlier.apps.get_app_config(app).get_models()}
    models = later.apps.get_app_config(app).get_models()
    for model in sorted(models, key=lambda model: model.__name__ in known):
        yield known.get(model.__name__), model


def _gains(earlier: Any, later: Any) -> tuple[list[Any], list[Any]]:
    names = {field.name for field in earlier._meta.local_fields}
    return (
        [field for field in later._meta.local_fields if field.name not in names],
        [index for index in later._meta.indexes if index not in earlier._meta.indexes],
    )


def _needs_copy(editor: BaseDatabaseSchemaEditor, fields: list[Any]) -> bool:
    return editor.connection.vendor == "sqlite" and not all(field.null for field in fields)


def _add_bare_column(editor: BaseDatabaseSchemaEditor, field: Any) -> None:
    """Add a column with its default and no constraint, for which SQLite touches no row."""
    table, column = map(editor.quote_name, (field.model._meta.db_table, field.column))
    default = editor.quote_value(editor.effective_default(field))
    editor.execute(f"ALTER TABLE {table} ADD COLUMN {column} DEFAULT {default}", None)


def _copy_table(editor: Any, model: Any) -> None:
    """Copy the rows into a table with the model's columns, constraints and indexes.

    This drops the table's triggers. On SQLite only the audit log has any.
    """
    editor._remake_table(model)
