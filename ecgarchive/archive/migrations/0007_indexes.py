"""Index the columns of version 0.2.0, now that they are filled, and renew PostgreSQL's triggers."""

from django.apps.registry import Apps
from django.db import migrations, models
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.models.functions import Coalesce

from ecgarchive.archive.migrations._operations import Additions

_MARK_RECORDING = """
CREATE OR REPLACE FUNCTION savings_mark_recording() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    {}
    INSERT INTO savings_stale
    SELECT DISTINCT (at AT TIME ZONE 'UTC')::date, patient_id
    FROM (VALUES (OLD.uploaded_at, OLD.patient_id), (NEW.uploaded_at, NEW.patient_id))
        AS changed (at, patient_id)
    WHERE at IS NOT NULL;
    RETURN NULL;
END $$"""
# A live recording's growth changes none of the savings. A change to anything that they count gives
# the row a new revision, or needs a blob.
_UNLESS_GROWN = """IF NEW.duration_s > OLD.duration_s AND NEW.revision = OLD.revision
        AND NEW.blob_id IS NULL THEN RETURN NULL; END IF;"""


def _create(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        editor.execute(_MARK_RECORDING.format(_UNLESS_GROWN), None)


def _drop(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        editor.execute(_MARK_RECORDING.format(""), None)


class Migration(migrations.Migration):
    dependencies = [("archive", "0006_first_release_data")]
    operations = [
        Additions(
            migrations.AddIndex(
                "blob",
                models.Index(fields=["mirror_checked_at", "id"], name="blobs_by_mirror_check"),
            ),
            migrations.AddIndex(
                "blob",
                models.Index(
                    condition=models.Q(("mirror_fault", ""), _negated=True),
                    fields=["mirror_checked_at"],
                    name="faulty_mirrored_blobs",
                ),
            ),
            migrations.AddIndex(
                "patient",
                models.Index(
                    condition=models.Q(("pending__gt", 0)),
                    fields=["pending", "id"],
                    name="patient_pending",
                ),
            ),
            migrations.AddIndex(
                "patient",
                models.Index(
                    condition=models.Q(("mirrored_revision__lt", models.F("written_revision"))),
                    fields=["written_revision"],
                    name="patient_unmirrored",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("is_duplicate", True)), fields=["id"], name="duplicates"
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("is_reviewed", False)), fields=["id"], name="unreviewed"
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("doubt", ""), _negated=True),
                    fields=["site"],
                    name="in_doubt",
                ),
            ),
            migrations.AddIndex(
                "recording", models.Index(fields=["sop_uid"], name="recording_by_sop_uid")
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("has_supplement", False), ("needs_supplement", True)),
                    fields=["id"],
                    name="to_reread",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("order__isnull", False)), fields=["order"], name="ordered"
                ),
            ),
            migrations.AddIndex(
                "recording", models.Index(fields=["accession"], name="recording_by_accession")
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("is_indexed", False)), fields=["site"], name="unindexed"
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    models.OrderBy(models.F("is_critical"), descending=True),
                    models.OrderBy(Coalesce("recorded_at", "uploaded_at"), descending=True),
                    models.F("id"),
                    models.F("site"),
                    models.F("recorded_at"),
                    models.F("uploaded_at"),
                    condition=models.Q(
                        ("deleted_at", None),
                        ("is_duplicate", False),
                        models.Q(("status", "held"), _negated=True),
                        models.Q(("reading_status", "confirmed"), _negated=True),
                        models.Q(("format", "document"), _negated=True),
                        models.Q(("format", "stream"), _negated=True),
                    ),
                    name="worklist",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    models.F("site"),
                    models.F("location"),
                    models.OrderBy(models.F("is_critical"), descending=True),
                    models.OrderBy(Coalesce("recorded_at", "uploaded_at"), descending=True),
                    models.F("recorded_at"),
                    models.F("uploaded_at"),
                    condition=models.Q(
                        ("deleted_at", None),
                        ("is_duplicate", False),
                        models.Q(("status", "held"), _negated=True),
                        models.Q(("reading_status", "confirmed"), _negated=True),
                        models.Q(("format", "document"), _negated=True),
                        models.Q(("format", "stream"), _negated=True),
                    ),
                    name="worklist_by_location",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("dicom_revision", models.F("revision")), _negated=True),
                    fields=["site", "revision"],
                    name="to_offer",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("duration_s__gt", 180), ("scan__gte", 2)),
                    fields=["scan"],
                    name="to_scan",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("pending__gt", 0)),
                    fields=["pending", "id"],
                    name="recording_pending",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("mirrored_revision__lt", models.F("written_revision"))),
                    fields=["written_revision"],
                    name="recording_unmirrored",
                ),
            ),
            migrations.AddIndex(
                "site",
                models.Index(
                    condition=models.Q(("pending__gt", 0)),
                    fields=["pending", "id"],
                    name="site_pending",
                ),
            ),
            migrations.AddIndex(
                "site",
                models.Index(
                    condition=models.Q(("mirrored_revision__lt", models.F("written_revision"))),
                    fields=["written_revision"],
                    name="site_unmirrored",
                ),
            ),
        ),
        migrations.RunPython(_create, _drop),
    ]
