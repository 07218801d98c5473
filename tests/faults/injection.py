"""The faults. Each sends uploads of its own, and asserts that it really landed."""

import os
import re
import signal
import time
from contextlib import contextmanager, suppress

from tests.deployment import eventually
from tests.faults import stages
from tests.faults.rig import LEASE_S, MAX_ATTEMPTS, live_group, parent

_LANDS_WITHIN_S = 90
_SIGNS = {
    "database": "OperationalError",
    "store": "StoreUnavailableError",
    "disk": "No space left|disk is full",
}


class Injector:
    def __init__(self, rig, sender, rng):
        self._rig, self._sender, self._rng = rig, sender, rng

    def kill_process(self, stage):
        with self._held_at(stage) as (_, pid):
            self._kill(pid)

    def kill_machine(self, stage):
        with self._held_at(stage) as (_, pid):
            group = live_group(pid)
            assert group in [machine.group for machine in self._rig.machines]
            os.killpg(group, signal.SIGKILL)
            eventually(lambda: not live_group(pid), _LANDS_WITHIN_S)

    def stop_machine(self, stage):
        """In good order, as for an upgrade, but before the job is done. That costs no attempt."""
        self._settle()
        with self._held_at(stage) as (parcel, pid):
            os.kill(live_group(pid), signal.SIGTERM)
            eventually(lambda: not live_group(pid), _LANDS_WITHIN_S)
        self._await_job(parcel, "done")
        assert self._job(parcel)[2] == 1

    def kill_at_random(self):
        """Any one process, busy or idle: the command, gunicorn, Celery, or a child of theirs."""
        self._rig.await_machines()
        for in_parts in (False, True):
            self._sender.send(self._sender.parcel(in_parts=in_parts))
        time.sleep(self._rng.uniform(0, 0.4))
        machine, share = self._rng.choice(self._rig.machines), self._rng.random()

        def hit():
            pids = machine.processes()
            with suppress(ProcessLookupError):
                return pids and self._kill(pids[int(share * len(pids))])
            return False

        eventually(hit, _LANDS_WITHIN_S)

    def kill_idle(self):
        """All that wait for a request or a task. One may hold a lock that its successors need."""
        self._settle()
        for machine in self._rig.machines:
            pids = machine.processes()
            childless = set(pids) - set(map(parent, pids))
            assert childless
            for pid in childless:
                self._kill(pid)
        self._await_job(self._sender.send(self._sender.parcel()), "done")

    def kill_while_ageing(self, stage):
        parcel = self._sender.send(self._sender.parcel(codec="lossless"))
        self._await_job(parcel, "done")
        self._settle()
        trap = stages.Trap(self._rig.traps, stage, parcel.label)
        trap.lay()
        parcel.is_aged = True
        self._rig.ask("age", *parcel.ids)
        assert self._kill(trap.caught())

    def stall_worker(self, stage):
        """It wakes after another worker has stored its recording."""
        with self._held_at(stage) as (parcel, pid):
            os.kill(pid, signal.SIGSTOP)
            self._await_job(parcel, "done")
            os.kill(pid, signal.SIGCONT)

    def poison(self, kind):
        """`audit` counts the deaths. The next upload shows that the queue moves on."""
        parcel = self._sender.send(self._sender.parcel(kind))
        eventually((self._rig.traps / parcel.label).exists, _LANDS_WITHIN_S)
        self._await_job(self._sender.send(self._sender.parcel()), "done")
        if kind == stages.KILLS_MACHINE:  # or it would kill the processes that later faults hold
            self._await_job(parcel, "failed")

    def deliver_twice(self, stage):
        """The second message reaches another process while the first is held."""
        with self._held_at(stage) as (parcel, pid):
            second = stages.Trap(self._rig.traps, "worker: message taken", parcel.label)
            second.lay()
            eventually(lambda: self._rig.ask("deliver", self._job(parcel)[0]), _LANDS_WITHIN_S)
            assert second.caught() != pid
            second.release()

    def send_twice(self, stage):
        """The second request is answered while the first is held."""
        with self._held_at(stage) as (parcel, _):
            self._sender.send(parcel)
            eventually(lambda: parcel.ids, _LANDS_WITHIN_S)

    def flush_redis(self):
        """The workers are frozen meanwhile, so that there are messages to lose."""

        def is_waiting():
            parcel = self._sender.send(self._sender.parcel())
            eventually(lambda: parcel.ids, _LANDS_WITHIN_S)
            return self._rig.redis.messages()

        self._settle()
        groups = [machine.group for machine in self._rig.workers]
        for group in groups:
            os.killpg(group, signal.SIGSTOP)
        eventually(is_waiting, _LANDS_WITHIN_S)
        self._rig.redis.flush()
        assert not self._rig.redis.messages()
        for group in groups:
            os.killpg(group, signal.SIGCONT)

    def kill_redis(self):
        """An upload must be accepted all the same."""
        self._rig.redis.stop()
        with self._until_logged("The broker did not take"):
            parcel = self._sender.send(self._sender.parcel())
            eventually(lambda: parcel.ids, _LANDS_WITHIN_S)
        self._rig.redis.start()

    def kill_s3(self, stage):
        with self._held_at(stage):
            self._rig.s3.kill()
            offset = self._rig.log_end()
        self._await_log(_SIGNS["store"], offset)
        self._rig.s3.start()

    def outage(self, part, stage):
        self._outage(part, stage, lambda offset, _: self._await_log(_SIGNS[part], offset))

    def long_outage(self, part, stage):
        """Longer than a job's attempts or its lease would last. None of them may be used up."""

        def endure(offset, parcel):
            self._await_log(_SIGNS[part], offset)
            if part == "database" or not self._rig.is_cluster:  # SQLite is on the full disk
                time.sleep(3 * LEASE_S)
                return
            [id] = eventually(lambda: parcel.ids, _LANDS_WITHIN_S)
            self._await_log(f"{id} must wait", offset, MAX_ATTEMPTS + 1)

        self._settle()
        parcel = self._outage(part, stage, endure)
        self._await_job(parcel, "done")
        eventually(lambda: self._job(parcel)[2] <= 1, _LANDS_WITHIN_S)

    def _outage(self, part, stage, endure):
        with self._held_at(stage) as (parcel, _):
            offset = self._rig.log_end()
            mend = self._break(part)
        endure(offset, parcel)
        mend()
        return parcel

    def _break(self, part):
        if part == "disk":
            homes = [machine.home for machine in self._rig.machines]
            for home in homes:
                self._rig.ask("fill", home)
            return lambda: [self._rig.ask("make_room", home) for home in homes]
        server = self._rig.postgres if part == "database" else self._rig.cable
        server.stop()
        return server.start

    def _settle(self):
        eventually(lambda: self._sender.is_idle, _LANDS_WITHIN_S)
        busy = "SELECT id FROM archive_job WHERE state IN ('waiting', 'running')"
        eventually(lambda: not self._rig.ask("sql", busy), _LANDS_WITHIN_S)
        self._rig.await_machines()

    @contextmanager
    def _held_at(self, stage):
        """A new upload, and the process that is held with it until the block ends."""
        codec = "pan-lp" if stage in stages.LOSSY_ONLY else None
        parcel = self._sender.parcel(codec=codec, in_parts=stage in stages.PARTS)
        trap = stages.Trap(self._rig.traps, stage, parcel.label)
        self._rig.await_machines()
        trap.lay()
        self._sender.send(parcel)
        pid = trap.caught()
        assert live_group(pid), "the held process died before its fault"
        try:
            yield parcel, pid
        finally:
            trap.release()

    def _kill(self, pid):
        group = live_group(pid)
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: not live_group(pid), _LANDS_WITHIN_S)
        return group

    def _job(self, parcel):
        """Its id, state and attempts."""
        query = (
            "SELECT j.id, j.state, j.attempts FROM archive_job j JOIN archive_uploadedfile f "
            "ON f.recording_id = j.recording_id WHERE f.name = %s"
        )
        return eventually(lambda: self._rig.ask("sql", query, f"{parcel.label}.hea"), 90)[0]

    def _await_job(self, parcel, state):
        eventually(lambda: self._job(parcel)[1] == state, _LANDS_WITHIN_S)

    @contextmanager
    def _until_logged(self, pattern):
        offset = self._rig.log_end()
        yield
        self._await_log(pattern, offset)

    def _await_log(self, pattern, offset, times=1):
        eventually(
            lambda: len(re.findall(pattern, self._rig.log_from(offset))) >= times, _LANDS_WITHIN_S
        )
