"""`lossless`: an adaptive integer predictor over past samples and the lead before."""

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.base import Chunk, ChunkCodec, Setup, Stretch
from ecgarchive.dsp.jit import kernel
from ecgarchive.dsp.rangecoder import (
    NUMBER_CONTEXTS,
    Coder,
    bit_length,
    code_sint,
    decoder,
    encoder,
    finish,
)

_OWN_TAPS, _OTHER_TAPS = 24, 4
_WEIGHT_BITS = 16
_LARGEST_INPUT = 1 << 20
_LEVELS = 16
_WORST_BYTES = 16


class Lossless(ChunkCodec):
    name = "lossless"
    summary = "Exact. Predicts each sample from past samples and other leads."
    default_target = "exact"
    lossless = True

    def encode_chunk(self, chunk: Stretch, setup: Setup) -> bytes:
        coder = encoder(_WORST_BYTES * chunk.samples.size + 256)
        _code(coder, chunk.samples.astype(np.int64))
        return finish(coder)

    def decode(self, chunk: Chunk, setup: Setup) -> NDArray[np.int64]:
        samples = np.zeros((setup.n_leads, chunk.n_samples), np.int64)
        _code(decoder(chunk.payload), samples)
        return samples


@kernel
def _code(coder: Coder, samples: NDArray[np.int64]) -> None:
    """Normalised sign-LMS on first differences; the residual's recent size picks its contexts."""
    n = samples.shape[1]
    model = np.zeros(_LEVELS * NUMBER_CONTEXTS, np.int32)
    own = np.zeros(n + _OWN_TAPS + _OTHER_TAPS, np.int64)
    for lead in samples:
        other, own = own, np.zeros_like(own)
        weights = np.zeros(_OWN_TAPS + _OTHER_TAPS, np.int64)
        inputs = np.zeros_like(weights)
        last = level = 0
        for t in range(n):
            for k in range(_OWN_TAPS):
                inputs[k] = own[t + k]
            for k in range(_OTHER_TAPS):
                inputs[_OWN_TAPS + k] = other[t + _OWN_TAPS - 2 + k]
            total, power = 1 << (_WEIGHT_BITS - 1), 64
            for k in range(len(inputs)):
                total += weights[k] * inputs[k]
                power += inputs[k] * inputs[k]
            predicted = last + (total >> _WEIGHT_BITS)
            context = min(bit_length(level * level >> 8), _LEVELS - 1) * NUMBER_CONTEXTS
            error = code_sint(coder, model, context, lead[t] - predicted)
            lead[t] = predicted + error
            own[t + _OWN_TAPS] = min(max(lead[t] - last, -_LARGEST_INPUT), _LARGEST_INPUT)
            last = lead[t]
            error = min(max(error, -_LARGEST_INPUT), _LARGEST_INPUT)
            level += (16 * abs(error) - level) >> 3
            step = (error << (_WEIGHT_BITS + 10)) // power
            for k in range(len(inputs)):
                weights[k] += (step * inputs[k] + (1 << 15)) >> 16
