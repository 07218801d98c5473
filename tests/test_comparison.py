from dataclasses import replace

import numpy as np
import pytest

import ecgarchive
from ecgarchive.comparison import compare
from ecgarchive.source import Excerpt, load
from ecgarchive.synthetic import synthetic_ecg

ECG = synthetic_ecg(30, sampling_rate=250, n_leads=2)
STRETCH = Excerpt(ECG, 5, 20)


def test_the_figures_are_those_of_the_blob_and_its_decoded_samples():
    compared = compare(STRETCH, ["spiht"], "peak_uv=40")
    (row,), (trial,) = compared.to_json()["results"], compared.rows
    n_bytes = len(ecgarchive.compress(STRETCH, "spiht", "peak_uv=40"))
    assert (row["stored_bytes"], row["bit_rate"]) == (n_bytes, 8 * n_bytes / 40)
    assert row["ratio"] == pytest.approx(10_000 * ECG.channels[0].adc_bits / 8 / n_bytes)
    pairs = zip(load(STRETCH).channels, trial.decoded().channels, strict=True)
    peak_uv = max(1000 * np.abs(x.physical() - y.physical()).max() for x, y in pairs)
    assert row["worst_block"]["peak_uv"] == pytest.approx(peak_uv, rel=0.003)
    assert 0 < peak_uv < 40.001


def test_a_codec_that_refuses_the_target_has_its_reason_in_its_row():
    refused, run = compare(STRETCH, ["lossless", "spiht"], "bit_rate=400").to_json()["results"]
    assert "cannot meet a bit_rate" in refused["refused"]
    assert run["refused"] is None
    assert run["bit_rate"] <= 400


def test_there_is_no_ratio_without_a_base():
    unknown = ecgarchive.Recording([replace(ECG.channels[0], adc_bits=0)])
    facts = compare(Excerpt(unknown), ["lossless"]).to_json()
    assert (facts["ratio_base"], facts["results"][0]["ratio"]) == (None, None)
