"""An archive of real processes that a run may break: embedded, or a cluster of five machines."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import requests

from tests.conftest import ROOT, unavailable
from tests.deployment import eventually
from tests.faults.servers import Postgres, Redis, Relay, lasting_port
from tests.s3 import S3Server

LEASE_S = 2
MAX_ATTEMPTS = 5  # the product's default
RMS_UV, PEAK_UV = 20, 80
LOSSY_TARGET = f"rms_uv={RMS_UV},peak_uv={PEAK_UV}"
PATIENCE_S = 180  # for what takes a second or two on a quiet machine
_PORT_FLAGS = {"web": "--port", "dicom": "--dicom-port", "hl7": "--hl7-port"}
_OWN_MOUNTS = ["unshare", "--user", "--map-root-user", "--mount"]


@dataclass(frozen=True)
class Machine:
    """One `ecgarchive` command, in a session and on a disk of its own."""

    home: Path
    command: tuple[str, ...]
    ports: dict[str, int] = field(default_factory=dict)

    @classmethod
    def serving(cls, home, *flags):
        ports = {protocol: lasting_port() for protocol in _PORT_FLAGS}
        named = (f"{flag}={ports[protocol]}" for protocol, flag in _PORT_FLAGS.items())
        return cls(home, ("serve", *named, *flags), ports)

    @property
    def switch(self):
        """While this file exists, the command is not started again. It then comes to say "off"."""
        return self.home.with_suffix(".switch")

    def note_start(self, pid):
        with self.home.with_suffix(".starts").open("a") as starts:
            starts.write(f"{pid}\n")

    @property
    def group(self):
        with suppress(FileNotFoundError, IndexError):
            return int(self.home.with_suffix(".starts").read_text().split()[-1])
        return None

    def processes(self):
        group = self.group
        pids = sorted(int(name) for name in os.listdir("/proc") if name.isdecimal())  # noqa: PTH208
        return [pid for pid in pids if group and live_group(pid) == group]


@dataclass(frozen=True)
class Volume:
    """A disk, and the folder at which the machines see it. Only the agent can mount it."""

    disk: Path
    place: Path

    def mount(self):
        subprocess.run(["mount", "--bind", self.disk, self.place], check=True)

    def unmount(self):
        subprocess.run(["umount", "--lazy", self.place], check=True)


def live_group(pid):
    """The process's group, or None if it is dead."""
    return _kin(pid)[1]


def parent(pid):
    return _kin(pid)[0]


def _kin(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        state, *kin = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:3]
        if state not in "ZX":
            return int(kin[0]), int(kin[1])
    return None, None


class AgentError(Exception):
    """A function of `inside` has failed, as it may during an outage."""


class Rig:
    def __init__(self, folder, is_cluster, has_mirror):
        self.folder, self.is_cluster, self.has_mirror = folder, is_cluster, has_mirror
        self.traps, self._log = folder / "traps", folder / "log"
        self.share, self._turn = folder / "share", threading.Lock()
        self.traps.mkdir(parents=True)
        self.share.mkdir()
        watch, web_only = f"--watch={self.share}", ("--no-worker", "--no-scheduler")
        if is_cluster:
            self.webs = [
                Machine.serving(folder / "web1", *web_only, watch),
                Machine.serving(folder / "web2", *web_only),
            ]
            self.workers = [
                Machine(folder / "worker1", ("worker",)),
                Machine(folder / "worker2", ("worker", "--no-scheduler")),
            ]
            self.machines = [
                *self.webs,
                *self.workers,
                Machine(folder / "periodic", ("scheduler",)),
            ]
        else:
            self.machines = self.webs = self.workers = [Machine.serving(folder / "home", watch)]
        self.volumes = {}
        if has_mirror:
            self.volumes["mirror"] = Volume(folder / "mirror-disk", folder / "mirror")
        if has_mirror and not is_cluster:
            self.volumes["main"] = Volume(folder / "main-disk", folder / "home" / "blobs")

    @contextmanager
    def running(self):
        if subprocess.run([*_OWN_MOUNTS, "true"], capture_output=True).returncode:
            unavailable("the small disks need user namespaces")
        with ExitStack() as stack:
            variables = self._start_servers(stack) if self.is_cluster else {}
            if self.has_mirror:
                variables["ECGARCHIVE_MIRROR_DIR"] = str(self.volumes["mirror"].place)
            self._launch(stack, variables)
            self.tokens = self.ask("add_users")
            self.ask("set_policy", LOSSY_TARGET)
            self.await_machines()
            yield self

    def _start_servers(self, stack):
        self.postgres = stack.enter_context(closing(Postgres()))
        self.redis = stack.enter_context(closing(Redis(self.folder)))
        self.postgres.start()
        self.redis.start()
        self.s3 = stack.enter_context(S3Server(self.folder / "s3"))
        self.cable = stack.enter_context(closing(Relay(self.s3.ports["s3.port"])))
        return self.s3.variables() | {
            "DATABASE_URL": self.postgres.url,
            "REDIS_URL": self.redis.url,
            "ECGARCHIVE_S3_ENDPOINT_URL": f"http://127.0.0.1:{self.cable.port}",
        }

    def _launch(self, stack, variables):
        theirs = ("ECGARCHIVE_", "DATABASE_URL", "REDIS_URL", "DJANGO_")
        inherited = {key: text for key, text in os.environ.items() if not key.startswith(theirs)}
        brisk = {
            "ECGARCHIVE_JOB_LEASE_S": str(LEASE_S),
            "ECGARCHIVE_WEB_PROCESSES": "1" if self.is_cluster else "2",
            "ECGARCHIVE_WORKER_PROCESSES": "2",
            "ECGARCHIVE_THREADS": "1",
            "ECGARCHIVE_STREAM_FOLD_S": "2",
            "ECGARCHIVE_STREAM_IDLE_S": "86400",
            "ECGARCHIVE_WATCH_SETTLE_S": "1",
            "ECGARCHIVE_PUBLIC_URL": "http://127.0.0.1",
        }
        self._agent, far = multiprocessing.Pipe()
        with far, self._log.open("a") as log:
            launcher = subprocess.Popen(
                [*_OWN_MOUNTS, sys.executable, "-m", "tests.faults.launcher", str(far.fileno())],
                cwd=ROOT,
                env=inherited | brisk | variables,
                pass_fds=[far.fileno()],
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        stack.callback(launcher.wait)
        stack.callback(self._agent.close)  # which ends the launcher, as this process's death would
        self._agent.send((self.folder, self.machines, list(self.volumes.values())))

    def ask(self, function, *args):
        """Run a function of `inside`."""
        try:
            with self._turn:
                self._agent.send((function, args))
                succeeded, result = self._agent.recv()
        except (EOFError, ConnectionError):
            succeeded, result = False, self.log_from(0)
        if not succeeded:
            raise AgentError(result)
        return result

    def command(self, *args):
        """Run `ecgarchive` in a process of its own. Return its exit status and what it printed."""
        pid = self.ask("start_command", *args)
        return eventually(lambda: self.ask("outcome_of_command", pid), 10 * PATIENCE_S)

    def call(self, port, method, route, role, headers=None, **options):
        with requests.Session() as session:
            session.trust_env = False  # no proxy stands between us and loopback
            session.headers.update(
                {"Authorization": f"Bearer {self.tokens[role]}", **(headers or {})}
            )
            url = f"http://127.0.0.1:{port}/api/v1/{route}"
            return session.request(method, url, timeout=120, **options)

    def await_machines(self):
        def is_up(machine):
            with suppress(requests.RequestException):
                if machine.ports:
                    return self.call(machine.ports["web"], "GET", "codecs/", "admin").ok
                # A worker machine has its command, two Celerys and their pools.
                return len(machine.processes()) >= (6 if machine in self.workers else 1)
            return False

        eventually(lambda: all(map(is_up, self.machines)), PATIENCE_S)

    @contextmanager
    def switched_off(self):
        """Kill every machine at once, and start them again when the block ends."""

        def is_off(machine):
            if machine.processes():
                with suppress(ProcessLookupError):
                    os.killpg(machine.group, signal.SIGKILL)
                return False
            return machine.switch.read_text()

        for machine in self.machines:
            machine.switch.touch()
        eventually(lambda: all(list(map(is_off, self.machines))), PATIENCE_S)
        yield
        for machine in self.machines:
            machine.switch.unlink()
        self.await_machines()

    def log_end(self):
        return self._log.stat().st_size

    def log_from(self, offset):
        with self._log.open("rb") as log:
            log.seek(offset)
            return log.read().decode(errors="replace")
