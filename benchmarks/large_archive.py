"""Fills a PostgreSQL archive with copies of one stored recording's rows. They have no blobs."""

import psycopg
from psycopg import sql

N_RECORDINGS, N_PATIENTS, N_DAYS = 100_000, 30_000, 3 * 365

_BLOB = "n + 10000000"
_IS_STORED = "mod(n, 100) > 0"
_RECORDING = "md5('recording' || n)::uuid"
_PATIENT = f"mod(n::bigint * 7919, {N_PATIENTS}) + 1"
_UPLOADED = f"now() - interval '{N_DAYS} days' * (1 - n::float / {N_RECORDINGS})"


def fill(database_url: str, recording_id: str) -> None:
    """Three sites, three codecs and three years. One recording in a hundred has failed."""
    with psycopg.connect(database_url, autocommit=True) as database:

        def copy(table: str, count: int, source: str, **changed: str | None) -> None:
            """`changed` has SQL in terms of `n`, or None for the column's default."""
            found = database.execute(f"SELECT * FROM archive_{table} LIMIT 0").description or ()
            values = {column.name: f'one."{column.name}"' for column in found} | changed
            given = {f'"{name}"': value for name, value in values.items() if value}
            database.execute(
                f"INSERT INTO archive_{table} ({', '.join(given)}) "
                f"SELECT {', '.join(given.values())} FROM generate_series(1, {count}) n, "
                f"(SELECT * FROM archive_{table} WHERE {source} LIMIT 1) one"
            )

        own = sql.Literal(recording_id).as_string()
        site = "(ARRAY(SELECT id FROM archive_site ORDER BY id))[1 + mod({}, 3)]"
        copy(
            "patient",
            N_PATIENTS,
            "TRUE",
            id="md5('patient' || n)::uuid",
            site_id=site.format("n"),
            number="'MRN' || n",
            name="left(md5(n::text), 8)",
            search_text="'mrn' || n || ' ' || left(md5(n::text), 8)",
        )
        copy("blob", N_RECORDINGS, "TRUE", id=_BLOB, key="n", n_bytes="20000 + mod(n * 31, 20011)")
        whose = {
            "patient_id": f"md5('patient' || {_PATIENT})::uuid",
            "site_id": site.format(_PATIENT),
        }
        copy(
            "recording",
            N_RECORDINGS,
            f"id = {own}",
            id=_RECORDING,
            fingerprint="md5(n::text) || md5(n::text)",
            status=f"CASE WHEN {_IS_STORED} THEN 'stored' ELSE 'failed' END",
            blob_id=f"CASE WHEN {_IS_STORED} THEN {_BLOB} END",
            codec="(ARRAY['lossless', 'beat', 'spiht'])[1 + mod(n / 7, 3)]",
            uploaded_at=_UPLOADED,
            recorded_at=_UPLOADED,
            **whose,
        )
        of_own, each = f"recording_id = {own}", {"id": None, "recording_id": _RECORDING}
        copy("uploadedfile", N_RECORDINGS, of_own, **each, kept=f"NOT {_IS_STORED}")
        copy("job", N_RECORDINGS, of_own, **each)
        copy("auditevent", N_RECORDINGS, of_own, **each, **whose, at=_UPLOADED)
        database.execute("VACUUM ANALYZE")
