"""Measure how `beat`'s default target changes XQRS's detections and the ST levels on mitdb."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from wfdb import processing

import ecgarchive
from benchmarks.common import headers, is_held_out, print_table
from benchmarks.qrs_detection import labelled_beats
from ecgarchive import Channel
from ecgarchive.dsp.qrs import Places
from ecgarchive.source import Excerpt, load

EXCERPT_S = 300
SAME_BEAT_S, MOVED_S = 0.15, 0.01
PR_SEGMENT_S, ST_SEGMENT_S = (-0.09, -0.07), (0.1, 0.12)  # from the R peak


def xqrs(lead: Channel) -> Places:
    return processing.xqrs_detect(lead.physical(), lead.sampling_rate, verbose=False)


def distances_s(places: Places, others: Places, sampling_rate: float) -> NDArray[np.float64]:
    """From each place to the nearest of the others."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = np.searchsorted(padded, places)
    return np.minimum(padded[after] - places, places - padded[after - 1]) / sampling_rate


def st_levels_uv(lead: Channel, beats: Places) -> NDArray[np.float64]:
    def level(span_s: tuple[float, float]) -> NDArray[np.float64]:
        offsets = np.arange(*(round(edge_s * lead.sampling_rate) for edge_s in span_s))
        return lead.samples.take(beats[:, None] + offsets, mode="clip").mean(1)

    return (level(ST_SEGMENT_S) - level(PR_SEGMENT_S)) * lead.step_uv


def compare(header: Path) -> tuple[list[int], NDArray[np.float64]]:
    """The table's counts, and each labelled beat's change in ST level."""
    recording = load(Excerpt(ecgarchive.read(header), 0, EXCERPT_S, [0]))
    uploaded, labels = recording.channels[0], labelled_beats(recording)
    decoded = ecgarchive.decompress(ecgarchive.compress(recording, "beat")).channels[0]
    before, after, rate = xqrs(uploaded), xqrs(decoded), uploaded.sampling_rate
    shifts_s = distances_s(before, after, rate)
    lost, added = (
        before[shifts_s > SAME_BEAT_S],
        after[distances_s(after, before, rate) > SAME_BEAT_S],
    )
    counts = [len(before)]
    for changed in (lost, added):
        counts += [len(changed), (distances_s(changed, labels, rate) <= SAME_BEAT_S).sum()]
    counts.append(((shifts_s > MOVED_S) & (shifts_s <= SAME_BEAT_S)).sum())
    return counts, np.abs(st_levels_uv(decoded, labels) - st_levels_uv(uploaded, labels))


def main() -> None:
    found = {header: compare(header) for header in headers("mitdb")}
    worst = max(found, key=lambda header: found[header][0][1] + found[header][0][3])
    groups = {
        "All 48": list(found),
        "Held out": list(filter(is_held_out, found)),
        f"Most lost and added: {worst.stem}": [worst],
    }
    rows = []
    for name, chosen in groups.items():
        counts = np.sum([found[header][0] for header in chosen], axis=0)
        changes_uv = np.concatenate([found[header][1] for header in chosen])
        st = (f"{change_uv:.1f}" for change_uv in np.percentile(changes_uv, [50, 99, 100]))
        rows.append([name, *(f"{count:,}" for count in counts), *st])
    beats = ["Detected before", "Lost", "Lost, labelled", "Added", "Added, labelled", "Moved"]
    heading = [
        "Recordings",
        *beats,
        *(f"ST change, µV: {name}" for name in ("median", "99th percentile", "largest")),
    ]
    print_table("Diagnostic fidelity", heading, rows)
