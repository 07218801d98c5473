"""Annotation files in the MIT format: 16-bit words of a 6-bit code and a 10-bit value."""

import re
import struct
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from ecgarchive.formats.base import read_at
from ecgarchive.recording import Annotation
from ecgarchive.source import Source

MAX_TEXT_BYTES = 255
RESOLUTION_NOTE = "## time resolution: "

# A symbol's place is its code; a space is a code without a symbol.
_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
_NOTE, _LAST_CODE = 22, 49
_SKIP, _NUMBER, _SUBTYPE, _CHANNEL, _TEXT = range(59, 64)
_VALUE_BITS = 10
_MAX_VALUE = 2**_VALUE_BITS - 1
_MAX_SKIP = 2**31 - 1
_DEFINITIONS_BEGIN, _DEFINITIONS_END = "## annotation type definitions", "## end of definitions"
_DEFINITION = re.compile(r"(\d\d?) (\S+)")
_RESOLUTION = re.compile(rf"{RESOLUTION_NOTE}(\d{{1,12}}(?:\.\d*)?)")
_MAX_FILE_BYTES = 2**28
_PIECE_BYTES = 2**16
_BATCH_MARKS = 2**12


@dataclass(frozen=True)
class AnnotationLayout:
    """How one annotator's marks are written. A `base.Region`.

    Times count ticks of `tick_rate` Hz. `preamble` is the notes that open the file, which may
    state that rate and define symbols. With `nul_ended`, every text ends in a NUL byte.
    """

    kind: ClassVar[str] = "mit"
    holds_samples: ClassVar[bool] = False
    offset: ClassVar[int] = 0

    annotator: str
    tick_rate: float
    nul_ended: bool = False
    preamble: Sequence[str] = ()

    def symbols(self) -> dict[int, str]:
        """The symbol of every code. One without a name is its number in brackets."""
        symbols = {code: f"[{code}]" for code in range(1, _LAST_CODE + 1)}
        symbols |= {code: symbol for code, symbol in enumerate(_SYMBOLS) if symbol != " "}
        defined = filter(None, map(_DEFINITION.match, self.preamble))
        return symbols | {int(match[1]): match[2] for match in defined if int(match[1]) in symbols}

    def fits(self, n_bytes: int) -> bool:
        return isinstance(self.nul_ended, bool)

    def rebuild(self, source: Source) -> Iterator[bytes]:
        return self.encode(m for m in source.read_annotations() if m.annotator == self.annotator)

    def encode(self, marks: Iterable[Annotation]) -> Iterator[bytes]:
        """A mark whose code has no WFDB symbol becomes a note that begins with that code."""
        codes = {symbol: code for code, symbol in self.symbols().items()}
        out = bytearray()
        for note in self.preamble:
            out += _word(_NOTE, 0) + _text_field(_text_bytes(note))
        if self.preamble:
            out += _skip(-1) + _word(0, 1)  # how WFDB's own library closes a preamble
        tick = channel = number = 0
        for mark in marks:
            step = round(mark.onset_s * self.tick_rate) - tick
            tick += step
            while not 0 <= step <= _MAX_VALUE:
                skipped = max(-_MAX_SKIP, min(step, _MAX_SKIP))
                yield bytes(out + _skip(skipped))  # a far mark takes any number of these
                out.clear()
                step -= skipped
            out += _word(codes.get(mark.code, _NOTE), step)
            if mark.subtype:
                out += _word(_SUBTYPE, mark.subtype)
            if (mark.channel or 0) != channel:
                out += _word(_CHANNEL, channel := mark.channel or 0)
            if mark.number != number:
                out += _word(_NUMBER, number := mark.number)
            if text := mark.text if mark.code in codes else f"{mark.code} {mark.text}".strip():
                out += _text_field(_text_bytes(text) + b"\0" * self.nul_ended)
            if len(out) >= _PIECE_BYTES:
                yield bytes(out)
                out.clear()
        yield bytes(out + _word(0, 0))


def stated_tick_rate(preamble: Sequence[str]) -> float | None:
    return next((float(match[1]) for match in map(_RESOLUTION.match, preamble) if match), None)


def _word(code: int, value: int) -> bytes:
    return struct.pack("<H", code << _VALUE_BITS | value & _MAX_VALUE)


def _skip(ticks: int) -> bytes:
    return _word(_SKIP, 0) + struct.pack("<hH", ticks >> 16, ticks & 0xFFFF)


def _text_field(text: bytes) -> bytes:
    text = text[:MAX_TEXT_BYTES]
    return _word(_TEXT, len(text)) + text + bytes(len(text) % 2)


def _text_bytes(text: str) -> bytes:
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError:
        return text.encode(errors="replace")


def _text(data: bytes) -> str:
    """The inverse of `_text_bytes`: Latin-1, unless it is UTF-8 for something beyond Latin-1."""
    text = data.decode(errors="ignore")
    return text if _text_bytes(text) == data else data.decode("latin-1")


class AnnotationFile:
    """The marks of one file, held as columns: a week of beats is too many for objects."""

    def __init__(self, path: Path, frame_rate: float, n_channels: int) -> None:
        """Raises ValueError if the file is not a whole annotation file."""
        size = path.stat().st_size
        if size % 2 or not 0 < size <= _MAX_FILE_BYTES or any(read_at(path, size - 2, 2)):
            raise ValueError("no end mark")
        rows, self._texts = _parse(read_at(path, 0, size))
        self._rows = rows
        preamble = self._take_preamble()
        nul_ended = bool(self._texts) and all(
            len(text) > 1 and text.endswith("\0") for text in self._texts.values()
        )
        tick_rate = stated_tick_rate(preamble) or frame_rate
        self.layout = AnnotationLayout(path.suffix[1:], tick_rate, nul_ended, preamble)
        self._n_channels = n_channels
        order = np.argsort(rows[:, 0], kind="stable")
        self._order = order[(rows[order, 1] != 0) & (order >= len(preamble))]
        self._onsets_s = rows[self._order, 0] / tick_rate

    def _take_preamble(self) -> tuple[str, ...]:
        notes: list[str] = []
        defining = False
        for index, (tick, code, *_) in enumerate(self._rows):
            text = self._texts.get(index, "")
            if tick or code != _NOTE or not (defining or text.startswith("## ")):
                break
            defining = text == _DEFINITIONS_BEGIN or (defining and text != _DEFINITIONS_END)
            notes.append(self._texts.pop(index, ""))
        return tuple(notes)

    def read(self, start_s: float, stop_s: float) -> Iterator[Annotation]:
        symbols, layout = self.layout.symbols(), self.layout
        first, stop = np.searchsorted(self._onsets_s, [start_s, stop_s]).tolist()
        for at in range(first, stop, _BATCH_MARKS):
            batch = self._order[at : min(at + _BATCH_MARKS, stop)]
            for index, row in zip(batch.tolist(), self._rows[batch].tolist(), strict=True):
                tick, code, subtype, channel, number = row
                text = self._texts.get(index, "")
                yield Annotation(
                    onset_s=tick / layout.tick_rate,
                    code=symbols[code],
                    text=text[:-1] if layout.nul_ended else text,
                    channel=channel if channel < self._n_channels else None,
                    annotator=layout.annotator,
                    subtype=subtype,
                    number=number,
                )


def _parse(data: bytes) -> tuple[np.ndarray, dict[int, str]]:
    """Rows of (tick, code, subtype, channel, number), and the texts by row."""
    words = memoryview(np.frombuffer(data, "<u2").astype(np.uint16).data)
    fields, texts = array("q"), {}
    at = tick = channel = number = 0
    try:
        while word := words[at]:
            code, value = word >> _VALUE_BITS, word & _MAX_VALUE
            byte = value & 0xFF
            at += 1
            if code <= _LAST_CODE:
                tick += value
                fields.extend((tick, code, 0, channel, number))
            elif code == _SKIP:
                tick += _signed(words[at] << 16 | words[at + 1], 32)
                at += 2
            elif code == _SUBTYPE:
                fields[-3] = _signed(byte, 8)
            elif code == _CHANNEL:
                fields[-2] = channel = byte
            elif code == _NUMBER:
                fields[-1] = number = _signed(byte, 8)
            elif code == _TEXT and fields:
                texts[len(fields) // 5 - 1] = _text(data[2 * at : 2 * at + byte])
                at += (byte + 1) // 2
            else:
                raise ValueError(f"code {code}")
    except IndexError:
        raise ValueError("a field without its mark, or cut short") from None
    if data[2 * at :].strip(b"\0"):
        raise ValueError("bytes after the end mark")
    return np.frombuffer(fields, np.int64).reshape(-1, 5), texts


def _signed(value: int, bits: int) -> int:
    return value - (value >> (bits - 1) << bits)
