"""Compiles every kernel ahead of time, so that no upload or read waits for the compiler."""

import io
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ecgarchive.codecs import all_codecs
from ecgarchive.codecs.base import Codec
from ecgarchive.container.plan import make_plan
from ecgarchive.container.reader import Container
from ecgarchive.container.verification import verify
from ecgarchive.container.writer import write_container
from ecgarchive.recording import Annotation, Channel, Recording

_PATIENCE_S = 3.0  # loading compiled kernels takes less, so they are being compiled
_RATE = 250.0


def warm_up(say: Callable[[str], None] | None = None) -> None:
    """Run every codec once. If that means compiling, tell `say`."""
    message = "Compiling the codecs for this machine. It takes a minute or two, and happens once."
    notice = threading.Timer(_PATIENCE_S, say or str, [message])
    notice.start()
    try:
        recording = _synthetic_pulses()
        for codec in all_codecs():
            for target in _targets(codec):
                sink = io.BytesIO()
                write_container(recording, sink, make_plan(recording, codec.name, target))
                verify(Container(sink.getvalue()), recording)
    finally:
        notice.cancel()
        notice.join()


def _targets(codec: Codec) -> Iterator[str | None]:
    yield None
    if not codec.lossless:
        yield "peak_uv=10,wwprd_h=5"
    if codec.accepts_bit_rate:
        yield "bit_rate=400"


def _synthetic_pulses() -> Recording:
    """Beats, noise and a flat stretch, which between them reach the correction stage too."""
    random = np.random.default_rng(0)
    phase = np.arange(60 * int(_RATE)) % 211
    pulses = 200 * np.exp(-(((phase - 60) / 4) ** 2)) + 40 * np.exp(-(((phase - 130) / 16) ** 2))
    channels = []
    for label, size in (("I", 1.0), ("II", 1.5)):
        samples = np.rint(size * pulses + random.normal(0, 2, len(phase))).astype(np.int32)
        samples[-10 * int(_RATE) :] = 7
        channels.append(
            Channel(label=label, samples=samples, sampling_rate=_RATE, gain=200, unit="mV")
        )
    return Recording(channels, annotations=[Annotation(1.0, "N")])
