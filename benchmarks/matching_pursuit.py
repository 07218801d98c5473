"""Compare `matching-pursuit` with the results of Ruiz-Reyes and others."""

import io
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import ecgarchive
from benchmarks.common import (
    TUNING_RECORDS,
    bit_rate,
    blocks_over,
    by_block,
    data_folder,
    print_table,
    signals,
)
from ecgarchive import Recording
from ecgarchive.codecs.matching_pursuit import preprocessing
from ecgarchive.codecs.matching_pursuit.beats import find_fiducials
from ecgarchive.container import make_plan, write_container
from ecgarchive.source import Excerpt, load

CODEC = "matching-pursuit"
PAPER_RECORDS = (100, 101, 103, 119, 202, 205, 207, 209)
PAPER_MEAN_BIT_RATE = 140  # at a PRD of 7 %
PAPER_202 = {7: 97.8, 12: 51.5}  # PRD: bit/s
SPREAD = (100, 103, 107, 117, 119, 202, 207, 213, 232)
BLOCK_SAMPLES = 3600


def first_lead(record: int, start_s: float = 0, length_s: float | None = None) -> Recording:
    return load(Excerpt(signals(data_folder() / f"mitdb/{record}.hea"), start_s, length_s, [0]))


def preprocessed(recording: Recording) -> Recording:
    """The filtered, baseline-free signal that the paper codes and measures against."""
    lead = recording.channels[0]
    samples, rate = lead.samples.astype(np.int64), lead.sampling_rate
    fiducials = find_fiducials(samples, rate, lead.step_uv)
    samples = preprocessing.filter_sections(samples, fiducials, rate)
    places = fiducials - preprocessing.knot_lead(rate)
    heights = preprocessing.knot_heights(samples, places, rate)
    samples -= preprocessing.spline_baseline(places, heights, len(samples))
    return Recording([replace(lead, samples=samples.astype(np.int32), baseline=0)])


def measure(recording: Recording, metric: str, target: str, **options: object) -> list[float]:
    """The whole file's bit/s, and a metric over the whole lead."""
    blob = ecgarchive.compress(recording, CODEC, target, 0, options)
    decoded = ecgarchive.decompress(blob).channels[0]
    return [bit_rate(len(blob), recording), by_block(metric, recording.channels[0], decoded, 0)[0]]


def cells(figures: np.ndarray) -> list[str]:
    return [f"{rate:.1f} at {error:.1f} %" for rate, error in figures.reshape(-1, 2)]


def eight_minutes() -> Iterator[list[object]]:
    found = []
    for record in PAPER_RECORDS:
        upload = first_lead(record, 0, 60)
        clean = preprocessed(upload)
        found.append(
            measure(clean, "prd", "none")
            + measure(clean, "prd", "prd=7")
            + measure(upload, "prdn", "none", baseline="separate", filter="sections")
        )
        yield [record, *cells(np.array(found[-1]))]
    yield ["Mean", *cells(np.mean(found, axis=0))]
    yield ["Paper", f"{PAPER_MEAN_BIT_RATE} at 7 %", "", ""]


def record_202() -> Iterator[list[object]]:
    """The paper does not say which minute it took."""
    minutes = [preprocessed(first_lead(202, 60 * minute, 60)) for minute in range(30)]
    for prd, paper in PAPER_202.items():
        found = np.array([measure(minute, "prd", "none", prd=prd) for minute in minutes])
        spread = np.percentile(found[:, 0], [0, 50, 100])
        yield [f"{prd} %", paper, *cells(found[0]), *(f"{rate:.1f}" for rate in spread)]


def default_target() -> Iterator[list[object]]:
    for record in SPREAD:
        recording, sink = first_lead(record), io.BytesIO()
        started = time.process_time()
        report = write_container(recording, sink, make_plan(recording, CODEC)).report
        encoded, blob = time.process_time(), sink.getvalue()
        ecgarchive.decompress(blob, 600, 10)
        read = time.process_time()
        decoded = ecgarchive.decompress(blob).channels[0]
        yield [
            f"{record}{'' if record in TUNING_RECORDS else ' (held out)'}",
            f"{bit_rate(len(blob), recording):.0f}",
            f"{100 * report.correction_bytes / len(blob):.1f}",
            blocks_over("prdn=9", recording.channels[0], decoded, BLOCK_SAMPLES),
            f"{encoded - started:.1f}",
            f"{1000 * (read - encoded):.0f}",
        ]


def main() -> None:
    columns = ["No target, PRD", "`prd=7`, PRD", "No target, from the upload, PRDN"]
    print_table("The paper's eight minutes, bit/s", ["Recording", *columns], eight_minutes())
    columns = ["Paper", "First minute", "Cheapest minute", "Median minute", "Costliest minute"]
    print_table("Recording 202 with no target, bit/s", ["PRD", *columns], record_202())
    columns = ["bit/s", "Correction, %", "Blocks over", "Encode, CPU s", "Read 10 s, CPU ms"]
    print_table("Whole first leads at `prdn=9`", ["Recording", *columns], default_target())
