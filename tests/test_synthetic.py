import numpy as np

from ecgarchive.synthetic import synthetic_ecg


def test_the_seed_decides_the_signal():
    first, again, other = (synthetic_ecg(5, seed=seed).channels[0].samples for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_marks_sit_on_r_peaks_and_ectopic_beats_come_early():
    ecg = synthetic_ecg(300, 500, n_leads=12, ectopic_share=0.1)
    assert ecg.lengths == (150_000,) * 12
    assert "synthetic" in ecg.metadata["comments"][0]
    at = np.array([round(mark.onset_s * 500) for mark in ecg.annotations])[:-1]
    ectopic = np.array([mark.code == "V" for mark in ecg.annotations])[:-1]
    around = ecg.channels[0].samples[at[:, None] + np.arange(-50, 51)]
    assert np.abs(around.argmax(axis=1) - 50).max() <= 4
    assert 0.05 < ectopic.mean() < 0.15
    assert np.diff(at)[ectopic[1:]].mean() < 0.8 * np.diff(at)[~ectopic[1:]].mean()
