"""Measures a lead, window by window, for its report."""

import numpy as np

from ecgarchive.quality.metrics import Errors, Floats, Sums, sample_metric
from ecgarchive.quality.targets import WAVELET_BOUNDS
from ecgarchive.recording import ChannelInfo

Table = dict[str, Floats]
"""Columns by name, with a row for each block or one row for a whole lead."""

# Blobs store columns by position, so both lists may only grow at the end.
_SAMPLE_COLUMNS = ("rms_steps", "peak_steps", "prd", "prdn", "prd_raw")
BLOCK_COLUMNS = (*_SAMPLE_COLUMNS, *WAVELET_BOUNDS)
LEAD_COLUMNS = _SAMPLE_COLUMNS
WHOLE_NUMBER_COLUMNS = frozenset({"peak_steps"})


class LeadMeter:
    def __init__(self, channel: ChannelInfo) -> None:
        self._channel = channel
        self._sums = Sums(np.zeros(1), np.zeros(1), np.zeros(1))
        self._sse, self._peak_steps = np.zeros(1), np.zeros(1)

    def add(self, errors: Errors) -> Table:
        """Take in the next window, and give its blocks' rows."""
        self._sums = self._sums.joined(errors.reference.sums).merged()
        self._sse += errors.sse.sum()
        self._peak_steps = np.maximum(self._peak_steps, errors.peak_steps.max())
        return {name: errors[name] for name in BLOCK_COLUMNS}

    def whole_lead(self) -> Table:
        return {
            name: sample_metric(name, self._channel, self._sums, self._sse, self._peak_steps)
            for name in LEAD_COLUMNS
        }
