"""Score `find_events` and the beat families against the cardiologists' labels, and time them."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import ecgarchive
from benchmarks.common import data_folder, headers, print_table, signals
from benchmarks.qrs_detection import WINDOW_S
from benchmarks.requirements import Requirement, report_requirements
from benchmarks.rhythm_labels import Labels, is_for_tuning, read_labels
from benchmarks.timing import best_times_s, threads
from ecgarchive import Channel, Recording
from ecgarchive.container import Container, verify
from ecgarchive.dsp.qrs import match_beats
from ecgarchive.kernels.arrays import Floats
from ecgarchive.summary import NO_FAMILY, Analysis, Event, analyse
from ecgarchive.synthetic import synthetic_holter

TUNING, HELD_OUT = HALVES = ("tuning", "held out")
PAUSE_S = 3.0
GRID_S = 0.1
VENTRICULAR = ["V", "E"]
DRAWN_RATE = 128
FIBRILLATION = {
    "sensitivity": ("fibrillation_found", "fibrillation"),
    "specificity": ("other_left", "other"),
}


def score_beats(found: Analysis, labels: Labels) -> Counter[str]:
    """A ventricular beat that was missed, or has no family, counts as wrongly sorted."""
    labelled, ours = (np.rint(1000 * each.beats_s).astype(np.int64) for each in (labels, found))
    partners = match_beats(labelled, ours, round(1000 * WINDOW_S))
    is_ventricular = np.isin(labels.codes, VENTRICULAR)
    families = found.beat_families[partners[is_ventricular & (partners >= 0)]]
    counts = np.bincount(families[families != NO_FAMILY], minlength=len(found.families))
    pairs = list(zip(counts.tolist(), found.families, strict=True))
    return Counter(
        labelled=len(labelled),
        detected=len(ours),
        matched=int((partners >= 0).sum()),
        ventricular=int(is_ventricular.sum()),
        sorted=sum(n for n, family in pairs if 2 * n > family.n_beats),
        unusual=sum(n for n, family in pairs if family.is_unusual),
    )


def score_pauses(events: Sequence[Event], labels: Labels) -> Counter[str]:
    """A pause is found if both of its ends are. Ventricular flutter has no beats, and is none."""
    beats_s = labels.beats_s
    flutter_s = labels.changes_s[[name.startswith("(VFL") for name in labels.rhythms]]
    is_pause = (np.diff(beats_s) > PAUSE_S) & (np.diff(np.searchsorted(flutter_s, beats_s)) == 0)
    labelled = np.column_stack([beats_s[:-1], beats_s[1:]])[is_pause]
    ours = [(e.start_s, e.start_s + e.duration_s) for e in events if e.kind == "pause"]
    is_same = (np.abs(labelled[:, None] - np.reshape(ours, (-1, 2))) <= WINDOW_S).all(axis=2)
    n_found = int(is_same.any(axis=1).sum())
    return Counter(pauses=len(labelled), pauses_found=n_found, false_pauses=len(ours) - n_found)


def score_fibrillation(events: Sequence[Event], labels: Labels) -> Counter[str]:
    """By duration, from the first labelled beat to the last."""
    times_s = np.arange(labels.beats_s[0], labels.beats_s[-1], GRID_S)
    truth, ours = labels.in_fibrillation(times_s), np.zeros(len(times_s), bool)
    for event in events:
        if event.kind == "irregular":
            start, stop = np.searchsorted(times_s, np.cumsum([event.start_s, event.duration_s]))
            ours[start:stop] = True
    return Counter(
        fibrillation=int(truth.sum()),
        fibrillation_found=int((truth & ours).sum()),
        other=int((~truth).sum()),
        other_left=int((~truth & ~ours).sum()),
    )


def drawn(beats_s: Floats) -> Recording:
    """A synthetic lead with one and the same QRS at each of these times."""
    at = np.rint(beats_s * DRAWN_RATE).astype(int)[:, None] + np.arange(-8, 9)
    values = np.random.default_rng(0).normal(0, 2, at.max() + DRAWN_RATE)
    np.add.at(values, at, 200 * np.exp(-0.5 * ((at / DRAWN_RATE - beats_s[:, None]) / 0.012) ** 2))
    samples = np.rint(values).astype(np.int32)
    lead = Channel(label="II", samples=samples, sampling_rate=DRAWN_RATE, gain=200, unit="mV")
    return Recording([lead])


def score(header: Path) -> Counter[str]:
    labels = read_labels(header)
    found = analyse(
        drawn(labels.beats_s) if header.parent.name == "afdb-labels" else signals(header)
    )
    counts = score_beats(found, labels) + score_pauses(found.events, labels)
    return counts + score_fibrillation(found.events, labels) + Counter(families=len(found.families))


def percent(counts: Counter[str], part: str, whole: str) -> float:
    return 100 * counts[part] / counts[whole]


def _minutes_and_share(counts: Counter[str], part: str, whole: str) -> list[str]:
    minutes = round(counts[whole] * GRID_S / 60)
    return [f"{minutes:,}", f"{percent(counts, part, whole):.1f}" if minutes else ""]


def print_scores(totals: dict[tuple[str, str], Counter[str]]) -> None:
    shares = {
        "Beats found, %": ("matched", "labelled"),
        "Detections that are beats, %": ("matched", "detected"),
        "Ventricular beats in ventricular families, %": ("sorted", "ventricular"),
        "Ventricular beats marked unusual, %": ("unusual", "ventricular"),
    }
    halves = [totals["mitdb", half] for half in HALVES]
    rows = [[name, *(f"{percent(c, *pair):.2f}" for c in halves)] for name, pair in shares.items()]
    rows.append(["Pauses found", *(f"{c['pauses_found']} of {c['pauses']}" for c in halves)])
    rows.append(["False pauses", *(c["false_pauses"] for c in halves)])
    print_table("Beats and pauses in mitdb", ["Figure", "Tuning", "Held out"], rows)
    print_table(
        "Fibrillation found as irregular",
        ["Recordings", "Fibrillation, min", "Sensitivity, %", "Other, min", "Specificity, %"],
        [
            [
                ", ".join(name),
                *(
                    cell
                    for pair in FIBRILLATION.values()
                    for cell in _minutes_and_share(counts, *pair)
                ),
            ]
            for name, counts in totals.items()
        ],
    )


def cost(recording: Recording) -> list[float]:
    """The CPU time to store and to analyse, and the bytes of the analysis and of a lossy blob."""

    def store() -> None:
        verify(Container(ecgarchive.compress(recording)), recording)

    with threads(1):
        times_s = best_times_s([store, lambda: bytes(analyse(recording))])
    return [*times_s, len(bytes(analyse(recording))), len(ecgarchive.compress(recording, "beat"))]


def measure_costs() -> list[Requirement]:
    sets = {
        "Every sixth of mitdb": map(signals, headers("mitdb")[::6]),
        "svdb 800, 128 Hz": [signals(data_folder() / "svdb/800.hea")],
        "Synthetic 24 h, 2 leads at 250 Hz": map(synthetic_holter, [86_400]),
        "Synthetic 10 min, 12 leads at 1,000 Hz": [synthetic_holter(600, 1000, 12)],
    }
    rows, requirements = [], []
    for name, recordings in sets.items():
        store_s, scan_s, n_bytes, lossy_bytes = np.mean([cost(each) for each in recordings], axis=0)
        times_ms = (f"{1000 * each:,.0f}" for each in (store_s, scan_s))
        rows.append([name, *times_ms, f"{n_bytes:,.0f}", f"{100 * n_bytes / lossy_bytes:.1f}"])
        requirements.append(Requirement(f"Time added, %: {name}", 100 * scan_s / store_s, 25))
    heading = ["Recordings", "Compress and verify, ms", "Scan, ms", "Bytes", "% of `beat`"]
    print_table("The cost of events", heading, rows)
    return requirements


def measure_events() -> list[Requirement]:
    totals: dict[tuple[str, str], Counter[str]] = {}
    most_families = 0
    for database in ("afdb-labels", "cpsc2021", "mitdb"):
        totals |= {(database, half): Counter() for half in HALVES}
        for header in headers(database):
            counts = score(header)
            totals[database, TUNING if is_for_tuning(header) else HELD_OUT] += counts
            most_families = max(most_families, counts["families"])
    print_scores(totals)
    mitdb = totals["mitdb", HELD_OUT]
    n_false = sum(totals["mitdb", half]["false_pauses"] for half in HALVES)
    found, sorted_ = (
        percent(mitdb, "pauses_found", "pauses"),
        percent(mitdb, "sorted", "ventricular"),
    )
    requirements = [
        Requirement("Pauses found, held-out mitdb, %", found, 95, at_least=True),
        Requirement("False pauses, all of mitdb", n_false, 6),
        Requirement("Ventricular beats sorted, held-out mitdb, %", sorted_, 90, True, aim=97),
        Requirement("Families in one recording", most_families, 30),
    ]
    for name, counts in {
        "held-out afdb-labels": totals["afdb-labels", HELD_OUT],
        "all of cpsc2021": totals["cpsc2021", TUNING] + totals["cpsc2021", HELD_OUT],
    }.items():
        for figure, pair in FIBRILLATION.items():
            title = f"Fibrillation, {figure}, {name}, %"
            requirements.append(Requirement(title, percent(counts, *pair), 93, True, aim=97))
    return requirements + measure_costs()


def main() -> list[str]:
    return report_requirements("Holter events", measure_events())
