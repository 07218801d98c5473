"""The records of a track: what wraps a codec's payloads, and how a chunk becomes samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.base import Chunk, Codec, Setup
from ecgarchive.container.correction import apply_correction
from ecgarchive.dsp.arrays import Integers
from ecgarchive.dsp.jit import kernel
from ecgarchive.recording import SAMPLE_MAX, SAMPLE_MIN, Gaps, gaps_of
from ecgarchive.wire import Reader, Writer, require

_HAS_GAPS, _HAS_CORRECTION, _HAS_SUM = 1, 2, 4
_SUM_BYTES = 4
_FULL_RANGE = (SAMPLE_MIN, SAMPLE_MAX)


@dataclass(frozen=True)
class WindowRecord:
    """Each lead's lowest and highest sample, and the bytes that the codec's chunks share.

    Clipping to them keeps a lossy sample inside its ADC's range, and off the values that outside
    formats reserve for "missing".
    """

    limits: Integers
    shared: bytes

    def pack(self, codec: Codec) -> bytes:
        out = Writer()
        for low, high in [] if codec.lossless else self.limits.tolist():
            out.sint(low).uint(high - low)
        return bytes(out.raw(self.shared))

    @classmethod
    def unpack(cls, data: bytes, codec: Codec, n_leads: int) -> "WindowRecord":
        fields, limits = Reader(data), np.array([_FULL_RANGE] * n_leads, np.int64)
        for lead in range(0 if codec.lossless else n_leads):
            low = fields.sint(-SAMPLE_MIN)
            limits[lead] = low, low + fields.uint(SAMPLE_MAX - low)
        return cls(limits, fields.rest())


class Missing(NamedTuple):
    """A lead's gaps within a chunk, and the placeholder that fills them."""

    gaps: Gaps = ()
    placeholder: int = 0


def missing_in(samples: NDArray[np.int32], present: NDArray[np.bool_]) -> Missing:
    if present.all():
        return Missing()
    gaps = gaps_of(~present)
    return Missing(gaps, int(samples[gaps[0][0]]))


@dataclass(frozen=True)
class ChunkRecord:
    """`sample_sum` catches a decoder that has drifted, which no checksum of stored bytes can."""

    missing: tuple[Missing, ...]
    correction: bytes
    payload: bytes
    sample_sum: bytes = b""

    def pack(self) -> bytes:
        has_gaps = any(lead.gaps for lead in self.missing)
        flags = _HAS_GAPS * has_gaps | _HAS_CORRECTION * bool(self.correction)
        out = Writer().uint(flags | _HAS_SUM * bool(self.sample_sum)).raw(self.sample_sum)
        for gaps, placeholder in self.missing if has_gaps else ():
            out.uint(len(gaps))
            if gaps:
                out.sint(placeholder)
            position = 0
            for start, stop in gaps:
                out.uint(start - position).uint(stop - start - 1)
                position = stop
        if self.correction:
            out.blob(self.correction)
        return bytes(out.raw(self.payload))

    @classmethod
    def unpack(cls, data: bytes, n_leads: int, n_samples: int) -> "ChunkRecord":
        fields = Reader(data)
        flags = fields.uint(_HAS_GAPS | _HAS_CORRECTION | _HAS_SUM)
        sample_sum = fields.raw(_SUM_BYTES if flags & _HAS_SUM else 0)
        missing = tuple(
            _read_missing(fields, n_samples) if flags & _HAS_GAPS else Missing()
            for _ in range(n_leads)
        )
        correction = fields.blob() if flags & _HAS_CORRECTION else b""
        return cls(missing, correction, fields.rest(), sample_sum)


def sum_of(samples: NDArray[np.int32], missing: Sequence[Missing]) -> bytes:
    """Of a chunk's samples that are present, wrapped to 32 bits."""
    total = int(samples.sum(dtype=np.int32))
    for lead, (gaps, _) in zip(samples, missing, strict=True):
        total -= sum(int(lead[start:stop].sum(dtype=np.int32)) for start, stop in gaps)
    return (total % 2 ** (8 * _SUM_BYTES)).to_bytes(_SUM_BYTES, "little")


def _read_missing(fields: Reader, n_samples: int) -> Missing:
    count = fields.uint(n_samples)
    placeholder = min(fields.sint(-SAMPLE_MIN), SAMPLE_MAX) if count else 0
    gaps, stop = [], 0
    for _ in range(count):
        start = stop + fields.uint()
        stop = start + fields.uint() + 1
        gaps.append((start, stop))
    require(stop <= n_samples, "a gap runs past its chunk")
    return Missing(tuple(gaps), placeholder)


def approximate(codec: Codec, chunk: Chunk, setup: Setup, limits: Integers) -> NDArray[np.int32]:
    """What the codec alone makes of a chunk."""
    samples = codec.decode(chunk, setup)
    require(samples.shape == (setup.n_leads, chunk.n_samples), "a chunk has the wrong length")
    if codec.lossless:
        return samples.astype(np.int32, copy=False)
    return _clipped(np.ascontiguousarray(samples, np.int64), limits)


def corrected(
    samples: NDArray[np.int32], correction: bytes, edges: Integers, limits: Integers
) -> NDArray[np.int32]:
    if not correction:
        return samples
    widened = samples.astype(np.int64)
    apply_correction(correction, widened, edges, limits)
    return _clipped(widened, limits)


@kernel
def _clipped(samples: Integers, limits: Integers) -> NDArray[np.int32]:
    clipped = np.empty(samples.shape, np.int32)
    for lead in range(len(samples)):
        source, out, low, high = samples[lead], clipped[lead], limits[lead, 0], limits[lead, 1]
        for t in range(len(source)):
            out[t] = min(max(source[t], low), high)
    return clipped


class DecodedChunk(NamedTuple):
    samples: NDArray[np.int32]
    missing: tuple[Missing, ...]


def decode_chunk(
    codec: Codec, setup: Setup, window: WindowRecord, data: bytes, start: int, n_samples: int
) -> DecodedChunk:
    """The final samples of the chunk that begins `start` samples into its window."""
    record = ChunkRecord.unpack(data, setup.n_leads, n_samples)
    chunk = Chunk(record.payload, window.shared, start, n_samples)
    samples = approximate(codec, chunk, setup, window.limits)
    samples = corrected(samples, record.correction, chunk.edges(setup), window.limits)
    if record.sample_sum:
        require(sum_of(samples, record.missing) == record.sample_sum, "samples miss their sum")
    for lead, (gaps, placeholder) in zip(samples, record.missing, strict=True):
        for first, stop in gaps:
            lead[first:stop] = placeholder
    return DecodedChunk(samples, record.missing)
