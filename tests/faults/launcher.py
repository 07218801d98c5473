"""Runs the machines of an archive, in a mount namespace where each has a small disk of its own.

Everything slow is loaded once and then forked, so that a killed machine is back within a second.
This process stays as the harness's agent: it runs the functions of `inside` when asked.
"""

import gc
import os
import signal
import subprocess
import sys
import time
import traceback
from contextlib import suppress
from datetime import timedelta
from multiprocessing.connection import Connection

from ecgarchive.formats.warmup import warm_up
from ecgarchive.summary.warmup import warm_up as warm_up_scan
from tests.faults import stages

_DISK_BYTES = 48 * 2**20
_RECOVER_EVERY_S = 1
_STORE_PATIENCE_S = 1
_TASK_LEASE_S = 8


def main():
    harness = Connection(int(sys.argv[1]))
    folder, machines, volumes = harness.recv()
    warm_up()
    warm_up_scan()
    for machine in machines:
        _make_disk(machine.home)
    for volume in volumes:
        _make_disk(volume.disk)
        volume.place.mkdir()
        volume.mount()
    _load(machines[0])
    stages.install(folder / "traps")
    gc.freeze()
    keepers = [_fork(_keep, machine, harness) for machine in machines]
    try:
        _serve(harness)
    finally:
        for keeper in keepers:
            os.kill(keeper, signal.SIGTERM)
        for keeper in keepers:
            os.waitpid(keeper, 0)


def _make_disk(folder):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={_DISK_BYTES},mode=700", "tmpfs"]
    subprocess.run([*mount, folder], check=True)


def _load(machine):
    os.environ["ECGARCHIVE_HOME"] = str(machine.home)
    import celery.apps.worker
    import celery.bin.celery  # noqa: F401

    from ecgarchive.cli import main  # noqa: F401
    from ecgarchive.cli.server import supervisor, warmup

    warmup.load = lambda: True  # they are loaded, and that takes seconds to find out
    supervisor._RECOVER_EVERY_S = _RECOVER_EVERY_S
    supervisor.prepare()
    from ecgarchive.listeners.dicom import server as dicom  # noqa: F401
    from ecgarchive.listeners.hl7 import results, server  # noqa: F401

    _shorten_pauses()


def _shorten_pauses():
    """The day is sped up, and so is all that the archive does after a while."""
    from ecgarchive.archive.dicom import commitments
    from ecgarchive.archive.exchange import outbox
    from ecgarchive.archive.integrity import mirroring
    from ecgarchive.archive.jobs import leases
    from ecgarchive.archive.periodic import maintenance, mirror_upkeep, recovery  # noqa: F401
    from ecgarchive.archive.storage import retries
    from ecgarchive.listeners import delivery
    from ecgarchive.listeners.folder import watcher

    for module, name, value in (
        (retries, "_PATIENT_S", _STORE_PATIENCE_S),
        (mirror_upkeep, "_LOOK_EVERY_S", 0.2),
        (mirror_upkeep, "_CHECK_EVERY_S", 2),
        (mirroring, "_RETRY_AFTER", timedelta(seconds=1)),
        (maintenance, "_LOOK_EVERY_S", 3),
        (leases, "_TERM_S", _TASK_LEASE_S),
        (leases.run_if_due, "__defaults__", (_TASK_LEASE_S,)),
        (leases._renewing, "__defaults__", (_TASK_LEASE_S,)),
        (outbox, "FIRST_PAUSE_S", 0.5),
        (outbox, "LONGEST_PAUSE_S", 2),
        (outbox, "NOTE_SENT_AFTER", timedelta(seconds=1)),
        (commitments, "_LONGEST_PAUSE_S", 3),
        (delivery, "_LOOK_EVERY_S", 0.5),
        (delivery, "_REST_S", 0.5),
        (watcher, "_SCAN_EVERY_S", 0.3),
        (watcher, "_PAUSE_IN_OUTAGE_S", 1),
    ):
        assert hasattr(module, name), name
        setattr(module, name, value)


def _serve(harness):
    from django.db import connections

    from tests.faults import inside

    with suppress(EOFError, ConnectionError):
        while True:
            name, args = harness.recv()
            try:
                harness.send((True, getattr(inside, name)(*args)))
            except Exception:
                harness.send((False, traceback.format_exc()))
            connections.close_all()


def _fork(run, *args):
    if pid := os.fork():
        return pid
    try:
        run(*args)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def _keep(machine, harness):
    """As systemd would: when the command ends, kill what it left, and start it again."""
    harness.close()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    while True:
        while machine.switch.exists():
            machine.switch.write_text("off")
            while machine.switch.exists():
                time.sleep(0.02)
        pid = _fork(_run, machine)
        try:
            os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)  # Its id stays taken until below.
        finally:
            for target in (pid, -pid):  # It may not have its group yet.
                with suppress(ProcessLookupError):
                    os.kill(target, signal.SIGKILL)
            os.waitpid(pid, 0)
        time.sleep(0.1)


def _run(machine):
    from django.conf import settings

    from ecgarchive.cli.main import main
    from ecgarchive.service.home import Home

    os.setsid()
    machine.note_start(os.getpid())
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ["ECGARCHIVE_HOME"] = str(machine.home)
    settings.HOME = Home.find()  # the settings were read once, for the first machine
    settings.FILE_UPLOAD_TEMP_DIR = str(settings.HOME.scratch)
    sys.argv = ["ecgarchive", *machine.command]
    main()


if __name__ == "__main__":
    main()
