"""Reads a signal between its samples, at quarters of a sample, in integers."""

import numpy as np
from numpy.typing import NDArray

from ecgarchive.dsp.jit import kernel, wide

PHASES = 4
MARGIN = 4
"""How many samples must exist on either side of those that are read."""

# In 256ths, on the samples from 3 before to 4 after. Least squares, weighted to low frequencies.
TAPS = np.array(
    [
        [0, 0, 0, 256, 0, 0, 0, 0],
        [-4, 14, -38, 227, 76, -28, 12, -3],
        [-5, 18, -45, 160, 160, -45, 18, -5],
        [-3, 12, -28, 76, 227, -38, 14, -4],
    ],
    np.int32,
)


@kernel
def read_between(source: NDArray[np.int32], quarter: int, out: NDArray[np.int32]) -> None:
    """out[i] is `source` at quarter / 4 + i. Values must be below 2**30 in size."""
    taps, around = TAPS[quarter & 3], source[(quarter >> 2) - 3 :]
    for i in range(len(out)):
        total = 128
        for k in range(8):
            total += wide(taps[k]) * wide(around[i + k])
        out[i] = total >> 8
