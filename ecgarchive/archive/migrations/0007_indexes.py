"""Index the columns of version 0.2.0, now that they are filled.

PostgreSQL also gets indexes that no model can describe, and changes to the running totals.
"""

import logging

from django.apps.registry import Apps
from django.db import DatabaseError, migrations, models, transaction
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.models.functions import Coalesce

from ecgarchive.archive.migrations._operations import Additions

log = logging.getLogger(__name__)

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
# The columns that `archive.statistics.totals` reads. A change to any other marks nothing.
_SUMMED = (
    *("uploaded_at", "patient_id", "site_id", "codec", "original_bytes", "blob_id"),
    *("lossless_copy_id", "model_bytes", "entry_bytes", "analysis_bytes"),
)
_OLD, _NEW = (", ".join(f"{row}.{column}" for column in _SUMMED) for row in ("OLD", "NEW"))
_UNLESS_SAME = f"IF ({_OLD}) IS NOT DISTINCT FROM ({_NEW}) THEN RETURN NULL; END IF;"

# `recording_count` has every column that a list filters by, so that it is counted and paged from
# this index alone. `recording_kinds` does without times and ids, so that its entries repeat and it
# is much smaller.
_CREATE = """
DROP INDEX recording_count, recording_by_patient;
CREATE INDEX recording_kinds ON archive_recording (site_id, is_duplicate, status, codec, format,
    fhir_status, uploader_id) WHERE deleted_at IS NULL;
CREATE INDEX recording_by_patient ON archive_recording (patient_id, uploaded_at)
    INCLUDE (id, recorded_at, site_id, is_duplicate, deleted_at, status, format);
CREATE INDEX recording_count ON archive_recording (uploaded_at DESC, id, recorded_at, site_id,
    is_duplicate, status, codec, format, fhir_status, uploader_id) WHERE deleted_at IS NULL;
CREATE INDEX recording_by_term ON archive_recording
    USING gin (string_to_array(translate(fhir_index ->> 'terms', '<>', '||'), '|', ''))
    WITH (gin_pending_list_limit = 256) WHERE fhir_index ? 'terms';
CREATE INDEX patient_by_name ON archive_patient (substring(search_text, length(number) + 2), id);
CREATE INDEX patient_by_given_name ON archive_patient (substring(
    substring(search_text, length(number) + 2),
    strpos(substring(search_text, length(number) + 2), '^') + 1), id);

CREATE INDEX savings_of_day ON savings_by_patient_day (day) INCLUDE (patient_id, site_id,
    recordings, original_bytes, blob_bytes, model_bytes, kept_upload_bytes, codec);
TRUNCATE savings_by_patient;
ALTER TABLE savings_by_patient ADD codecs text[], ADD first_day date, ADD last_day date;
INSERT INTO savings_by_patient
SELECT patient_id, site_id, sum(recordings), sum(original_bytes), sum(blob_bytes),
    sum(model_bytes), sum(kept_upload_bytes), array_agg(DISTINCT codec), min(day), max(day)
FROM savings_by_patient_day GROUP BY patient_id, site_id;
"""
_DROP = """
DROP INDEX recording_count, recording_kinds, recording_by_patient, recording_by_term,
    patient_by_name, patient_by_given_name, savings_of_day;
CREATE INDEX recording_by_patient ON archive_recording (patient_id, uploaded_at);
DROP INDEX IF EXISTS patient_by_part;
CREATE INDEX recording_count ON archive_recording (site_id, status, uploader_id, id)
    WHERE deleted_at IS NULL;
ALTER TABLE savings_by_patient DROP codecs, DROP first_day, DROP last_day;
"""
# Counting from an index is quick only where a vacuum has been since the last change. By default
# that waits until a fifth of a table has changed.
_COUNTED = ("archive_recording", "archive_patient", "archive_auditevent", "savings_by_patient_day")
_THRESHOLDS = ("autovacuum_vacuum_scale_factor", "autovacuum_vacuum_insert_scale_factor")
_BY_PART = """
CREATE EXTENSION IF NOT EXISTS pg_trgm;
CREATE INDEX patient_by_part ON archive_patient USING gin (search_text gin_trgm_ops)
    WITH (gin_pending_list_limit = 256);
"""


def _create(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor != "postgresql":
        return
    editor.execute(_MARK_RECORDING.format(_UNLESS_SAME), None)
    editor.execute(_CREATE, None)
    try:
        with transaction.atomic():
            editor.execute(_BY_PART, None)
    except DatabaseError as error:
        log.warning("Searches for patients will be slower without pg_trgm: %s", error)
    often = ", ".join(f"{name} = 0.02" for name in _THRESHOLDS)
    for table in _COUNTED:
        editor.execute(f"ALTER TABLE {table} SET ({often})")
    if apps.get_model("archive", "Recording").objects.exists():
        editor.execute(f"ANALYZE {', '.join(_COUNTED)}")  # The new columns have no statistics yet.


def _drop(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        editor.execute(_MARK_RECORDING.format(""), None)
        editor.execute(_DROP, None)
        for table in _COUNTED:
            editor.execute(f"ALTER TABLE {table} RESET ({', '.join(_THRESHOLDS)})")


class Migration(migrations.Migration):
    dependencies = [("archive", "0006_first_release_data")]
    operations = [
        Additions(
            migrations.AddIndex(
                "auditevent",
                models.Index(
                    condition=models.Q(
                        ("action__in", ("view", "upload", "read_segment", "read_summary")),
                        _negated=True,
                    ),
                    fields=["action", "at"],
                    name="audit_by_action",
                ),
            ),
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
                "blob",
                models.Index(
                    condition=models.Q(("repaired_at__isnull", False)),
                    fields=["repaired_at"],
                    name="repaired_blobs",
                ),
            ),
            migrations.AddIndex(
                "patient", models.Index(fields=["number_key", "site"], name="patient_by_number_key")
            ),
            migrations.AddIndex(
                "patient",
                models.Index(
                    condition=models.Q(("birth_date__isnull", False)),
                    fields=["birth_date", "name_key", "site"],
                    name="patient_by_birth",
                ),
            ),
            migrations.AddIndex(
                "patient",
                models.Index(
                    condition=models.Q(("distinct_from", []), _negated=True),
                    fields=["site"],
                    name="marked_distinct",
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
                "recording",
                models.Index(
                    condition=models.Q(("home__isnull", False)), fields=["home"], name="merged_in"
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("import_run__isnull", False)),
                    fields=["import_run"],
                    name="imported",
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("legal_hold", True)), fields=["site"], name="on_hold"
                ),
            ),
            migrations.AddIndex(
                "recording",
                models.Index(
                    condition=models.Q(("lossless", True), ("status", "stored")),
                    fields=["site", "uploaded_at"],
                    name="to_age",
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
