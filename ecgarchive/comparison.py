"""Several codecs on the same samples: what each costs, and what it changes."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecgarchive.codecs import codec_names, get_codec
from ecgarchive.container import Container, make_plan, write_container
from ecgarchive.errors import CodecError, SelectionError, TargetError
from ecgarchive.quality.report import QualityReport
from ecgarchive.quality.targets import ERROR_BOUNDS, parse_target
from ecgarchive.recording import Recording
from ecgarchive.source import Excerpt, Progress, Source, duration_s, load

DEFAULT_STRETCH_S = 60

_WORST_BLOCK_FIGURES = (*ERROR_BOUNDS, "nmae_max")
_R_PEAK_FIGURES = ("r_peaks_lost", "r_peaks_added", "r_peaks_moved")


@dataclass(frozen=True)
class Refusal:
    codec: str
    reason: str


@dataclass(frozen=True)
class Trial:
    """`blob` is what `ecgarchive.compress` gives: self-contained, its models included."""

    codec: str
    report: QualityReport
    blob: bytes = field(repr=False)

    def decoded(self) -> Recording:
        return load(Container(self.blob))

    def worst_block(self, metric: str) -> float | None:
        """The largest value in any block of any lead; None if it is infinite or unknown."""
        values = np.concatenate([lead.by_block()[metric] for lead in self.report.leads])
        worst = float(np.fmax.reduce(values, initial=-math.inf))
        return worst if math.isfinite(worst) else None


@dataclass(frozen=True)
class Comparison:
    """`stretch` holds the samples that every row is measured against."""

    stretch: Excerpt
    rows: Sequence[Trial | Refusal]

    @property
    def note(self) -> str | None:
        """A warning, where those samples are not as they were recorded."""
        history = sorted({channel.lossy for channel in self.stretch.channels} - {""})
        if not history:
            return None
        return (
            f"This recording was stored with loss ({'; '.join(history)}), so the comparison is "
            "against its decoded samples, not against what was recorded."
        )

    @property
    def adc_bytes(self) -> float | None:
        """The base of the ratios; None unless every channel states its ADC's bits."""
        bits = [channel.adc_bits for channel in self.stretch.channels]
        return float(np.dot(bits, self.stretch.lengths)) / 8 if all(bits) else None

    def to_json(self) -> dict[str, Any]:
        return {
            "start_s": self.stretch.start_s,
            "duration_s": duration_s(self.stretch),
            "leads": [channel.label for channel in self.stretch.channels],
            "against": "decoded samples" if self.note else "original samples",
            "note": self.note,
            "ratio_base": "ADC bits" if self.adc_bytes else None,
            "base_bytes": self.adc_bytes,
            "results": [
                {"codec": row.codec, "refused": row.reason}
                if isinstance(row, Refusal)
                else {"codec": row.codec, "refused": None, **self._figures(row)}
                for row in self.rows
            ],
        }

    def _figures(self, trial: Trial) -> dict[str, Any]:
        report, n_bytes = trial.report, len(trial.blob)
        lead_seconds = sum(lead.n_samples / lead.channel.sampling_rate for lead in report.leads)
        whole_leads = [lead.overall() for lead in report.leads]
        return {
            "target": str(report.target),
            "stored_bytes": n_bytes,
            "model_bytes": Container(trial.blob).sizes().get("models", 0),
            "bit_rate": 8 * n_bytes / lead_seconds,
            "ratio": self.adc_bytes and self.adc_bytes / n_bytes,
            "correction_share": report.correction_bytes / n_bytes,
            "worst_block": {name: trial.worst_block(name) for name in _WORST_BLOCK_FIGURES},
            **{name: int(sum(lead[name] for lead in whole_leads)) for name in _R_PEAK_FIGURES},
            "quality": report.to_json(blocks=False),
        }


def compare(
    stretch: Excerpt,
    codecs: Sequence[str] | None = None,
    target: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run `codecs` (None: all) at `target` (None: each one's own). Nothing is stored.

    An unknown codec or a malformed target raises; a codec that refuses the target gets a Refusal.
    """
    names = [get_codec(name).name for name in dict.fromkeys(codecs or codec_names())]
    if target:
        parse_target(target)
    if not any(stretch.lengths):
        raise SelectionError("These leads have no samples to compare on; choose others.")
    rows = []
    for name in names:
        rows.append(_run(stretch, name, target))
        if progress:
            progress(len(rows) / len(names))
    return Comparison(stretch, rows)


def _run(source: Source, codec: str, target: str | None) -> Trial | Refusal:
    sink = io.BytesIO()
    try:
        written = write_container(source, sink, make_plan(source, codec, target))
    except (CodecError, TargetError) as error:
        return Refusal(codec, str(error))
    return Trial(codec, written.report, sink.getvalue())
