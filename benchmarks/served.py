"""A served archive on SQLite or PostgreSQL, with its users' tokens and a look into its database."""

import sqlite3
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import psycopg
import requests

from tests.deployment import Deployment, cluster_variables, eventually

DATABASES = ("SQLite", "PostgreSQL")

_UNFINISHED = """
    SELECT 'compression' AS work FROM archive_recording
        WHERE status IN ('queued', 'compressing') AND deleted_at IS NULL
    UNION SELECT 'uploads' FROM archive_uploadedfile f JOIN archive_recording r
        ON r.id = f.recording_id WHERE f.kept AND r.status = 'stored'
    UNION SELECT 'ledger' FROM archive_recording WHERE pending > 0
    UNION SELECT 'ledger' FROM archive_patient WHERE pending > 0
    UNION SELECT 'ledger' FROM archive_site WHERE pending > 0
    UNION SELECT 'review' FROM archive_recording WHERE NOT is_reviewed
    UNION SELECT 'worklist' FROM archive_recording WHERE NOT is_indexed
    UNION SELECT 'reading again' FROM archive_recording
        WHERE blob_id IS NOT NULL AND needs_supplement AND NOT has_supplement
    UNION SELECT 'events' FROM archive_recording
        WHERE blob_id IS NOT NULL AND scan > 1 AND duration_s > 180
    UNION SELECT 'DICOM index' FROM archive_recording r JOIN archive_peer p ON p.site_id = r.site_id
        WHERE p.protocol = 'dicom' AND coalesce(r.dicom_revision, -1) != r.revision"""


class Served(Deployment):
    def __init__(self, folder: Path, variables: Mapping[str, str]) -> None:
        small = {"ECGARCHIVE_WEB_PROCESSES": "1", "ECGARCHIVE_WORKER_PROCESSES": "1"}
        super().__init__(folder, {"DATABASE_URL": "", "REDIS_URL": ""} | small | dict(variables))
        self.tokens: dict[str, str] = {}

    def run(self, *args: object, status: int = 0) -> str:
        process = self.start(*map(str, args))
        process.popen.wait()
        return process.finish(status)

    def add_by_command(self, name: str, role: str, sites: Sequence[str]) -> None:
        options = [f"--role={role}", *(f"--site={site}" for site in sites)]
        self.tokens[name] = self.run("user", "add", name, *options).split()[-1]

    def add_user(self, name: str, role: str, sites: Sequence[str]) -> str:
        """Have the user `admin` add a user, and return the password."""
        added = self.ask(
            "admin", "users/", "POST", json={"name": name, "role": role, "sites": sites}
        )
        self.tokens[name] = added.json()["token"]
        return added.json()["password"]

    def ask(self, who: str, route: str, method: str = "GET", **options: Any) -> requests.Response:
        response = self.call(method, route, self.tokens[who], **options)
        assert response.ok, (method, route, response.text)
        return response

    def send(self, who: str, files: Mapping[str, bytes], **fields: object) -> requests.Response:
        parts = [("files", each) for each in files.items()]
        return self.call("POST", "recordings/", self.tokens[who], files=parts, data=fields)

    def rows(self, query: str) -> list[tuple[Any, ...]]:
        url, file = self.variables["DATABASE_URL"], self.home / "archive.sqlite3"
        connection = psycopg.connect(url, autocommit=True) if url else sqlite3.connect(file, 60)
        with closing(connection):
            cursor = connection.execute(query)
            return cursor.fetchall() if cursor.description else []

    def await_none(self, query: str) -> None:
        try:
            eventually(lambda: time.sleep(0.5) or not self.rows(query), 900)
        except AssertionError:
            raise TimeoutError(f"Still unfinished: {self.rows(query)}") from None

    def settle(self, but_for: str = "") -> None:
        """Wait until the workers and the periodic work have nothing left to do."""
        self.await_none(f"SELECT * FROM ({_UNFINISHED}) AS due WHERE work != '{but_for}'")

    def stop(self) -> None:
        for process in self.processes:
            if process.popen.poll() is None:
                process.popen.terminate()
                process.finish()

    def drop_database(self) -> None:
        if self.variables["DATABASE_URL"]:
            self.rows("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        for path in self.home.glob("archive.sqlite3*"):
            path.unlink()


@contextmanager
def served(database: str) -> Iterator[Served]:
    """Give an empty archive. PostgreSQL comes with Redis, and both keep their blobs in a folder."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ecgarchive-")))
        variables = stack.enter_context(cluster_variables()) if database == "PostgreSQL" else {}
        archive = Served(folder, variables)
        try:
            yield archive
        except Exception:
            archive.close()  # It prints the logs.
            raise
        finally:
            for process in archive.processes:
                process.kill()


def files_of(path: Path) -> dict[str, bytes]:
    """Return a recording's files by name. A WFDB header comes with all files of its name."""
    paths = sorted(path.parent.glob(f"{path.stem}.*")) if path.suffix == ".hea" else [path]
    return {each.name: each.read_bytes() for each in paths}
