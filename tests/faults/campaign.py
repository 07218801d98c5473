"""Which faults there are, and a run of them from an empty archive to the verdict."""

import itertools
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from tests.faults import audit, injection, losses, stages
from tests.faults.hospital import Hospital
from tests.faults.rig import PATIENCE_S, Rig

_HARMS, _STORES = ("flip", "cut", "remove"), ("main", "mirror")
# Where the held process needs that part next.
_OUTAGES = {
    "database": [
        *("web: all files kept", "web: rows uncommitted", "worker: job claimed"),
        *("worker: blob written", "worker: rows uncommitted", "part: kept"),
        *("dicom: rows uncommitted", "folder: files kept", "hl7: order uncommitted"),
        *("monitor: piece uncommitted", "merge: rows uncommitted", "result: acknowledged"),
        *("fold: part written", "mirror: object copied"),
    ],
    "store": [
        *("web: files checked", "web: one file kept", "worker: job claimed"),
        *("worker: blob packed", "worker: blob written", "worker: rows committed"),
        *("dicom: entry unwritten", "hl7: entry unwritten", "fold: all parts kept"),
    ],
    "s3": ["worker: blob written"],
    "redis": ["web: rows committed", "folder: entry unwritten", "web: entry written"],
    "disk": [
        *("web: body unread", "worker: job claimed", "worker: models written"),
        *("dicom: files kept", "folder: files unmoved"),
    ],
    "mirror disk": ["worker: blob proved", "web: all files kept"],
    "mirror": ["worker: blob proved", "mirror: object copied", "report: unsent"],
}
_EXCHANGES = ("upload", "piece", "reading", "merge", "message", "waveform", "store", "commitment")
_UNMOUNTED_AT = [
    *("part: kept", "web: files checked", "web: one file kept", "web: all files kept"),
    *("web: entry written", "worker: job claimed", "worker: blob packed", "worker: blob written"),
    *("worker: blob proved", "worker: entry written"),
]
_EVERY_HOUR = ("cart", "folder", "upload", "admission", "stream", "monitor", "merge")
_N_TRIES, _CHANCE_S = 3, 3


def kills(rig):
    """Like the next three, this gives faults: each a method of the injector, and its arguments."""
    places = [*stages.PARTS, *stages.WEB, *stages.WORKER, *stages.DICOM, *stages.FOLDER]
    places += [*stages.HL7, *stages.PEOPLE, *stages.PERIODIC]
    if rig.has_mirror:  # The mirror's work then drops the uploads.
        places = [*stages.MIRROR, *(each for each in places if each != "worker: one file dropped")]
    faults = itertools.product(("kill_process", "kill_machine"), places)
    return [*faults, *[("kill_at_random",)] * 16]


def outages(rig):
    parts = ["disk", *(["mirror", "mirror disk"] if rig.has_mirror else [])]
    parts += ["database", "store", "s3", "redis"] if rig.is_cluster else []
    return [("outage", part, stage) for part in parts for stage in _OUTAGES[part]]


def mishaps():
    faults = list(itertools.product(["mishap"], ("cut", "duplicate"), _EXCHANGES))
    faults += [("mishap", kind, "result") for kind in ("down", "cut", "refusal")]
    return [*faults, ("mishap", "refusal", "report"), ("mishap", "cut", "opening")]


def damage():
    return list(itertools.product(["damage"], _HARMS, injection.PARTS, _STORES))


def drills(rig):
    faults = [("stall_worker", "worker: job claimed"), ("stall_worker", "worker: blob proved")]
    faults += [("poison", kind) for kind in stages.POISONS]
    faults += [("kill_idle",), ("stop_machine", "worker: blob packed")]
    faults += [("send_twice", stage) for stage in ("web: files checked", "web: all files kept")]
    faults += [("deliver_twice", f"worker: {stage}") for stage in ("job claimed", "blob proved")]
    ageing = ("worker: blob written", "ageing: rows uncommitted", "worker: rows committed")
    faults += [("kill_while_ageing", stage) for stage in ageing]
    parts = ("disk", "store", "database") if rig.is_cluster else ("disk",)
    faults += [("long_outage", part, "worker: job claimed") for part in parts]
    return [*faults, ("flush_redis",)] if rig.is_cluster else faults


def loss_drills(rig):
    """A cluster's main store is S3, which has no volume to unmount."""
    faults = list(itertools.product(["damage_upload"], _HARMS, _STORES))
    faults += [] if rig.is_cluster else [("unmount", "main", stage) for stage in _UNMOUNTED_AT]
    faults += [("unmount", "mirror", stage) for stage in _UNMOUNTED_AT[1::4]]
    faults += [("drop_database", change) for change in losses.CHANGES]
    return [*faults, ("set_database_back",), ("lose_database_and_store",), ("lose_mirror",)]


class Campaign:
    """The seed fixes the faults and their order, though not what they strike, nor when."""

    def __init__(self, rig, hospital, rng):
        self.rig, self.hospital, self.book, self._rng = rig, hospital, hospital.book, rng
        self._injector = losses.LossInjector(rig, hospital, random.Random(rng.random()))
        self.landed, self.missed = [], []

    def inject(self, faults):
        """One after another. A fault does not wait for the archive to get over the last one."""
        for fault in faults:
            offset = self.rig.log_end()
            try:
                has_landed = any(self._try(fault) for _ in range(_N_TRIES))
            except AssertionError as error:
                error.add_note(f"In {fault}, after {self.landed[-3:]}:")
                error.add_note(self.rig.log_from(offset)[-4000:])
                raise
            (self.landed if has_landed else self.missed).append(fault)

    def _try(self, fault):
        try:
            getattr(self._injector, fault[0])(*fault[1:])
        except injection.Missed:
            return False
        return True

    def shuffled(self, faults, count=None):
        """All of them once, or else again and again until there are `count`."""
        rounds = (self._rng.sample(faults, len(faults)) for _ in itertools.count())
        return list(itertools.islice(itertools.chain.from_iterable(rounds), count or len(faults)))

    def day(self, *series, n_hours=1, after_each_hour=lambda: None):
        """Inject several series of faults side by side, each spread evenly over the hours.

        Beside the episodes that the faults ask for, each hour has some of its own.
        """
        routine = itertools.cycle(_EVERY_HOUR)
        self._injector.chance_s = _CHANCE_S if n_hours > 1 else _CHANCE_S / 3
        with ThreadPoolExecutor(len(series)) as pool:
            for hour in range(n_hours):
                for episode in itertools.islice(routine, -(-len(_EVERY_HOUR) // n_hours)):
                    self.hospital.begin(episode)
                if hour == n_hours // 3:
                    self.hospital.begin("holter")
                if hour == n_hours // 2:
                    self.hospital.begin("backup")
                try:
                    list(pool.map(self.inject, (faults[hour::n_hours] for faults in series)))
                except BaseException:
                    self.hospital.wires.close()  # which ends the other series
                    raise
                after_each_hour()

    def verdict(self, patience_s=PATIENCE_S):
        """Audit once the archive has come to rest, or has got no nearer to it for so long."""
        fewest, deadline_s = (True, float("inf")), 0
        while True:
            left = audit.of_work_left(self.rig, self.hospital)
            is_busy = bool(left)
            if not (is_busy and patience_s):
                left += audit.of_quiet_archive(self.rig, self.hospital)
            if (is_busy, len(left)) < fewest:
                fewest, deadline_s = (is_busy, len(left)), time.monotonic() + patience_s
            if not left or time.monotonic() >= deadline_s:
                return audit.audit(self.rig, self.hospital, left)
            time.sleep(0.5)

    def rebuild(self):
        """Drop the database and rebuild it. A cart and a monitor then rely on what it knew."""
        self.inject([("drop_database",)])
        for episode in ("earlier_order", "monitor"):
            self.hospital.begin(episode)


@contextmanager
def campaign(folder, is_cluster, seed, has_mirror=False):
    rig, rng = Rig(folder, is_cluster, has_mirror), random.Random(seed)
    with rig.running(), closing(Hospital(rig, random.Random(rng.random()))) as hospital:
        hospital.connect()
        yield Campaign(rig, hospital, rng)
