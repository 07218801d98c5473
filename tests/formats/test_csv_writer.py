import csv

import numpy as np
import pytest

from ecgarchive import Channel, Recording
from ecgarchive.formats.text.writer import csv_pieces
from ecgarchive.source import Excerpt


def channel(samples, **described):
    described = {"label": "II", "sampling_rate": 4, "gain": 200, "unit": "mV", **described}
    return Channel(samples=np.array(samples), **described)


def rows(source):
    return list(csv.reader(b"".join(csv_pieces(source)).decode().splitlines()))


@pytest.mark.parametrize(("gain", "baseline"), [(200, 1024), (2963.77, 0), (-0.4, 0.3), (1e-3, 7)])
def test_the_integers_can_be_recovered(gain, baseline):
    samples = np.random.default_rng(0).integers(-(2**31), 2**31, 70_000)
    written = channel(samples, gain=gain, baseline=baseline, sampling_rate=360)
    table = np.array(rows(Recording([written]))[1:], dtype=float)
    np.testing.assert_allclose(table[:, 1] * gain + baseline, samples, rtol=0, atol=1e-3)
    np.testing.assert_allclose(table[:, 0], np.arange(70_000) / 360, rtol=0, atol=1e-6)


def test_gaps_and_slower_channels_leave_empty_cells_at_the_right_times():
    fast = channel([0, 1, 2, 3], gaps=((2, 3),))
    slow = channel([80, 90], label="ABP", unit="mmHg", gain=1, sampling_rate=2)
    assert rows(Excerpt(Recording([fast, slow]), 0.25)) == [
        ["time (s)", "II (mV) [rate: 4]", "ABP (mmHg) [rate: 2]"],
        ["0.000000", "0.005", ""],
        ["0.250000", "", "90"],
        ["0.500000", "0.015", ""],
    ]


def test_titles_are_not_formulas_and_admit_loss():
    channels = [channel([0, 1], label="\t=1+1;@x"), channel([0, 1], lossy="spiht prd=5")]
    assert rows(Recording(channels))[0][1:] == ["'=1+1;'@x (mV)", "II (mV) [lossy: spiht prd=5]"]
