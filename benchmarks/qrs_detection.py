"""The QRS detector against the cardiologists' labels in mitdb: first lead, 150 ms window."""

from pathlib import Path

import numpy as np

import ecgarchive
from benchmarks.common import headers, is_held_out, print_table
from ecgarchive import Recording
from ecgarchive.dsp.qrs import Places, detect_beats, match_beats

BEAT_CODES = frozenset("NLRBAaJSVrFejnE/fQ?")
WINDOW_S = 0.15


def labelled_beats(recording: Recording) -> Places:
    onsets_s = [mark.onset_s for mark in recording.annotations if mark.code in BEAT_CODES]
    return np.rint(np.array(onsets_s) * recording.channels[0].sampling_rate).astype(np.int64)


def score(header: Path) -> tuple[int, int, int]:
    """Beats labelled, detected and matched. Detections in ventricular flutter count as false."""
    recording = ecgarchive.read(header)
    lead = recording.channels[0]
    labelled = labelled_beats(recording)
    detected = detect_beats(lead.samples, lead.sampling_rate, lead.step_uv)
    partners = match_beats(labelled, detected, round(WINDOW_S * lead.sampling_rate))
    return len(labelled), len(detected), int((partners >= 0).sum())


def main() -> None:
    counts = np.array([score(header) for header in headers("mitdb")])
    held_out = np.array([is_held_out(header) for header in headers("mitdb")])
    rows = []
    for name, chosen in (("All 48", counts), ("The 26 kept out of tuning", counts[held_out])):
        labelled, detected, matched = chosen.sum(0)
        shares = (f"{100 * matched / total:.2f}" for total in (labelled, detected))
        rows.append([name, f"{labelled:,}", *shares])
    heading = ["Recordings", "Beats", "Sensitivity, %", "Positive predictivity, %"]
    print_table("QRS detection", heading, rows)
