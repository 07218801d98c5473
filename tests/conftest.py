import gc
import importlib
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def pytest_configure():
    gc.set_threshold(100_000, 20, 100)  # as the command does


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests stay to the end


def unavailable(reason):
    """Skip for want of something outside the project; under CI nothing may skip."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def require_tool(name, package):
    if not shutil.which(name):
        unavailable(f"{name} is not installed; install Debian's {package}.")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = ROOT / os.environ.get("ECGARCHIVE_TEST_DATA", "../shared/data")
    if not (folder / "mitdb").is_dir():
        unavailable("no real recordings: point ECGARCHIVE_TEST_DATA at them")
    return folder.resolve()


@pytest.fixture
def hospital(db, settings, tmp_path, monkeypatch):
    """An empty archive with a standing cast of users; see tests/hospital.py."""
    from tests.hospital import Hospital

    return Hospital(settings, tmp_path, monkeypatch)


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """Shared by all tests. One that kills its server starts its own `tests.s3.S3Server`."""
    from tests.s3 import S3Server

    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(scope="session", autouse=True)
def _flush_past_the_audit_guard():
    """Django empties every table after a transactional test, which the audit log refuses."""
    from django.db.backends.base.operations import BaseDatabaseOperations

    triggers = importlib.import_module("ecgarchive.archive.migrations.0002_append_only_audit")
    flush = BaseDatabaseOperations.execute_sql_flush

    def unguarded(operations, statements):
        vendor = operations.connection.vendor
        flush(operations, [*triggers.UNGUARD[vendor], *statements, *triggers.GUARD[vendor]])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BaseDatabaseOperations, "execute_sql_flush", unguarded)
        yield


@pytest.fixture(scope="session", autouse=True)
def _without_waiting_for_the_disk():
    """In this process only. A test of what is synced puts its own `os.fsync` in place."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture
def without_lossless_fallback(monkeypatch):
    """Let a lossy codec have leads that are faint, and recordings too short for it to pay."""
    monkeypatch.setattr("ecgarchive.container.fallback._beginning_exceeds", lambda *_: True)
    monkeypatch.setattr("ecgarchive.container.plan.find_faint_leads", lambda *_: [])
