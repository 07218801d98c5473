import numpy as np
import pytest

from benchmarks.qrs_detection import score
from ecgarchive.dsp.qrs import detect_beats, match_beats
from ecgarchive.synthetic import synthetic_ecg


def labelled(duration_s=60, rate=360.0):
    recording = synthetic_ecg(duration_s, rate, n_leads=1, ectopic_share=0.1)
    beats = np.array([round(mark.onset_s * rate) for mark in recording.annotations])
    return recording.channels[0].samples, beats


@pytest.mark.parametrize("rate", [125.0, 250.0, 360.0, 500.0, 1000.0, 2000.0])
@pytest.mark.parametrize("polarity", [1, -1])
def test_r_peaks_are_found_at_any_rate_and_polarity(rate, polarity):
    samples, beats = labelled(rate=rate)
    assert detect_beats(polarity * samples, rate) == pytest.approx(beats, abs=0.012 * rate)


def test_detection_recovers_from_a_tenfold_drop_in_size():
    samples, beats = labelled(90)
    samples[10_000:] //= 10
    found = detect_beats(samples, 360.0)
    assert (match_beats(beats, found, 20) < 0).sum() <= 1


def test_noise_in_asystole_is_no_beat():
    samples, _ = labelled(90)
    samples[7000:25_000] = samples[7000] + np.random.default_rng(0).normal(0, 2, 18_000)
    found = detect_beats(samples, 360.0, step_uv=5)
    assert not ((found > 7100) & (found < 24_900)).any()


@pytest.mark.parametrize("n", [0, 1, 23, 24, 25, 400, 5000])
def test_any_signal_gives_rising_places_inside_it(n):
    found = detect_beats(np.random.default_rng(n).integers(-(2**31), 2**31, n), 360.0)
    assert (np.diff([-1, *found, n]) > 0).all()


def test_each_beat_has_one_partner_at_most():
    assert match_beats(np.array([10, 12, 50, 90]), np.array([11, 70, 93]), 5).tolist() == [
        0,
        -1,
        -1,
        2,
    ]


def test_sensitivity_and_predictivity_on_mitdb(data):
    n_labelled, n_detected, n_matched = np.sum(list(map(score, data.glob("mitdb/*.hea"))), axis=0)
    assert n_labelled == 109_494
    assert n_matched / n_labelled >= 0.993
    assert n_matched / n_detected >= 0.993
