"""PostgreSQL, Redis and a way to S3 that belong to one run, so that it may break them."""

import os
import random
import selectors
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import psycopg
import redis

from tests.conftest import unavailable
from tests.deployment import eventually


def lasting_port():
    """Below the ports that the kernel hands out, so it is still free after a restart."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", random.SystemRandom().randrange(20_000, 32_000)))
            return probe.getsockname()[1]


class _Server:
    stop_signal = signal.SIGKILL
    popen = None

    def __init__(self, command, **options):
        self._command, self._options = command, options

    def start(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.popen = subprocess.Popen(self._command, **quiet, **self._options)
        eventually(lambda: self.popen.poll() is not None or self.answers())
        assert self.popen.poll() is None, f"{self._command[0]} did not start"

    def stop(self):
        if self.popen:
            self.popen.send_signal(self.stop_signal)
            self.popen.wait()

    def close(self):
        self.stop()


class Postgres(_Server):
    stop_signal = signal.SIGQUIT  # no checkpoint: the next start recovers as from a crash

    def __init__(self):
        installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        initdb = installed[-1] if installed else shutil.which("initdb")
        if not initdb:
            unavailable("install PostgreSQL's server")
        self._folder, port = tempfile.mkdtemp(prefix="ecgarchive-postgres-"), lasting_port()
        options = {"cwd": self._folder}
        if os.getuid() == 0:
            shutil.chown(self._folder, "postgres")
            options["user"] = "postgres"
        making = [initdb, "-D", ".", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(making, check=True, capture_output=True, **options)
        # The kernel outlives every fault here, so syncing would only slow the restarts.
        flags = ["-D", ".", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-c", "fsync=off"]
        super().__init__([Path(initdb).with_name("postgres"), *flags], **options)
        self.url = f"postgresql://postgres@127.0.0.1:{port}/postgres"

    def answers(self):
        with suppress(psycopg.OperationalError), psycopg.connect(self.url):
            return True
        return False

    def close(self):
        self.stop()
        shutil.rmtree(self._folder)


class Redis(_Server):
    """It saves nothing, so a restart loses every message."""

    def __init__(self, folder):
        if not shutil.which("redis-server"):
            unavailable("install Redis's server")
        port = lasting_port()
        flags = ["--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        super().__init__(["redis-server", *flags], cwd=folder)
        self.url = f"redis://127.0.0.1:{port}/0"

    def answers(self):
        with suppress(redis.ConnectionError), redis.from_url(self.url) as client:
            return client.ping()
        return False

    def messages(self):
        with redis.from_url(self.url) as client:
            return sum(client.llen(key) for key in client.scan_iter(_type="list"))

    def flush(self):
        with redis.from_url(self.url) as client:
            client.flushall()


class Relay:
    """A cable to a loopback port. While it is cut, a connection ends at its next byte.

    One also ends in place of an answer that it `swallows`, and `on_swallowing` is then called.
    """

    def __init__(self, port, swallows=lambda _: False, on_swallowing=None):
        self._port, self._is_cut = port, False
        self._swallows, self._on_swallowing = swallows, on_swallowing
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def stop(self):
        self._is_cut = True

    def start(self):
        self._is_cut = False

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                threading.Thread(target=self._carry, args=[near], daemon=True).start()

    def _carry(self, near):
        with (
            suppress(OSError),
            near,
            socket.create_connection(("127.0.0.1", self._port)) as far,
            selectors.DefaultSelector() as ends,
        ):
            for end, other in ((near, far), (far, near)):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                ends.register(end, selectors.EVENT_READ, other)
            while True:
                for key, _ in ends.select():
                    data = key.fileobj.recv(2**16)
                    if not data or self._is_cut:
                        return
                    if key.fileobj is far and self._swallows(data):
                        self._on_swallowing()
                        return
                    key.data.sendall(data)
