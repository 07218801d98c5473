"""Fills a database with the rows of a made-up archive of ten years. Its recordings have no blobs.

`fill_first_release` writes what version 0.1.0 would have left, on PostgreSQL or SQLite. After the
migration, `fill_second_release` adds what the periodic tasks and further use would, on PostgreSQL.
In the SQL, `n` is the number of the recording or of the patient.

`python -m benchmarks large_archive` times the migration on SQLite; `load` does on PostgreSQL.
"""

import hashlib
import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from uuid import UUID

import psycopg

from ecgarchive.formats import interpretation
from tests.deployment import Deployment

N_RECORDINGS, N_PATIENTS, N_DAYS = 1_000_000, 300_000, 3650

_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
_CHANNELS = [
    {"label": lead, "sampling_rate": 500.0, "unit": "mV", "n_samples": 5000, "lossy": ""}
    for lead in _LEADS
]
_MEASUREMENTS = [
    interpretation.measurement(name, value, interpretation.MEASUREMENT_UNITS[name])
    for name, value in (("heart_rate", 72), ("pr_interval", 160), ("qtc_interval", 421))
]
_STATEMENTS = ["Sinus rhythm", "Left axis deviation", "Borderline ECG"]
_FINDINGS = {"statements": _STATEMENTS, "measurements": _MEASUREMENTS}
_SYLLABLES = "barbelcordandelfargarhalkinlanlormarmonnerpelransontervalwin"

# A tenth of the recordings belong to a hundredth of the patients.
_PATIENT = f"1 + (n - n / 10) * 7919 % {N_PATIENTS}"
_PATIENT = f"(CASE WHEN n % 10 = 0 THEN 1 + n / 10 % {N_PATIENTS // 100} ELSE {_PATIENT} END)"
_IS_FAILED, _IS_HELD, _IS_DELETED = "n % 1009 = 0", "n % 5003 = 1", "n % 2003 = 2"
_IS_STORED = f"NOT ({_IS_FAILED} OR {_IS_HELD})"
_IS_HOLTER = "n % 101 = 0"
_AGE_S = f"(({N_RECORDINGS} - n) * {N_DAYS * 86_400} / {N_RECORDINGS})"
# The first release's running totals, as far as the migration reads them.
_TOTALS = """INSERT INTO savings_by_patient_day
    SELECT patient_id, site_id, codec, uploaded_at::date, 1, original_bytes, 0, 0, 0
    FROM archive_recording"""


def id_of(kind: str, number: int) -> UUID:
    return UUID(hashlib.md5(f"{kind}{number}".encode()).hexdigest())


def _either(condition: str, value: object, otherwise: object = "NULL") -> str:
    return f"CASE WHEN {condition} THEN {value} ELSE {otherwise} END"


def _of(number: str, expression: str) -> str:
    return re.sub(r"\bn\b", f"({number})", expression)


def _id_of(table: str, column: str, name: str) -> str:
    return f"(SELECT id FROM archive_{table} WHERE {column} = '{name}')"


def _site_of(patient: str) -> str:
    north, south, west = (_id_of("site", "name", name) for name in ("north", "south", "west"))
    return _either(f"{patient} % 10 < 6", north, _either(f"{patient} % 10 < 9", south, west))


def _syllable(number: str, case: str = "lower") -> str:
    place = f"CAST(1 + 3 * ({number} % {len(_SYLLABLES) // 3}) AS int)"
    return f"{case}(substr('{_SYLLABLES}', {place}, 3))"


def _name(case: str) -> str:
    """Of 8,000 family names, one is that of every fiftieth patient."""
    family = _either("n % 50 = 7", 0, "n * 31 % 8009")
    parts = [_syllable(f"({family}) / {each}", case) for each in (1, 20, 400)]
    given = [_syllable(f"n / {each}", case) for each in (7, 143)]
    return " || ".join([*parts, "'^'", *given, f"{case}('a')"])


class _Filler:
    def __init__(self, database: Any) -> None:
        self.database, self.is_sqlite = database, isinstance(database, sqlite3.Connection)
        self.now_s = int(time.time())
        if self.is_sqlite:
            database.create_function("md5", 1, lambda text: hashlib.md5(text.encode()).hexdigest())
            database.executescript("PRAGMA synchronous=OFF; PRAGMA cache_size=-1000000")
        else:
            database.execute("SET maintenance_work_mem = '512MB'; SET work_mem = '256MB'")
            database.execute("SET jit = off")

    def uuid(self, kind: str, number: str = "n") -> str:
        return f"md5('{kind}' || {number})" + ("" if self.is_sqlite else "::uuid")

    def ago(self, seconds: object) -> str:
        at = f"{self.now_s} - {seconds}"
        return f"datetime({at}, 'unixepoch')" if self.is_sqlite else f"to_timestamp({at})"

    def json(self, text: str) -> str:
        return text if self.is_sqlite else f"({text})::jsonb"

    def constant(self, value: object) -> str:
        return self.json(f"'{json.dumps(value)}'")

    def insert(self, table: str, count: int, where: str = "TRUE", **values: object) -> None:
        numbers = (
            f"WITH RECURSIVE up(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM up WHERE n < {count}) "
            "SELECT n FROM up"
            if self.is_sqlite
            else f"SELECT generate_series(1, {count}::bigint) AS n"
        )
        columns = ", ".join(f'"{name}"' for name in values)
        self.database.execute(
            f"INSERT INTO archive_{table} ({columns}) "
            f"SELECT {', '.join(map(str, values.values()))} FROM ({numbers}) each WHERE {where}"
        )

    @contextmanager
    def unindexed(self, *tables: str) -> Iterator[None]:
        """Leave the indexes until the rows are in. PostgreSQL also fires no trigger meanwhile."""
        listing = (
            "SELECT name, sql FROM sqlite_master WHERE type = 'index' AND sql NOTNULL AND tbl_name"
            if self.is_sqlite
            else "SELECT indexname, indexdef FROM pg_indexes "
            "WHERE indexname NOT IN (SELECT conname FROM pg_constraint) AND tablename"
        )
        names = ", ".join(f"'archive_{table}'" for table in tables)
        indexes = self.database.execute(f"{listing} IN ({names})").fetchall()
        for name, _ in indexes:
            self.database.execute(f'DROP INDEX "{name}"')
        if not self.is_sqlite:
            self.database.execute("SET session_replication_role = replica")
        yield
        for _, definition in indexes:
            self.database.execute(definition)


def time_upgrade(deployment: Deployment, database: Any) -> None:
    """Take an archive without recordings back to the first release, fill it, and migrate it."""
    manage = Path(__file__).parents[1] / "manage.py"
    subprocess.run(
        [sys.executable, manage, "migrate", "archive", "0004", "--verbosity", "0"],
        env=os.environ | deployment.variables,
        check=True,
    )
    fill_first_release(database)
    began_s, migration = time.perf_counter(), deployment.start("peer", "list")  # as any command
    _, status, usage = os.wait4(migration.popen.pid, 0)
    assert status == 0, migration.output
    print(
        f"Migrating {N_RECORDINGS:,} recordings and {3 * N_RECORDINGS:,} audit events from version "
        f"0.1.0 takes {time.perf_counter() - began_s:.0f} s, and {usage.ru_maxrss / 1000:.0f} MB "
        "of memory in ecgarchive's own process."
    )


def fill_first_release(database: "psycopg.Connection[Any] | sqlite3.Connection") -> None:
    """It needs the sites north, south and west, and the users uploader and physician."""
    fill = _Filler(database)
    with fill.unindexed("patient", "blob", "recording", "uploadedfile", "job", "auditevent"):
        _add_patients(fill)
        _add_recordings(fill)
        _add_audit_events(fill)
    if not fill.is_sqlite:
        database.execute(_TOTALS)
    database.execute("PRAGMA wal_checkpoint(TRUNCATE)" if fill.is_sqlite else "VACUUM ANALYZE")


def _add_patients(fill: _Filler) -> None:
    """One in a thousand has a second chart."""
    person = _either("n % 1000 = 11", "n - 10", "n")
    born = _of(person, fill.ago("86400 * (6000 + n * 7907 % 29989)"))
    fill.insert(
        "patient",
        N_PATIENTS,
        id=fill.uuid("patient"),
        site_id=_site_of("n"),
        number="'MRN' || n",
        name=_of(person, _name("upper")),
        search_text=f"'mrn' || n || ' ' || {_of(person, _name('lower'))}",
        birth_date=f"date({born})",
        sex=_either("n / 10 % 2 = 0", "'female'", "'male'"),
        created_at=fill.ago(N_DAYS * 86_400),
    )


def _add_recordings(fill: _Filler) -> None:
    """A hundredth are Holters. A thousandth have failed, and fewer are held or deleted."""
    uploaded, taken, none = fill.ago(_AGE_S), fill.ago(f"{_AGE_S} - 600"), fill.constant({})
    n_bytes = f"({_either(_IS_HOLTER, 500, 1)} * (20000 + n * 31 % 20011))"
    sha256 = "md5('a' || n) || md5('b' || n)"
    intact = {"checked_at": fill.ago(0), "fault": "''", "sha256": sha256}
    key = "'recordings/' || md5('key' || n) || '.ecgz'"
    fill.insert("blob", N_RECORDINGS, _IS_STORED, id="-n", key=key, n_bytes=n_bytes, **intact)
    fill.insert(
        "recording",
        N_RECORDINGS,
        id=fill.uuid("recording"),
        site_id=_site_of(_PATIENT),
        patient_id=_either(_IS_HELD, "NULL", fill.uuid("patient", _PATIENT)),
        sent_for=f"'MRN' || {_PATIENT}",
        uploader_id=_either("n % 7 > 0", _id_of("user", "username", "uploader")),
        fingerprint=sha256,
        status=_either(_IS_HELD, "'held'", _either(_IS_FAILED, "'failed'", "'stored'")),
        blob_id=_either(_IS_STORED, "-n"),
        codec=_either("n % 11 < 7", "'lossless'", _either("n % 11 < 10", "'beat'", "'spiht'")),
        lossless="n % 11 < 7",
        format=_either(_IS_HOLTER, "'edf'", "'dicom'"),
        channels=fill.constant(_CHANNELS),
        findings=_either(_IS_HOLTER, none, fill.constant(_FINDINGS)),
        duration_s=_either(_IS_HOLTER, 86_400, 10),
        original_bytes=f"4 * {n_bytes}",
        uploaded_at=uploaded,
        stored_at=_either(_IS_STORED, uploaded),
        recorded_at=taken,
        start_time=f"replace(substr(CAST({taken} AS text), 1, 19), ' ', 'T')",
        deleted_at=_either(_IS_DELETED, fill.ago(0)),
        erase_at=_either(_IS_DELETED, fill.ago("-30 * 86400")),
        legal_hold="n % 4001 = 3",
        stated_patient=fill.json(f"""'{{"number": "MRN' || {_PATIENT} || '"}}'"""),
        hints=none,
        options=none,
        warnings=fill.constant([]),
        error="''",
        target="''",
        model_bytes=0,
    )
    own = {"recording_id": fill.uuid("recording")}
    file = {
        "name": "'ecg.dcm'",
        "key": "'uploads/' || md5('key' || n)",
        "n_bytes": f"4 * {n_bytes}",
    }
    fill.insert("uploadedfile", N_RECORDINGS, **own, **file, **intact, kept=f"NOT ({_IS_STORED})")
    job = {"kind": "'compress'", "state": _either(_IS_FAILED, "'failed'", "'done'"), "error": "''"}
    fill.insert("job", N_RECORDINGS, **own, **job, attempts=1, due_at=uploaded, created_at=uploaded)


def _add_audit_events(fill: _Filler) -> None:
    """Each recording is uploaded, listed and read. A tenth of the lists were searches."""
    recording = "((n + 2) / 3)"
    patient, age_s = (_of(recording, each) for each in (_PATIENT, _AGE_S))
    listed = {"request": "GET /api/v1/patients/", "address": "10.1.2.3"}
    read = {"start_s": 0.0, "duration_s": 10.0, "format": "json", "deidentified": False}
    views = _either(
        "n % 30 = 2",
        fill.constant(listed | {"query": {"search": "barbarbar"}}),
        fill.constant(listed | {"query": {"page": "2"}}),
    )
    users = (_id_of("user", "username", name) for name in ("uploader", "physician"))
    fill.insert(
        "auditevent",
        3 * N_RECORDINGS,
        at=fill.ago(age_s),
        site_id=_site_of(patient),
        patient_id=fill.uuid("patient", patient),
        recording_id=fill.uuid("recording", recording),
        user_id=_either("n % 3 = 1", *users),
        action=_either("n % 3 = 1", "'upload'", _either("n % 3 = 2", "'view'", "'read_segment'")),
        detail=_either(
            "n % 3 = 1", fill.constant({}), _either("n % 3 = 2", views, fill.constant(read))
        ),
    )


def fill_second_release(database: "psycopg.Connection[Any]") -> None:
    """Half of the recordings await a reading, and a hundredth are critical."""
    fill = _Filler(database)
    tables = ("patient", "recording", "order", "reading", "change", "dicominstance")
    with fill.unindexed(*tables):
        _add_orders(fill)
        _catch_up(fill)
        _add_to_recordings(fill)
    database.execute("INSERT INTO archive_auditseal SELECT max(id), '' FROM archive_auditevent")
    # The ledger's check would write the entries that the store lacks, for hours.
    database.execute("DELETE FROM archive_lease WHERE name = 'ledger check'")
    database.execute(
        "INSERT INTO archive_lease (name, until, position) "
        "VALUES ('ledger check', now() + interval '1 day', 0)"
    )
    database.execute(
        "INSERT INTO savings_stale "
        "SELECT (uploaded_at AT TIME ZONE 'UTC')::date, patient_id FROM archive_recording"
    )
    database.execute("VACUUM ANALYZE")


def _add_orders(fill: _Filler) -> None:
    """The last fifth of the recordings had orders. Of those, one in a hundred is still open."""
    fill.insert(
        "order",
        N_RECORDINGS,
        f"n > {N_RECORDINGS * 4 // 5}",
        id="-n",
        site_id=_site_of(_PATIENT),
        patient_id=fill.uuid("patient", _PATIENT),
        state=_either("n % 97 = 0", "'scheduled'", "'done'"),
        placer_number="'P' || n",
        filler_number="'F' || n",
        accession="'A' || n",
        study_uid="'2.25.1' || n",
        start_at=fill.ago(_AGE_S),
        created_at=fill.ago(_AGE_S),
        modality="'ECG'",
        references="'{}'",
        **dict.fromkeys(("procedure_id", "step_id", "description", "location", "referrer"), "''"),
    )


def _catch_up(fill: _Filler) -> None:
    """Fill the new columns. Changing their type rewrites a table without leaving dead rows."""

    def rewrite(table: str, **values: object) -> None:
        types = fill.database.execute(
            "SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute "
            f"WHERE attrelid = 'archive_{table}'::regclass"
        )
        written = values | {"pending": 0, "written_revision": 1, "entry_bytes": 900}
        changes = [f"ALTER {n} TYPE {t} USING {written[n]}" for n, t in types if n in written]
        for name, expression in fill.database.execute(
            "SELECT column_name, generation_expression FROM information_schema.columns "
            f"WHERE table_name = 'archive_{table}' AND is_generated = 'ALWAYS'"
        ).fetchall():  # Such a column would forbid the change.
            fill.database.execute(f"ALTER TABLE archive_{table} DROP {name}")
            changes.append(f"ADD {name} text GENERATED ALWAYS AS ({expression}) STORED")
        fill.database.execute(f"ALTER TABLE archive_{table} {', '.join(changes)}")

    words = "split_part(lower(name), '^', 1), split_part(lower(name), '^', 2)"
    rewrite(
        "patient",
        number_key="lower(number)",
        name_key=f"least({words}) || ' ' || greatest({words})",
    )
    n = "coalesce(-blob_id, 1)"
    is_read = f"{n} / 3 % 2 = 0"
    system = "'urn:example:ecg'"
    rewrite(
        "recording",
        accession=f"'A' || {n}",
        location=f"'Ward ' || {n} % 41",
        is_critical=f"{n} % 103 = 0",
        is_duplicate=f"{n} % 3001 = 0",
        doubt=_either(f"{n} % 3011 = 0", "'The file gives another name.'", "''"),
        reading_status=_either(is_read, "'confirmed'", "'unconfirmed'"),
        reading_version=_either(is_read, 1, 0),
        order_id=_either(f"{n} > {N_RECORDINGS * 4 // 5}", "blob_id"),
        sop_uid=f"'2.25.3' || {n}",
        fhir_index=f"""jsonb_build_object(
            'status', {_either(is_read, "'final'", "'preliminary'")},
            'identifier', jsonb_build_array(
                jsonb_build_object('system', {system}, 'value', 'E' || {n})),
            'terms', '<' || {system} || '|identifier|E' || {n} || '>')""",
        dicom_revision=1,
        scan=0,
        is_reviewed="TRUE",
        is_indexed="TRUE",
        needs_supplement="FALSE",
    )


def _add_to_recordings(fill: _Filler) -> None:
    own, at = {"recording_id": fill.uuid("recording")}, fill.ago(_AGE_S)
    site, patient = _site_of(_PATIENT), fill.uuid("patient", _PATIENT)
    fill.insert(
        "reading",
        N_RECORDINGS,
        f"{_IS_STORED} AND n / 3 % 2 = 0",
        **own,
        version=1,
        author="'physician'",
        saved_at=at,
        is_confirmed="TRUE",
        statements=fill.constant(_STATEMENTS),
        measurements="'[]'",
        note="''",
    )
    change = {"site_id": site, "patient_id": patient, "kind": "'stored'", "position": "n"}
    fill.insert("change", N_RECORDINGS, _IS_STORED, **own, **change, at=at)
    day, clock = (f"to_char({at}, '{form}')" for form in ("YYYYMMDD", "HH24MISS"))
    fill.insert(
        "dicominstance",
        N_RECORDINGS,
        _IS_STORED,
        **own,
        site_id=site,
        chart_id=patient,
        study_uid="'2.25.1' || n",
        series_uid="'2.25.2' || n",
        sop_uid="'2.25.3' || n",
        accession="'A' || n",
        study_date=day,
        study_time=clock,
        content_date=day,
        content_time=clock,
        study_description="'Resting ECG'",
        modality="'ECG'",
        sop_class="'1.2.840.10008.5.1.4.1.1.9.1.1'",
        **dict.fromkeys(("series_number", "instance_number", "study_id"), "'1'"),
        **dict.fromkeys(("series_description", "referrer"), "''"),
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        deployment = Deployment(Path(folder), {"DATABASE_URL": ""})
        sites = ("--site", "north", "--site", "south", "--site", "west")
        for role in ("uploader", "physician"):
            deployment.start("user", "add", role, "--role", role, *sites).finish()
        [path] = deployment.home.glob("*.sqlite3")
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            time_upgrade(deployment, database)
        print(f"SQLite's file then has {path.stat().st_size / 1e6:.0f} MB.")
