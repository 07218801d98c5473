"""Compiles every kernel ahead of time, so that no upload or read waits for the compiler."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ecgarchive.codecs import all_codecs
from ecgarchive.codecs.base import Codec
from ecgarchive.container.plan import make_plan
from ecgarchive.container.reader import Container
from ecgarchive.container.verification import verify
from ecgarchive.container.writer import write_container
from ecgarchive.recording import Annotation, Channel, Recording

_RATE = 250.0
_LOSSY_SAMPLES = 5000


def warm_up(codecs: Sequence[Codec] | None = None) -> None:
    """Run these codecs once, or all."""
    whole = _synthetic_pulses()
    # Every server start runs this, and less is enough to reach the kernels of the lossy codecs.
    leads = [channel for channel in whole.channels if channel.is_ecg]
    ending = Recording([replace(lead, samples=lead.samples[-_LOSSY_SAMPLES:]) for lead in leads])
    for codec in codecs or all_codecs():
        recording = whole if codec.lossless else ending
        for target in _targets(codec):
            sink = io.BytesIO()
            write_container(recording, sink, make_plan(recording, codec.name, target))
            verify(Container(sink.getvalue()), recording)


def _targets(codec: Codec) -> Iterator[str | None]:
    yield None
    if not codec.lossless:
        yield "peak_uv=10,wwprd_h=5"
    if codec.accepts_bit_rate:
        yield "bit_rate=400"


def _synthetic_pulses() -> Recording:
    """Beats of two shapes, noise and hum, on leads that between them reach every kernel."""
    random, time = np.random.default_rng(0), np.arange(60 * int(_RATE))
    phase, is_tall = time % 211, time // 211 % 3 == 0
    pulses = (200 + 60 * is_tall) * np.exp(-(((phase - 60) / 4) ** 2))
    pulses += 40 * np.exp(-(((phase - 130) / 16) ** 2)) + 4 * np.sin(2 * np.pi * 50 / _RATE * time)
    first, second, third = (np.rint(k * pulses + random.normal(0, 2, len(time))) for k in (1, 2, 3))
    third[-10 * int(_RATE) :] = 7
    leads = {"I": first, "II": second, "III": second - first, "V1": np.trunc(4.88 * third)}
    channels = [
        Channel(
            label=label, samples=samples.astype(np.int32), sampling_rate=_RATE, gain=200, unit="mV"
        )
        for label, samples in leads.items()
    ]
    others = {
        "noise": random.integers(-(2**20), 2**20, 1000),
        "near a lattice": 3 * first[:1000] + (random.random(1000) < 0.1),
        "sparse": 37 * np.trunc(2.5 * second[:1000]),
    }
    channels += [
        Channel(
            label=label, samples=x.astype(np.int32), sampling_rate=1, gain=1, unit="", is_ecg=False
        )
        for label, x in others.items()
    ]
    return Recording(channels, annotations=[Annotation(1.0, "N")])
