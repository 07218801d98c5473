"""Baseline wander, coded apart from the signal as a broken line.

An archive may not discard it, since ST levels ride on it.
"""

import numpy as np
from numpy.typing import NDArray

from ecgarchive.dsp.rangecoder import Coder, new_model
from ecgarchive.dsp.sequences import SEQUENCE_CONTEXTS, code_sequence

CUTOFF_HZ = 0.5
_KNOTS_PER_S = 2  # twice the Nyquist rate of the cut-off
_LARGEST_KNOT = 1 << 32


def estimate_wander(samples: NDArray, sampling_rate: float) -> NDArray[np.float64]:
    """A third-order Butterworth low-pass at 0.5 Hz, run in both directions."""
    from scipy import signal  # slow to import, and a decoder does not need it

    sections = signal.butter(3, min(2 * CUTOFF_HZ / sampling_rate, 0.5), output="sos")
    padding = min(len(samples) - 1, round(3 * sampling_rate))
    return signal.sosfiltfilt(sections, samples.astype(np.float64), padtype="even", padlen=padding)


def write_wander(coder: Coder, samples: NDArray, sampling_rate: float) -> NDArray[np.int64]:
    """Code a lead's wander, and give what a decoder will make of it."""
    places = np.minimum(_knot_places(len(samples), sampling_rate), len(samples) - 1)
    knots = np.rint(estimate_wander(samples, sampling_rate)[places]).astype(np.int64)
    return _code(coder, np.diff(knots, prepend=0), len(samples), sampling_rate)


def read_wander(coder: Coder, n_samples: int, sampling_rate: float) -> NDArray[np.int64]:
    changes = np.zeros(len(_knot_places(n_samples, sampling_rate)), np.int64)
    return _code(coder, changes, n_samples, sampling_rate)


def _spacing(n_samples: int, sampling_rate: float) -> int:
    return max(1, min(int(sampling_rate) // _KNOTS_PER_S, n_samples))


def _knot_places(n_samples: int, sampling_rate: float) -> NDArray[np.int64]:
    spacing = _spacing(n_samples, sampling_rate)
    return np.arange((n_samples - 1) // spacing + 2) * spacing


def _code(
    coder: Coder, changes: NDArray[np.int64], n_samples: int, sampling_rate: float
) -> NDArray[np.int64]:
    code_sequence(coder, new_model(SEQUENCE_CONTEXTS), changes)
    knots = np.cumsum(changes).clip(-_LARGEST_KNOT, _LARGEST_KNOT)
    spacing = _spacing(n_samples, sampling_rate)
    left, along = np.divmod(np.arange(n_samples), spacing)
    return knots[left] + (np.diff(knots)[left] * along + spacing // 2) // spacing
