"""On PostgreSQL, the tables and triggers behind `archive.totals`.

They have no models, so a backup leaves them out; restoring its rows fires the triggers.
"""

from django.apps.registry import Apps
from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor

_CREATE = """
CREATE TABLE savings_stale (day date, patient_id uuid, recording_id uuid);
CREATE TABLE savings_by_day (
    day date NOT NULL, site_id bigint NOT NULL, codec text NOT NULL,
    recordings bigint, original_bytes bigint, blob_bytes bigint, model_bytes bigint,
    kept_upload_bytes bigint, PRIMARY KEY (day, site_id, codec));
CREATE TABLE savings_by_patient (
    patient_id uuid, site_id bigint NOT NULL,
    recordings bigint, original_bytes bigint, blob_bytes bigint, model_bytes bigint,
    kept_upload_bytes bigint);
CREATE TABLE savings_by_patient_day (
    patient_id uuid, site_id bigint NOT NULL, codec text NOT NULL, day date NOT NULL,
    recordings bigint, original_bytes bigint, blob_bytes bigint, model_bytes bigint,
    kept_upload_bytes bigint);
CREATE INDEX ON savings_by_patient_day (patient_id);
CREATE INDEX ON savings_by_patient (patient_id);
CREATE INDEX ON savings_by_patient ((blob_bytes + model_bytes + kept_upload_bytes) DESC);

CREATE FUNCTION savings_mark_recording() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO savings_stale
    SELECT DISTINCT (at AT TIME ZONE 'UTC')::date, patient_id
    FROM (VALUES (OLD.uploaded_at, OLD.patient_id), (NEW.uploaded_at, NEW.patient_id))
        AS changed (at, patient_id)
    WHERE at IS NOT NULL;
    RETURN NULL;
END $$;
CREATE TRIGGER savings_mark AFTER INSERT OR UPDATE OR DELETE ON archive_recording
    FOR EACH ROW EXECUTE FUNCTION savings_mark_recording();

CREATE FUNCTION savings_mark_file() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO savings_stale (recording_id)
    SELECT id FROM (VALUES (OLD.recording_id, OLD.kept), (NEW.recording_id, NEW.kept))
        AS changed (id, kept)
    WHERE kept;
    RETURN NULL;
END $$;
CREATE TRIGGER savings_mark AFTER INSERT OR UPDATE OF kept, n_bytes, recording_id OR DELETE
    ON archive_uploadedfile FOR EACH ROW EXECUTE FUNCTION savings_mark_file();

CREATE FUNCTION savings_empty() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    DELETE FROM savings_by_day;
    DELETE FROM savings_by_patient;
    DELETE FROM savings_by_patient_day;
    RETURN NULL;
END $$;
CREATE TRIGGER savings_empty AFTER TRUNCATE ON archive_recording
    FOR EACH STATEMENT EXECUTE FUNCTION savings_empty();

INSERT INTO savings_stale
SELECT (uploaded_at AT TIME ZONE 'UTC')::date, patient_id FROM archive_recording;
"""
_DROP = """
DROP FUNCTION savings_mark_recording, savings_mark_file, savings_empty CASCADE;
DROP TABLE savings_stale, savings_by_day, savings_by_patient, savings_by_patient_day;
"""


def _create(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        editor.execute(_CREATE, None)


def _drop(apps: Apps, editor: BaseDatabaseSchemaEditor) -> None:
    if editor.connection.vendor == "postgresql":
        editor.execute(_DROP, None)


class Migration(migrations.Migration):
    dependencies = [("archive", "0002_append_only_audit")]
    operations = [migrations.RunPython(_create, _drop)]
