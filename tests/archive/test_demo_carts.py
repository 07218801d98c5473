import numpy as np
import pytest
from scipy.signal import find_peaks

import ecgarchive
from ecgarchive.archive.ingest import demo_carts


def test_the_stated_figures_are_plausible_and_the_rate_is_the_traces(tmp_path):
    rates = []
    for upload in demo_carts.uploads(tmp_path, 0):
        ecg = ecgarchive.read(upload.files[0].path)
        stated = {each["name"]: each["value"] for each in ecg.metadata["measurements"]}
        lead = ecg.channels[0]
        peaks, _ = find_peaks(lead.samples, prominence=0.6 * np.ptp(lead.samples))
        rates.append(60 * lead.sampling_rate / np.diff(peaks).mean())
        assert ecg.duration_s == 10
        assert stated["heart_rate"] == pytest.approx(rates[-1], abs=1)
        assert 70 <= stated["qrs_duration"] <= 120
        assert stated["pr_interval"] >= 120
    assert max(rates) > 130
