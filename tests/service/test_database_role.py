"""The script that docker-compose.yml runs, on a database that a superuser has already filled."""

import os
import subprocess
import uuid
from contextlib import closing
from urllib.parse import urlsplit

import psycopg
import pytest

from tests.conftest import ROOT, require_tool
from tests.deployment import Deployment, cluster_variables

OWNED_BY_OTHERS = """
    SELECT relname FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND pg_get_userbyid(relowner) <> current_user
    UNION SELECT proname FROM pg_proc
    WHERE pronamespace = 'public'::regnamespace AND pg_get_userbyid(proowner) <> current_user
"""


def hand_over(url, role):
    """Run the script, and return the URL by which the role connects."""
    require_tool("psql", "postgresql-client")
    script = ROOT / "docker/database-role.sql"
    variables = os.environ | {"ECGARCHIVE_DATABASE_PASSWORD": "secret"}
    subprocess.run(
        ["psql", "-qX", f"--set=role={role}", "-f", script, url], env=variables, check=True
    )
    parts = urlsplit(url)
    return parts._replace(netloc=f"{role}:secret@{parts.netloc.rpartition('@')[2]}").geturl()


def test_an_existing_and_a_new_archive_work_without_a_superuser(tmp_path):
    role = f"ecgarchive_test_{uuid.uuid4().hex}"

    def run(name, url, *args):
        (tmp_path / name).mkdir(exist_ok=True)
        with closing(Deployment(tmp_path / name, {"DATABASE_URL": url})) as archive:
            return archive.start(*args).finish()

    try:
        with cluster_variables() as old, cluster_variables() as new:
            run("old", old["DATABASE_URL"], "user", "add", "alice", "--role", "physician")
            for _ in range(2):
                url = hand_over(old["DATABASE_URL"], role)
            with psycopg.connect(url) as database:
                assert database.execute(OWNED_BY_OTHERS).fetchall() == []
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    database.execute("SELECT FROM pg_authid")
            run("old", url, "backup", str(tmp_path / "backup"))

            url = hand_over(new["DATABASE_URL"], role)
            run("new", url, "restore", str(tmp_path / "backup"))
            with psycopg.connect(url) as database:
                assert database.execute("SELECT count(*) FROM archive_user").fetchone() == (1,)
    finally:
        if server_url := os.environ.get("ECGARCHIVE_TEST_POSTGRES_URL"):
            with psycopg.connect(server_url, autocommit=True) as server:
                server.execute(f"DROP ROLE IF EXISTS {role}")
