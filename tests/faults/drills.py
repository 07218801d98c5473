"""Faults whose outcome can be told only while nothing else goes on. Each has its own upload."""

import os
import signal
import time
from contextlib import contextmanager, suppress

from tests.deployment import eventually
from tests.faults import stages
from tests.faults.injection import SIGNS, Injector
from tests.faults.rig import LEASE_S, MAX_ATTEMPTS, PATIENCE_S, live_group, parent


class Drills(Injector):
    def stop_machine(self, stage):
        """In good order, as for an upgrade, but before the job is done. That costs no attempt."""
        self._settle()
        with self._held_at(stage) as (parcel, pid):
            os.kill(live_group(pid), signal.SIGTERM)
            eventually(lambda: not live_group(pid), PATIENCE_S)
        self._await_job(parcel, "done")
        assert self._job(parcel)[2] == 1

    def kill_idle(self):
        """All that wait for a request or a task. One may hold a lock that its successors need."""
        self._settle()
        for machine in self._rig.machines:
            pids = machine.processes()
            childless = set(pids) - set(map(parent, pids))
            assert childless
            for pid in childless:  # at once, because the death of one may end the others
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            eventually(lambda pids=childless: not any(map(live_group, pids)), PATIENCE_S)
        self._await_job(self._hospital.send(self._sender.parcel()), "done")

    def kill_while_ageing(self, stage):
        parcel = self._hospital.send(self._sender.parcel(codec="lossless"))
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
        parcel = self._hospital.send(self._sender.parcel(kind))
        eventually((self._rig.traps / parcel.label).exists, PATIENCE_S)
        self._await_job(self._hospital.send(self._sender.parcel()), "done")
        if kind == stages.KILLS_MACHINE:  # or it would kill the processes that later faults hold
            self._await_job(parcel, "failed")

    def deliver_twice(self, stage):
        """The second message reaches another process while the first is held."""
        with self._held_at(stage) as (parcel, pid):
            second = stages.Trap(self._rig.traps, "worker: message taken", parcel.label)
            second.lay()
            eventually(lambda: self._rig.ask("deliver", self._job(parcel)[0]), PATIENCE_S)
            assert second.caught() != pid
            second.release()

    def send_twice(self, stage):
        """The second request is answered while the first is held."""
        with self._held_at(stage) as (parcel, _):
            self._hospital.send(parcel)
            eventually(lambda: parcel.ids, PATIENCE_S)

    def flush_redis(self):
        """The workers are frozen meanwhile, so that there are messages to lose."""

        def is_waiting():
            parcel = self._hospital.send(self._sender.parcel())
            eventually(lambda: parcel.ids, PATIENCE_S)
            return self._rig.redis.messages()

        self._settle()
        groups = [machine.group for machine in self._rig.workers]
        for group in groups:
            os.killpg(group, signal.SIGSTOP)
        eventually(is_waiting, PATIENCE_S)
        self._rig.redis.flush()
        assert not self._rig.redis.messages()
        for group in groups:
            os.killpg(group, signal.SIGCONT)

    def long_outage(self, part, stage):
        """Longer than a job's attempts or its lease would last. None of them may be used up."""
        self._settle()
        with self._held_at(stage) as (parcel, _):
            offset, mend = self._rig.log_end(), self._break(part)
        self._await_log(SIGNS[part], offset)
        if part == "database" or not self._rig.is_cluster:  # SQLite is on the full disk
            time.sleep(3 * LEASE_S)
        else:
            [id] = eventually(lambda: parcel.ids, PATIENCE_S)
            self._await_log(f"{id} must wait", offset, MAX_ATTEMPTS + 1)
        mend()
        self._await_job(parcel, "done")
        eventually(lambda: self._job(parcel)[2] <= 1, PATIENCE_S)

    def _settle(self):
        eventually(lambda: not self._hospital.at_work, PATIENCE_S)
        busy = "SELECT id FROM archive_job WHERE state IN ('waiting', 'running')"
        eventually(lambda: not self._rig.ask("sql", busy), PATIENCE_S)
        self._rig.await_machines()

    @contextmanager
    def _held_at(self, stage):
        """A new upload, and the process that is held with it until the block ends."""
        parcel = self._sender.parcel(way="parts" if stage in stages.PARTS else "upload")
        trap = stages.Trap(self._rig.traps, stage, parcel.label)
        self._rig.await_machines()
        trap.lay()
        self._hospital.send(parcel)
        pid = trap.caught()
        assert live_group(pid), "the held process died before its fault"
        try:
            yield parcel, pid
        finally:
            trap.release()

    def _job(self, parcel):
        """Its id, state and attempts."""
        query = (
            "SELECT j.id, j.state, j.attempts FROM archive_job j JOIN archive_uploadedfile f "
            "ON f.recording_id = j.recording_id WHERE f.name = %s"
        )
        return eventually(lambda: self._rig.ask("sql", query, f"{parcel.label}.hea"), PATIENCE_S)[0]

    def _await_job(self, parcel, state):
        eventually(lambda: self._job(parcel)[1] == state, PATIENCE_S)
