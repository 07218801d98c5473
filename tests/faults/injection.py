"""The faults of a busy day. They strike whatever the hospital is doing, and may overlap.

Each returns once its effect has been seen, or raises Missed.
"""

import os
import re
import signal
import threading
import time
import uuid
from collections import defaultdict
from contextlib import contextmanager, suppress

from tests.deployment import eventually
from tests.faults import audit, stages
from tests.faults.rig import PATIENCE_S, AgentError, live_group
from tests.faults.wires import Mishap, Refused

SIGNS = {
    "database": "OperationalError",
    "store": "StoreUnavailableError",
    "s3": "StoreUnavailableError",
    "redis": "The broker did not take",
    "disk": "No space left|disk is full",
    "mirror disk": "No space left|disk is full",
    "mirror": "Uploads are kept until",
}
_KEYS = {
    "blob": "SELECT key FROM archive_blob b JOIN archive_recording r ON r.blob_id = b.id "
    "WHERE r.id = %s",
    "lossless copy": "SELECT key FROM archive_blob b JOIN archive_recording r "
    "ON r.lossless_copy_id = b.id WHERE r.id = %s",
    "model": "SELECT key FROM archive_blob b JOIN archive_patientmodel m ON m.blob_id = b.id "
    "JOIN archive_modeluse u ON u.model_id = m.id WHERE u.recording_id = %s",
}
PARTS = (*_KEYS, "entry", "chart's entry")

# The hospital's episode that leads to a stage, by the stage's first word, or to an exchange.
_EPISODES = {
    "part": "upload_in_parts",
    **dict.fromkeys(("dicom", "worklist", "store", "commitment", "report"), "cart"),
    **dict.fromkeys(("hl7", "message"), "admission"),
    **dict.fromkeys(("stream", "opening", "piece", "fold"), "stream"),
    **dict.fromkeys(("monitor", "waveform"), "monitor"),
    **{name: name for name in ("folder", "reading", "merge")},
    "admin": "merge_by_admin",
    **dict.fromkeys(stages.LOSSY_ONLY, "lossy_upload"),
}
_PROMPT_EVERY_S = 10
_SHOWS_WITHIN_S = 20


class Missed(Exception):
    """The fault had no effect that could be seen, so it does not count."""


class Injector:
    """`chance_s` is the time for what is under way to come by, before another episode begins."""

    def __init__(self, rig, hospital, rng):
        self.chance_s = 0
        self._rig, self._hospital, self._rng = rig, hospital, rng
        self._book, self._wires, self._sender = hospital.book, hospital.wires, hospital.sender
        self._turns = defaultdict(threading.Lock)

    def kill_process(self, stage):
        with self._caught_at(stage) as pid:
            self._kill(pid)

    def kill_machine(self, stage):
        with self._caught_at(stage) as pid:
            self._kill(pid, with_machine=True)

    def kill_at_random(self):
        """Any one process, busy or idle: a command, a listener, gunicorn, Celery or a child."""
        pids = [pid for machine in self._rig.machines for pid in machine.processes()]
        self._kill(self._rng.choice(pids or [None]))

    def outage(self, part, stage):
        """It begins while a process is at that stage, and lasts until the log shows it."""
        with self._caught_at(stage):
            offset, mend = self._rig.log_end(), self._break(part)
        try:
            self._keep_busy("web", lambda: self._is_logged(SIGNS[part], offset), _SHOWS_WITHIN_S)
        finally:
            mend()

    def mishap(self, kind, exchange):
        self._wires.plan(exchange, mishap := Mishap(kind))
        self._keep_busy("admin" if exchange == "merge" else exchange, mishap.is_seen.is_set)

    def damage(self, harm, part, store):
        """The recording must stay readable, and the copy be mended when its check is due."""
        parcel, key = self._keep_busy(
            stages.LOSSY_ONLY[0], lambda: self._find_victim(part), every_s=6 * _PROMPT_EVERY_S
        )  # More uploads would only keep the mirror behind.
        with suppress(AgentError):
            if before := self._rig.ask("harm_object", store, key, harm, self._rng.random()):
                self._await_repair(parcel, store, key, before)
                return
        raise Missed

    def _find_victim(self, part):
        """An upload that has two intact copies, and the key of one of its objects."""
        sound = [p for p in self._book.parcels if p.ids and not p.is_erased and not p.is_aged]
        if part in ("model", "lossless copy"):
            sound = [parcel for parcel in sound if parcel.fields["codec"] != "lossless"]
        if not sound:
            return None
        parcel = self._rng.choice(sound)
        found = self._wires.request("GET", parcel.route, "admin").json()
        with suppress(AgentError):
            if found["status"] == "stored" and found["copies"]["intact"] == 2:
                keys = self._keys_of(part, found)
                return keys and (parcel, self._rng.choice(keys))
        self._wires.pause()
        return None

    def _keys_of(self, part, recording):
        id, chart = (uuid.UUID(recording[name]).hex for name in ("id", "patient_id"))
        if part in _KEYS:
            return [key for (key,) in self._rig.ask("sql", _KEYS[part], id)]
        kind, id = ("recordings", id) if part == "entry" else ("charts", chart)
        found = self._rig.ask("objects", "main", f"ledger/{kind}/{id[:2]}/{id}")
        return list(audit.newest_entries(found).values())

    def _await_repair(self, parcel, store, key, before):
        def is_readable():
            with suppress(Refused):  # The other copy may have an outage.
                self._book.complaints += audit.of_content(self._wires, parcel, parcel.route)
                return True
            return self._wires.pause()

        def is_mended():
            with suppress(AgentError):
                self._rig.ask("run_scheduled_checks", key)
                found = self._rig.ask("objects", store, key.rpartition("-")[0])
                newest = audit.newest_entries(found).values()  # It is written, and not copied.
                is_written = any(each >= key and audit.revision_in(found[each]) for each in newest)
                if found.get(key) == before or is_written:
                    return True
            return self._wires.pause()

        eventually(is_readable, PATIENCE_S)
        eventually(is_mended, PATIENCE_S)

    def _break(self, part):
        """Return what mends it."""
        rig = self._rig
        if part == "mirror":
            rig.ask("unmount", rig.volumes[part])
            return lambda: rig.ask("mount", rig.volumes[part])
        if part in ("disk", "mirror disk"):
            homes = [machine.home for machine in rig.machines]
            disks = homes if part == "disk" else [rig.volumes["mirror"].disk]
            for disk in disks:
                rig.ask("fill", disk)
            return lambda: [rig.ask("make_room", disk) for disk in disks]
        if part == "s3":
            rig.s3.kill()
            return rig.s3.start
        server = {"database": rig.postgres, "store": rig.cable, "redis": rig.redis}[part]
        server.stop()
        return server.start

    @contextmanager
    def _caught_at(self, stage):
        """The next process that comes to a stage, which is held there until the block ends."""
        trap = stages.Trap(self._rig.traps, stage, stages.ANY)
        with self._turns[stage]:
            trap.lay()
            try:
                pid = self._keep_busy(stage, trap.holder)
                if not live_group(pid):
                    raise Missed
                yield pid
            finally:
                trap.release()

    def _keep_busy(self, goal, check, patience_s=PATIENCE_S, every_s=_PROMPT_EVERY_S):
        """Have the hospital work towards a stage or an exchange, until `check` gives a result."""
        episode = _EPISODES.get(goal) or _EPISODES.get(goal.partition(":")[0], "upload")
        started_s = time.monotonic()
        prompt_at_s = started_s + self.chance_s
        while not (found := check()):
            if (now_s := time.monotonic()) > started_s + patience_s:
                raise Missed
            if now_s > prompt_at_s and self._hospital.prompt(episode):
                prompt_at_s = now_s + every_s
            self._wires.pause(0.05)
        return found

    def _kill(self, pid, with_machine=False):
        group = pid and live_group(pid)
        if not group or group not in [machine.group for machine in self._rig.machines]:
            raise Missed
        try:
            os.kill(-group if with_machine else pid, signal.SIGKILL)
        except ProcessLookupError:
            raise Missed from None
        eventually(lambda: not live_group(pid), PATIENCE_S)
        return group

    def _is_logged(self, pattern, offset, times=1):
        return len(re.findall(pattern, self._rig.log_from(offset))) >= times

    def _await_log(self, pattern, offset, times=1):
        eventually(lambda: self._is_logged(pattern, offset, times), PATIENCE_S)
