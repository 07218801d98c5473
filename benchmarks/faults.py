"""Run a hospital's day through injected failures, and audit the archive before and after a rebuild.

The signals are synthetic. ECGARCHIVE_FAULT_RUNS chooses the runs, such as `2` or `7,embedded`: a
number is the seed of a day on the cluster set-up with a mirror.
"""

import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from benchmarks.common import print_table
from tests.faults import campaign

_EMBEDDED, _WITH_MIRROR = "embedded", "embedded-mirror"
_RUNS = ("1", "2", "3", _EMBEDDED, _WITH_MIRROR)
_AT_ONCE = 5  # Much of a run is waiting for what was killed to come back.
_AT_LEAST_A_SEED = 334
_N_KILLS, _N_OUTAGES, _N_MISHAPS, _N_HARMS = 93, 37, 147, 60
_TOTAL = "**Failures injected**"
_NAMES = {
    "kill -9 of one process, at a stage": ["kill_process", "kill_while_ageing"],
    "kill -9 of a whole machine, at a stage": ["kill_machine"],
    "kill -9 of any process at random, or of all idle ones": ["kill_at_random", "kill_idle"],
    "A worker stopped, frozen, or killed by its file": ["stop_machine", "stall_worker", "poison"],
    "PostgreSQL crashed": ["database"],
    "Redis killed or flushed": ["redis", "flush_redis"],
    "S3 killed or unreachable": ["s3", "store"],
    "Every machine's disk full, or the mirror's": ["disk", "mirror disk"],
    "A store unmounted": ["mirror", "unmount"],
    "One copy of an object flipped, cut short or removed": ["damage", "damage_upload"],
    "A connection cut before the acknowledgement": ["cut"],
    "A request, message or task sent twice": ["duplicate", "send_twice", "deliver_twice"],
    "A peer down, or refusing a result or report": ["down", "refusal"],
    "The database or a store lost or set back": [
        *("drop_database", "set_database_back", "lose_database_and_store", "lose_mirror")
    ],
}
_KIND_IS_SECOND = ("outage", "long_outage", "mishap")

Column = dict[str, int]


def main() -> list[str]:
    names = os.environ.get("ECGARCHIVE_FAULT_RUNS", ",".join(_RUNS)).split(",")
    if not all(name in _RUNS or name.isdecimal() for name in names):
        return [f"ECGARCHIVE_FAULT_RUNS takes seeds, {_EMBEDDED} and {_WITH_MIRROR}, with commas"]
    columns, failures = {}, []
    with ProcessPoolExecutor(_AT_ONCE) as pool:
        runs = {pool.submit(_run, name): name for name in names}
        for run in as_completed(runs):
            name = runs[run]
            if error := run.exception():
                failures.append(f"run {name} broke off: {error.__cause__ or error}")
                continue
            columns[name], findings = run.result()
            failures += [f"run {name}: {finding}" for finding in findings]
            _print({name: columns[name]})
    if len(columns) > 1:
        _print({name: columns[name] for name in names if name in columns})
    return failures


def _print(columns: dict[str, Column]) -> None:
    titles = {_EMBEDDED: "Embedded", _WITH_MIRROR: "Embedded, with a mirror"}
    heads = [titles.get(name, f"Cluster, seed {name}") for name in columns]
    first = next(iter(columns.values()))
    rows = [(row, *(column[row] for column in columns.values())) for row in first]
    print_table("Injected failures", ["Event or result", *heads], rows)
    sys.stdout.flush()


def _run(name: str) -> tuple[Column, list[str]]:
    started, is_cluster = time.monotonic(), name.isdecimal()
    seed = int(name) if is_cluster else 0

    def show_progress(more: str = "") -> None:
        elapsed_s = round(time.monotonic() - started)
        print(f"Run {name}, {elapsed_s} s: {len(run.landed)} failures{more}", file=sys.stderr)

    with (
        tempfile.TemporaryDirectory(prefix="ecgarchive-faults-") as folder,
        campaign.campaign(Path(folder), is_cluster, seed, name != _EMBEDDED) as run,
    ):
        try:
            _inject(run, seed, show_progress)
            n_landed, before = len(run.landed), run.verdict()
            show_progress(f", and these findings: {before.findings}")
            run.rebuild()
            after = run.verdict()
        finally:
            if kept := os.environ.get("ECGARCHIVE_FAULT_LOGS"):
                Path(kept, f"{name}.log").write_text(run.rig.log_from(0))
    book = run.book
    kinds = Counter(fault[fault[0] in _KIND_IS_SECOND] for fault in run.landed[:n_landed])
    ways = Counter(parcel.way for parcel in book.parcels)
    column = {title: sum(kinds[kind] for kind in own) for title, own in _NAMES.items()} | {
        _TOTAL: n_landed,
        "Failures whose effect was not seen": len(run.missed),
        "Admissions and discharges": len(book.bed_events),
        "Orders": len(book.orders),
        "Merges": len(book.merges),
        "Uploads over REST": ways["upload"] + ways["parts"],
        "ECGs over DICOM": ways["dicom"],
        "ECGs through the folder": ways["folder"],
        "Live recordings": len(book.streams),
        "Confirmed readings": sum(len(parcel.readings) for parcel in book.parcels),
        "Results received, with repeats": len(book.results),
        "Backups checked": book.n_backups,
        "Recordings retried by an admin": book.n_retried,
        "Orphaned objects": before.n_orphans,
        "**Findings**": len(before.findings),
        "**Findings after the rebuild**": len(after.findings),
        "Seconds": round(time.monotonic() - started),
    }
    findings = [*before.findings, *(f"after the rebuild, {each}" for each in after.findings)]
    if is_cluster and n_landed < _AT_LEAST_A_SEED:
        findings.append(f"only {n_landed} failures were injected; these missed: {run.missed}")
    return column, findings


def _inject(run: campaign.Campaign, seed: int, show_progress: Callable[[], None]) -> None:
    """The drills come before the day. Any three successive seeds share out the cluster's."""
    rig, shuffled = run.rig, run.shuffled
    if rig.is_cluster:
        # Losses first, because a rebuild would try a poisoned file again amid a later drill.
        for drills in (campaign.loss_drills(rig), campaign.drills(rig)):
            run.inject(shuffled(drills[seed % 3 :: 3]))
        kills = shuffled(campaign.kills(rig), _N_KILLS)
        mishaps = shuffled(campaign.mishaps(), _N_MISHAPS)
        run.day(
            *(kills[n::3] for n in range(3)),
            *(mishaps[n::5] for n in range(5)),
            shuffled(campaign.outages(rig), _N_OUTAGES),
            shuffled(campaign.damage(), _N_HARMS),
            n_hours=6,
            after_each_hour=show_progress,
        )
    elif rig.has_mirror:
        run.inject(shuffled(campaign.loss_drills(rig)))
        run.day(shuffled(campaign.outages(rig), 4), shuffled(campaign.damage(), 10))
    else:
        run.inject(shuffled(campaign.drills(rig)))
        breaking = shuffled(campaign.kills(rig), 25) + campaign.outages(rig)
        run.day(shuffled(breaking), shuffled(campaign.mishaps()), n_hours=3)
