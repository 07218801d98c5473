"""The empirical wavelet transform, against the properties that Gilles proves of it."""

import numpy as np
import pytest

from ecgarchive.dsp import ewt


def modes_of(signal, n_modes):
    boundaries = ewt.find_boundaries(signal, n_modes)
    return ewt.synthesise(ewt.analyse(signal, boundaries), boundaries)


@pytest.mark.parametrize("n_modes", [2, 3, 5])
@pytest.mark.parametrize("n", [1, 2, 7, 64, 1001])
def test_it_reconstructs_perfectly_and_keeps_energy(n, n_modes):
    signal = np.random.default_rng(n).normal(0, 500, n)
    coefficients = ewt.analyse(signal, ewt.find_boundaries(signal, n_modes))
    assert (coefficients**2).sum() == pytest.approx((signal**2).sum(), rel=1e-12)
    assert modes_of(signal, n_modes).sum(axis=0) == pytest.approx(signal, abs=1e-9)


def test_boundaries_lie_halfway_between_the_largest_maxima():
    turn = 2 * np.pi * np.arange(1000) / 1000
    signal = np.cos(20 * turn) + 3 * np.cos(100 * turn) + 2 * np.cos(300 * turn)
    for n_modes, cycles in [(2, [50]), (3, [50, 200]), (4, [10, 60, 200])]:
        assert ewt.find_boundaries(signal, n_modes) * 1000 / (2 * np.pi) == pytest.approx(cycles)


def test_a_spectrum_without_maxima_has_one_mode():
    assert modes_of(np.zeros(100), 3).shape == (1, 100)


def test_neighbouring_filters_cross_at_their_boundary_and_meet_no_other():
    boundaries = np.array([0.3, 0.5, 2.0])
    crossings = np.eye(4, 3) + np.eye(4, 3, -1)
    assert ewt.meyer_bank(boundaries, boundaries) == pytest.approx(crossings / np.sqrt(2))
    bank = ewt.meyer_bank(boundaries, np.linspace(0, np.pi, 2000))
    assert (bank**2).sum(axis=0) == pytest.approx(1)
    assert (bank > 1e-12).sum(axis=0).max() == 2


def test_it_separates_the_three_terms_of_kaurs_equation_8():
    t = np.arange(1000) / 1000
    terms = [6 * t**2, 2 * np.sin(8 * np.pi * t), 0.5 * np.cos(40 * np.pi * t)]
    modes = modes_of(sum(terms), 3)
    for mode, term in zip(modes, terms, strict=True):
        assert np.corrcoef(mode[150:-150], term[150:-150])[0, 1] > 0.98
