"""`epe`, `ewt-epe` and `ewt-spiht` beside the tables of Kaur (2015), on lead 1 of mitdb.

Her PRD is `prd_raw` over the whole excerpt. Her ratios are turned into bit/s; ours count the whole
file. The codecs run with `coding=plain`, as hers do, in blocks of one minute.
"""

import io
import time
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

import ecgarchive
from benchmarks.common import bit_rate, by_block, data_folder, is_held_out, print_table, signals
from ecgarchive import Recording
from ecgarchive.container import make_plan, write_container
from ecgarchive.source import Excerpt, load

Records = tuple[tuple[int, ...], int]  # their numbers, and the seconds taken of each

SET_1 = ((100, 101, 102, 103, 107, 109, 111, 115, 117, 118, 119), 1800)
SET_2 = ((104, 107, 111, 112, *range(115, 120), 201, 207, 208, 209, 212, 214, 228, 231, 232), 60)
ONLY_117 = ((117,), 60)
TABLE_7 = ((*range(100, 110), *range(111, 120), *range(121, 125), 200), 1800)
NAMES = {SET_1: "Set 1", SET_2: "Set 2", ONLY_117: "117", TABLE_7: "100 to 200"}

BLOCK_SAMPLES = 60 * 360
ELEVEN_BITS, SIXTEEN_BITS = 11 * 360, 16 * 360  # bit/s before compression

# Codec, records, EPE of D4 to D1, and her CR and PRD: Tables 5, 6, 10 and the means of Table 7.
EPE_FIGURES = (
    ("epe", ONLY_117, 85, 23.49, 0.98),
    ("epe", ONLY_117, 96, 20.06, 0.59),
    ("epe", ONLY_117, 97, 16.50, 0.55),
    ("epe", ONLY_117, 99, 6.74, 0.48),
    ("epe", SET_2, 85, 20.50, 2.02),
    ("epe", SET_2, 96, 15.02, 1.64),
    ("epe", SET_2, 97, 13.55, 1.50),
    ("epe", SET_2, 99, 8.41, 1.50),
    ("ewt-epe", ONLY_117, 85, 34.28, 3.30),
    ("ewt-epe", TABLE_7, 85, 32.79, 3.31),
)

# Records, and her CR and PRD: Figures 22 to 25, and the ends and middle of Tables 8 and 9.
SPIHT_FIGURES = (
    (ONLY_117, 35.9, 1.15),
    (ONLY_117, 29.2, 1.07),
    (ONLY_117, 14.62, 0.98),
    (ONLY_117, 5.93, 0.95),
    (SET_1, 40.15, 2.08),
    (SET_1, 20.07, 1.59),
    (SET_1, 10.66, 1.51),
    (SET_2, 23.01, 1.36),
    (SET_2, 16.9, 1.27),
    (SET_2, 12.79, 1.22),
)

SPREAD = (100, 103, 107, 117, 119, 202, 207, 213, 232)


@cache
def excerpt(number: int, duration_s: int) -> Recording:
    lead = signals(data_folder() / "mitdb" / f"{number}.hea").select([0])
    return load(Excerpt(lead, 0, duration_s))


def measure(records: Records, codec: str, target: str, **options: object) -> tuple[float, float]:
    """The mean bit/s and PRD."""
    numbers, duration_s = records
    found = []
    for number in numbers:
        recording = excerpt(number, duration_s)
        settings = {"coding": "plain", **options}
        blob = ecgarchive.compress(recording, codec, target, BLOCK_SAMPLES, settings)
        decoded = ecgarchive.decompress(blob).channels[0]
        prd = by_block("prd_raw", recording.channels[0], decoded, 0)[0]
        found.append((bit_rate(len(blob), recording), prd))
    rate, prd = np.mean(found, axis=0)
    return rate, prd


def cell(rate: float, prd: float) -> str:
    return f"{rate:.0f} at {prd:.2f} %"


def epe_rows() -> Iterator[Sequence[object]]:
    for codec, records, percent, ratio, prd in EPE_FIGURES:
        bare = measure(records, codec, "none", epe_d4_d1=percent)
        steered = measure(records, codec, f"prd_raw={prd}")
        hers = cell(ELEVEN_BITS / ratio, prd)
        yield f"`{codec}`", NAMES[records], percent, hers, cell(*bare), cell(*steered)


@cache
def discarded_mode_prd(records: Records) -> float:
    """The PRD that discarding the lowest mode leaves, however many bits the rest gets."""
    return measure(records, "ewt-spiht", "none", bare_bit_rate=100_000)[1]


def spiht_rows() -> Iterator[Sequence[object]]:
    for records, ratio, prd in SPIHT_FIGURES:
        rate = SIXTEEN_BITS / ratio
        first = (records[0][:1], records[1])
        overhead = measure(first, "ewt-spiht", "none", bare_bit_rate=rate)[0] - rate
        bare = measure(records, "ewt-spiht", "none", bare_bit_rate=rate - overhead)
        kept = measure(records, "ewt-spiht", f"bit_rate={rate:.1f}", coding="arithmetic")
        yield (
            NAMES[records],
            cell(rate, prd),
            cell(*bare),
            f"{discarded_mode_prd(records):.2f} %",
            cell(*kept),
        )


def default_rows() -> Iterator[Sequence[object]]:
    for codec in ("epe", "ewt-epe", "ewt-spiht"):
        rates, shares, seconds = [], [], []
        for number in SPREAD:
            recording, sink, began = excerpt(number, 1800), io.BytesIO(), time.process_time()
            report = write_container(recording, sink, make_plan(recording, codec)).report
            seconds.append(time.process_time() - began)
            rates.append(f"{bit_rate(sink.tell(), recording):.0f}")
            shares.append(report.correction_bytes / sink.tell())
        yield f"`{codec}`", *rates, f"{max(shares):.1%}", f"{max(seconds):.2f}"


def main() -> None:
    heading = [
        "Codec",
        "Recordings",
        "EPE of D4 to D1, %",
        "Kaur",
        "No target",
        "Her PRD as the target",
    ]
    print_table("`epe` and `ewt-epe`: bit/s at PRD", heading, epe_rows())
    heading = [
        "Recordings",
        "Kaur",
        "No target",
        "PRD of the discarded mode alone",
        "Her rate as the target, arithmetic",
    ]
    print_table("`ewt-spiht`: bit/s at PRD", heading, spiht_rows())
    whole = discarded_mode_prd((SET_2[0], 1800))
    print(f"\nOn the whole records of set 2, the discarded mode alone is {whole:.2f} %.")
    held_out = [is_held_out(data_folder() / f"{number}.hea") for number in SPREAD]
    names = [f"{number}{'†' * held}" for number, held in zip(SPREAD, held_out, strict=True)]
    heading = ["Codec", *names, "Most correction", "Most CPU s"]
    print_table("Bit/s at the defaults († not a tuning record)", heading, default_rows())
