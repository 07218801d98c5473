"""Compare `spiht` with Tables 1 to 4 and Figure 1 of Alesanco and García (2007)."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

import ecgarchive
from benchmarks.common import bit_rate, blocks_over, by_block, headers, print_table, signals
from ecgarchive import Recording
from ecgarchive.coding.baseline_wander import estimate_wander
from ecgarchive.container import make_plan
from ecgarchive.container.writer import write_without_report
from ecgarchive.source import Excerpt, load

BLOCK_SAMPLES = {"mitdb": 1024, "cdb": 512}
TARGETS = (5, 10, 20)
REMOVED_S = 300  # at most, of each recording, in the tables with the baseline removed
CURVE_BLOCK_SAMPLES = (32, 64, 128, 256, 512, 1024, 2560, 5120)
CURVE_RMS_UV = (10, 20, 40)

# (database, baseline): {(metric, lead): the paper's bit/s and RMS in µV at each target}.
PAPER = {
    ("mitdb", "kept"): {
        ("wwprd_h", 1): ((698, 361, 192), (9.96, 20.54, 46.48)),
        ("wwprd_h", 2): ((856, 494, 238), (7.51, 13.95, 29.52)),
        ("wwprd_w", 1): ((590, 320, 168), (14.3, 30.52, 69.76)),
        ("wwprd_w", 2): ((816, 491, 244), (9.34, 19.09, 43.98)),
    },
    ("mitdb", "removed"): {
        ("wwprd_h", 1): ((717, 374, 196), (9.51, 19.28, 42.36)),
        ("wwprd_h", 2): ((875, 514, 247), (7.2, 13.21, 27.34)),
        ("wwprd_w", 1): ((801, 459, 227), (8.97, 17.98, 40.59)),
        ("wwprd_w", 2): ((1035, 712, 387), (6.58, 11.92, 25.85)),
    },
    ("cdb", "kept"): {
        ("wwprd_h", 1): ((530, 298, 167), (9.36, 18.77, 40.05)),
        ("wwprd_h", 2): ((591, 330, 178), (6.83, 13.23, 27.74)),
        ("wwprd_w", 1): ((558, 313, 169), (8.94, 18.27, 40.34)),
        ("wwprd_w", 2): ((623, 350, 175), (6.68, 13.49, 30.4)),
    },
    ("cdb", "removed"): {
        ("wwprd_h", 1): ((551, 311, 174), (8.87, 17.66, 36.69)),
        ("wwprd_h", 2): ((610, 342, 181), (6.53, 12.57, 26.02)),
        ("wwprd_w", 1): ((655, 396, 210), (7.3, 14.63, 31.84)),
        ("wwprd_w", 2): ((746, 478, 250), (5.28, 10.2, 22.13)),
    },
}


def without_wander(recording: Recording) -> Recording:
    """Section 5: what a low-pass at 0.5 Hz lets through is subtracted, and thrown away."""
    leads = []
    for lead in recording.channels:
        rest = lead.samples - estimate_wander(lead.samples, lead.sampling_rate) + lead.baseline
        leads.append(replace(lead, samples=np.rint(rest).astype(np.int32)))
    return replace(recording, channels=leads)


def encode(recording: Recording, target: str, block_samples: int, coding: str = "plain") -> bytes:
    """Always with `spiht`, even where `compress` would find a lossless file smaller."""
    plan = make_plan(recording, "spiht", target, block_samples, {"coding": coding})
    write_without_report(recording, sink := io.BytesIO(), plan)
    return sink.getvalue()


def measure(recording: Recording, metric: str, bound: int, block_samples: int) -> list[float]:
    target = f"{metric}={bound}"
    blobs = [encode(recording, target, block_samples, coding) for coding in ("plain", "arithmetic")]
    before, decoded = recording.channels[0], [ecgarchive.decompress(b).channels[0] for b in blobs]
    return [
        *(bit_rate(len(blob), recording) for blob in blobs),
        *(by_block(name, before, decoded[1], block_samples).mean() for name in (metric, "rms_uv")),
        sum(blocks_over(target, before, after, block_samples) for after in decoded),
    ]


def rows(database: str, baseline: str) -> Iterator[list[object]]:
    records = [signals(header) for header in headers(database)]
    if baseline == "removed":
        records = [without_wander(load(Excerpt(each, 0, REMOVED_S))) for each in records]
    for (metric, lead), figures in PAPER[database, baseline].items():
        leads = [each.select([lead - 1]) for each in records]
        for bound, paper_rate, paper_rms in zip(TARGETS, *figures, strict=True):
            found = np.array([measure(x, metric, bound, BLOCK_SAMPLES[database]) for x in leads])
            plain, arithmetic, reached, rms_uv, _ = found.mean(0)
            rates = [paper_rate, f"{plain:.0f}", f"{arithmetic:.0f}"]
            errors = [f"{reached:.2f}", f"{paper_rms:.1f}", f"{rms_uv:.1f}", int(found[:, 4].sum())]
            yield [f"`{metric}={bound}`", lead, *rates, *errors]


def print_paper_table(database: str, baseline: str) -> None:
    rates = ["Paper, bit/s", "`coding=plain`, bit/s", "Default coding, bit/s"]
    errors = ["Mean WWPRD, %", "Paper, RMS µV", "Ours, RMS µV", "Blocks over target"]
    title = f"`spiht` beside its paper: {database}, baseline {baseline}"
    print_table(title, ["Target", "Lead", *rates, *errors], rows(database, baseline))


def mean_bit_rate(records: Sequence[Recording], rms_uv: int, block_samples: int) -> float:
    rates = [bit_rate(len(encode(x, f"rms_uv={rms_uv}", block_samples)), x) for x in records]
    return float(np.mean(rates))


def print_block_curve() -> None:
    """Figure 1. An RMS error means the same at every block length, which a percentage does not."""
    records = [without_wander(signals(header)) for header in headers("cdb")]
    print_table(
        "`spiht` by block length: cdb, baseline removed, `coding=plain`",
        ["Block, samples", *(f"Bit/s at `rms_uv={rms_uv}`" for rms_uv in CURVE_RMS_UV)],
        (
            [block, *(f"{mean_bit_rate(records, rms_uv, block):.0f}" for rms_uv in CURVE_RMS_UV)]
            for block in CURVE_BLOCK_SAMPLES
        ),
    )


def main() -> None:
    for database, baseline in PAPER:
        print_paper_table(database, baseline)
    print_block_curve()
