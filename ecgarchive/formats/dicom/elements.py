"""Find the elements of a DICOM file (PS3.5 chapter 7) without loading their values.

pydicom holds the whole of a sequence in memory, and a waveform's samples lie inside one. So the
structure is walked here, and pydicom supplies the data dictionary and the character sets.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from string import ascii_uppercase
from typing import BinaryIO, NamedTuple

import numpy as np

from ecgarchive.errors import FormatError
from ecgarchive.formats import limits

ITEM, ITEM_END, SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
UNDEFINED_LENGTH = 0xFFFFFFFF
_LONG_VRS = frozenset(
    ("OB", "OD", "OF", "OL", "OV", "OW", "SQ", "SV", "UC", "UN", "UR", "UT", "UV")
)
"""The value representations whose explicit length has 32 bits."""

_BINARY_NUMBERS = {"US": "u2", "SS": "i2", "UL": "u4", "SL": "i4", "FL": "f4", "FD": "f8"}
_CHARACTER_SET = 0x00080005
_CONTENTS = frozenset((0x00420011, 0x54000100))  # an encapsulated document, and the waveforms
_PIECE_BYTES, _WINDOW_BYTES = 2**20, 2**15
_MOST_REMEMBERED = 2**14
_VRS = {f"{a}{b}".encode(): f"{a}{b}" for a in ascii_uppercase for b in ascii_uppercase}
_HEADS = {order: struct.Struct(f"{order}HH2sH").unpack_from for order in "<>"}
_LENGTHS = {order: struct.Struct(f"{order}I").unpack_from for order in "<>"}


class MalformedError(ValueError):
    """The bytes are not a data set, or they end too soon."""


class Syntax(NamedTuple):
    """`order` is "<" for little-endian, and ">" for big-endian."""

    is_explicit: bool
    order: str


IMPLICIT, EXPLICIT = Syntax(False, "<"), Syntax(True, "<")


class Element(NamedTuple):
    """A value of `n_bytes` at `offset`. `vr` is empty if the file does not state it."""

    tag: int
    vr: str
    offset: int
    n_bytes: int
    is_delimited: bool


_new_element = partial(tuple.__new__, Element)  # twice as quick as calling the class


@cache
def tag_of(keyword: str) -> int:
    from pydicom.datadict import tag_for_keyword

    tag = tag_for_keyword(keyword)
    assert tag is not None, keyword
    return tag


@lru_cache(maxsize=4096)
def usual_vr(tag: int) -> str:
    """What the standard gives a tag, or nothing for a private or unknown one."""
    from pydicom.datadict import dictionary_has_tag, dictionary_VR

    return dictionary_VR(tag) if dictionary_has_tag(tag) else ""


class Reader:
    """An open file, and how much more of it may be taken into memory."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self.name = file, name
        self.size = file.seek(0, 2)
        self._bytes_left = limits.MAX_DICOM_VALUE_BYTES
        self._window, self._window_at = b"", 0
        # An element in sequences of undefined length is passed once for each of them.
        self._remembered: dict[int, tuple[Element, int]] = {}

    def read(self, offset: int, n_bytes: int) -> bytes:
        start = offset - self._window_at
        if 0 <= start <= len(self._window) - n_bytes:
            return self._window[start : start + n_bytes]
        self._file.seek(offset)
        if n_bytes > _WINDOW_BYTES:
            return self._file.read(n_bytes)
        self._window, self._window_at = self._file.read(_WINDOW_BYTES), offset
        return self._window[:n_bytes]

    def value(self, element: Element) -> bytes:
        self._bytes_left -= element.n_bytes
        if self._bytes_left < 0 or element.n_bytes > limits.MAX_DICOM_VALUE_BYTES // 32:
            raise self.too_many("bytes of text and numbers", limits.MAX_DICOM_VALUE_BYTES)
        return self.read(element.offset, element.n_bytes)

    def pieces(self, element: Element) -> Iterator[bytes]:
        stop = element.offset + element.n_bytes
        for at in range(element.offset, stop, _PIECE_BYTES):
            yield self.read(at, min(_PIECE_BYTES, stop - at))

    def too_many(self, what: str, limit: int) -> FormatError:
        return FormatError(
            f"{self.name} has too many {what}, over the limit of {limit:,}; split the recording."
        )

    def element_at(self, at: int, syntax: Syntax, depth: int) -> tuple[Element, int]:
        """The element, item or delimiter that begins at a byte, and where the next one does.

        A file has thousands, and a sender waits meanwhile. So the window is read in place.
        """
        if found := self._remembered.get(at):
            return found
        head, place, (is_explicit, order) = self._window, at - self._window_at, syntax
        if not 0 <= place <= len(head) - 12:
            head, place = self.read(at, 12), 0
        if len(head) < 8 or depth > limits.MAX_DICOM_DEPTH:
            raise MalformedError
        group, number, letters, n_bytes = _HEADS[order](head, place)
        tag, start = group << 16 | number, at + 8
        # Some writers fall back to implicit VR inside a sequence.
        vr = _VRS.get(letters, "") if is_explicit and group != 0xFFFE else ""
        if not vr:
            (n_bytes,) = _LENGTHS[order](head, place + 4)
        elif vr in _LONG_VRS:
            (n_bytes,), start = _LENGTHS[order](head, place + 8), at + 12
        if tag in (ITEM_END, SEQUENCE_END):
            n_bytes = 0
        if n_bytes == UNDEFINED_LENGTH:
            found = self._delimited(tag, vr, start, IMPLICIT if vr == "UN" else syntax, depth)
        elif start + n_bytes > self.size:
            raise MalformedError
        else:
            found = _new_element((tag, vr, start, n_bytes, False)), start + n_bytes
        if len(self._remembered) < _MOST_REMEMBERED:
            self._remembered[at] = found
        return found

    def _delimited(
        self, tag: int, vr: str, start: int, syntax: Syntax, depth: int
    ) -> tuple[Element, int]:
        stop, end = start, ITEM_END if tag == ITEM else SEQUENCE_END
        while (found := self.element_at(stop, syntax, depth + 1))[0].tag != end:
            stop = found[1]
        return Element(tag, vr, start, stop - start, True), found[1]


def pack_head(syntax: Syntax, tag: int, vr: str, n_bytes: int) -> bytes:
    """What stands before the value of an element or an item, or is all of a delimiter."""
    head = struct.pack(syntax.order + "HH", *divmod(tag, 2**16))
    if not (vr and syntax.is_explicit):
        return head + struct.pack(syntax.order + "I", n_bytes)
    return (
        head
        + vr.encode()
        + struct.pack(syntax.order + ("2xI" if vr in _LONG_VRS else "H"), n_bytes)
    )


def is_vr(letters: bytes) -> bool:
    return letters in _VRS


@dataclass(eq=False, slots=True)
class Item:
    """A data set, or an item of a sequence. What is absent reads as empty."""

    reader: Reader
    syntax: Syntax
    elements: dict[int, Element]
    encodings: list[str] | None = None
    depth: int = 0

    @classmethod
    def at(
        cls, reader: Reader, start: int, stop: int, syntax: Syntax, outer: "Item | None" = None
    ) -> "Item":
        elements: dict[int, Element] = {}
        depth = outer.depth + 2 if outer else 0
        while start < stop:
            try:
                element, start = reader.element_at(start, syntax, depth)
            except (MalformedError, struct.error):
                if outer or _CONTENTS.isdisjoint(elements):
                    raise MalformedError from None
                break  # stray bytes after all that is read
            if (tag := element.tag) == ITEM_END or (
                tag == 0 and not _CONTENTS.isdisjoint(elements)
            ):
                break
            if tag == 0 and tag in elements:
                raise MalformedError
            elements[tag] = element
            if len(elements) > limits.MAX_DICOM_ITEM_ELEMENTS:
                raise reader.too_many("elements in one item", limits.MAX_DICOM_ITEM_ELEMENTS)
        encodings = outer.encodings if outer else None
        if _CHARACTER_SET in elements:
            from pydicom.charset import convert_encodings

            named = reader.value(elements[_CHARACTER_SET]).decode("latin-1").strip("\0 ")
            encodings = convert_encodings([each.strip() for each in named.split("\\")[:8]])
        return cls(reader, syntax, elements, encodings, depth)

    def __contains__(self, keyword: str) -> bool:
        return tag_of(keyword) in self.elements

    def find(self, keyword: str) -> Element | None:
        return self.elements.get(tag_of(keyword))

    def value(self, keyword: str) -> bytes:
        return self.reader.value(found) if (found := self.find(keyword)) else b""

    def text(self, keyword: str) -> str:
        return self.text_of(found) if (found := self.find(keyword)) else ""

    def text_of(self, element: Element) -> str:
        data = self.reader.value(element)
        if data.isascii() and b"\x1b" not in data:
            return data.decode().strip("\0 ")
        from pydicom.charset import decode_bytes

        # Each of these ends the reach of an escape sequence (PS3.5 6.1.2.5.3).
        delimiters = set(b"^=" if usual_vr(element.tag) == "PN" else b"\r\n\t\f")
        return decode_bytes(data, self.encodings or ["latin-1"], delimiters).strip("\0 ")

    def numbers(self, keyword: str) -> list[float]:
        if not (found := self.find(keyword)):
            return []
        vr = usual_vr(found.tag) if found.vr in ("", "UN") else found.vr
        data = self.reader.value(found)
        if kind := _BINARY_NUMBERS.get(vr):
            order = "<" if found.vr == "UN" else self.syntax.order
            return np.frombuffer(data, order + kind).tolist()
        return [float(word) for word in data.strip(b"\0 ").split(b"\\") if word.strip()]

    def number(self, keyword: str) -> float:
        """The first value, or 0."""
        return next(iter(self.numbers(keyword)), 0)

    def items(self, keyword: str) -> Iterator["Item"]:
        return self.items_of(found) if (found := self.find(keyword)) else iter(())

    def items_of(self, sequence: Element) -> Iterator["Item"]:
        return (self.open(sequence, each) for each in self.places_in(sequence))

    def places_in(self, sequence: Element) -> Iterator[Element]:
        """Where each item of a sequence lies."""
        syntax = IMPLICIT if sequence.vr == "UN" else self.syntax
        at, stop = sequence.offset, sequence.offset + sequence.n_bytes
        while at < stop:
            item, at = self.reader.element_at(at, syntax, self.depth + 1)
            if item.tag == SEQUENCE_END:
                return
            if item.tag != ITEM:
                raise MalformedError
            yield item

    def open(self, sequence: Element, place: Element) -> "Item":
        syntax = IMPLICIT if sequence.vr == "UN" else self.syntax
        return Item.at(self.reader, place.offset, place.offset + place.n_bytes, syntax, self)

    def first(self, keyword: str) -> "Item":
        """A sequence's first item, or an empty one."""
        if sequence := self.find(keyword):
            for place in self.places_in(sequence):
                return self.open(sequence, place)
        return Item(self.reader, self.syntax, {})

    def is_sequence(self, element: Element) -> bool:
        """A private element that states no VR is told by the item that begins it."""
        if element.vr not in ("", "UN"):
            return element.vr == "SQ"
        if vr := usual_vr(element.tag):
            return vr == "SQ"
        return element.n_bytes >= 8 and self.reader.read(element.offset, 4) == b"\xfe\xff\0\xe0"
