import numpy as np
import pytest

from ecgarchive.quality.meter import LeadMeter
from ecgarchive.quality.metrics import Reference, block_edges
from tests.reference import lead

PLACES = np.arange(150, 7200, 300)


def pulses(places):
    return np.rint(200 * np.exp(-(((np.arange(7200)[:, None] - places) / 4) ** 2)).sum(1))


def measured(x, y):
    channel, edges = lead(x.astype(int)), block_edges(len(x), 3600)
    meter = LeadMeter(channel)
    upload = Reference(channel, channel.samples, ~channel.missing(), edges)
    blocks = meter.add(upload.measure(y.astype(np.int32)))
    return blocks, {name: column[0] for name, column in meter.whole_lead().items()}


def test_errors_are_placed_before_in_and_after_the_qrs():
    x = pulses(PLACES)
    y = x.copy()
    y[PLACES[:3] - 60] += 4
    y[PLACES[3:5] + 15] += 10
    y[PLACES[20] + 100] -= 6
    blocks, whole = measured(x, y)
    sides = [whole[f"beats_worst_{side}_qrs"] for side in ("before", "in", "after")]
    assert (whole["beats"], sides) == (24, [3, 2, 1])
    assert blocks["nmae_max"].tolist() == [5, 3]
    assert whole["nmae_mean"] == pytest.approx((3 * 2 + 2 * 5 + 3) / 24)
    assert (whole["peak_qrs_steps"], whole["peak_outside_qrs_steps"]) == (10, 6)
    assert whole["rms_qrs_steps"] == pytest.approx(np.sqrt(200 / (24 * 45)))
    assert whole["rms_outside_qrs_steps"] == pytest.approx(np.sqrt(84 / (7200 - 24 * 45)))


def test_r_peaks_lost_added_and_moved_are_counted_in_their_blocks():
    altered = PLACES.copy()
    altered[[2, 3, 15]] += [3, 8, -20]  # 3 samples is under 10 ms
    blocks, whole = measured(pulses(PLACES), pulses(np.append(np.delete(altered, 7), 6000)))
    assert blocks["r_peaks_lost"].tolist() == [1, 0]
    assert blocks["r_peaks_added"].tolist() == [0, 1]
    assert blocks["r_peaks_moved"].tolist() == [1, 1]
    assert whole["r_peaks_moved"] == 2


def test_a_lead_without_beats_has_no_beat_figures():
    _, whole = measured(np.zeros(7200), np.ones(7200))
    assert (whole["beats"], whole["rms_outside_qrs_steps"]) == (0, 1)
    assert np.isnan(whole["nmae_mean"])


def test_a_detector_that_wavers_over_intact_beats_raises_no_alarm(monkeypatch):
    x = pulses(PLACES) + pulses(PLACES + 14)  # notched, with two crests of one height
    found = iter([PLACES[:-1], PLACES[1:] + 14])
    monkeypatch.setattr("ecgarchive.quality.beats.detect_beats", lambda *_: next(found))
    _, whole = measured(x, x + (np.arange(len(x)) % 2))
    assert [whole[f"r_peaks_{change}"] for change in ("lost", "added", "moved")] == [0, 0, 0]
