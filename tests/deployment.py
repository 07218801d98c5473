"""The real `ecgarchive` command in real processes, on a state folder of its own."""

import os
import re
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import redis
import requests

from tests.conftest import unavailable

COMMAND = str(Path(sys.executable).with_name("ecgarchive"))


def eventually(check, timeout_s=300):
    """The first true result. The limit is generous, for a first run compiles the kernels."""
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


@contextmanager
def cluster_variables():
    """A new PostgreSQL database and a new Redis prefix, both removed afterwards."""
    postgres_url = os.environ.get("ECGARCHIVE_TEST_POSTGRES_URL")
    redis_url = os.environ.get("ECGARCHIVE_TEST_REDIS_URL")
    if not postgres_url or not redis_url:
        unavailable("set ECGARCHIVE_TEST_POSTGRES_URL and ECGARCHIVE_TEST_REDIS_URL")
    name = f"ecgarchive_test_{uuid.uuid4().hex}"
    with (
        psycopg.connect(postgres_url, autocommit=True) as server,
        redis.from_url(redis_url) as keys,
    ):
        server.execute(f"CREATE DATABASE {name}")
        try:
            yield {
                "DATABASE_URL": urlsplit(postgres_url)._replace(path=f"/{name}").geturl(),
                "REDIS_URL": redis_url,
                "ECGARCHIVE_REDIS_PREFIX": f"{name}:",
            }
        finally:
            server.execute(f"DROP DATABASE {name} WITH (FORCE)")
            for key in keys.scan_iter(f"{name}:*"):
                keys.delete(key)


class Process:
    """A command in a process group of its own."""

    def __init__(self, args, folder, variables):
        self._log = folder / f"{uuid.uuid4().hex}.log"
        with self._log.open("w") as log:
            self.popen = subprocess.Popen(
                [COMMAND, *args],
                cwd=folder,
                env=os.environ | variables,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text()

    def says(self, pattern):
        def said():
            ended, found = self.popen.poll() is not None, re.search(pattern, self.output)
            assert found or not ended, self.output
            return found

        return eventually(said)

    def finish(self, status=0):
        assert self.popen.wait(120) == status, self.output
        return self.output

    def survivors(self):
        """The group's live processes. Zombies are left out: reaping orphans is init's job."""
        table = subprocess.check_output(["ps", "-A", "-o", "pgid=,pid=,stat="], text=True)
        rows = (line.split() for line in table.splitlines())
        return [
            pid for group, pid, state in rows if int(group) == self.popen.pid and "Z" not in state
        ]

    def kill(self):
        if self.survivors():
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()


class Deployment:
    def __init__(self, folder, variables):
        self.folder = folder
        self.home = folder / "home"
        self.variables = variables | {"ECGARCHIVE_HOME": str(self.home)}
        self.processes = []
        self.url = None

    def start(self, *args, **variables):
        self.processes.append(Process(args, self.folder, self.variables | variables))
        return self.processes[-1]

    def await_server(self, server):
        self.url = server.says(r"Serving on (\S+)/ ")[1]
        return server

    def serve(self, *args, **variables):
        return self.await_server(self.start("serve", "--port", "0", *args, **variables))

    def call(self, method, route, token, **options):
        with requests.Session() as session:
            session.trust_env = False  # no proxy stands between us and loopback
            session.headers["Authorization"] = f"Bearer {token}"
            return session.request(method, f"{self.url}/api/v1/{route}", timeout=120, **options)

    def upload(self, token, paths, **fields):
        files = [("files", (path.name, path.read_bytes())) for path in paths]
        response = self.call("POST", "recordings/", token, files=files, data=fields)
        assert response.status_code == 202, response.text
        return f"recordings/{response.json()['id']}/"

    def await_stored(self, route, token):
        def stored():
            recording = self.call("GET", route, token).json()
            assert recording["status"] != "failed", recording["error"]
            return recording["status"] == "stored"

        eventually(stored)

    def close(self):
        for process in self.processes:
            process.kill()
            print(process.output)  # shown if the test failed
