"""Recognise a DICOM file, and open its data set whatever its transfer syntax."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ecgarchive.errors import FormatError
from ecgarchive.formats import limits
from ecgarchive.formats.base import Inputs, Member
from ecgarchive.formats.dicom.elements import EXPLICIT, Item, Reader, Syntax, is_vr
from ecgarchive.formats.staging import unpacking_folder

_PREAMBLE_BYTES, _MAGIC = 128, b"DICM"
_TRANSFER_SYNTAX = 0x00020010
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_STORAGE_CLASSES, _UID_ROOT = b"1.2.840.10008.5.1.4.1.1.", b"1.2.840.10008.1."
_PIECE_BYTES = 2**20


def find_files(inputs: Inputs) -> list[Path]:
    return [path for path, head in inputs.heads.items() if _begins_well(head)]


def _begins_well(head: bytes) -> bool:
    """A bare data set begins with group 2 or 8, and soon names its class or transfer syntax."""
    if head.startswith(_MAGIC, _PREAMBLE_BYTES):
        return True
    if head.startswith((b"\2\0", _MAGIC + b"\2\0")):
        return _STORAGE_CLASSES in head or _UID_ROOT in head
    return head.startswith((b"\x08\0", b"\0\x08")) and _STORAGE_CLASSES in head


@dataclass(frozen=True)
class DataSet:
    """`root` lies in the file `path`, which is an `inflated` copy if the given one is deflated."""

    root: Item
    path: Path
    inflated: Member | None


@contextmanager
def open_data_set(path: Path, kept: ExitStack, is_upload: bool = False) -> Iterator[DataSet]:
    """An inflated copy lasts until `kept` is closed. Faults of the file become FormatError."""
    # pydicom's warnings quote values, which may be a patient's details.
    with warnings.catch_warnings(action="ignore"), ExitStack() as files:
        try:
            reader = Reader(files.enter_context(path.open("rb")), path.name)
            start, transfer_syntax = _skip_file_meta(reader)
            inflated = None
            if transfer_syntax == _DEFLATED:
                folder = kept.enter_context(unpacking_folder(path, is_upload))
                # As for a zip's member, the recipe to deflate it again goes beside its folder.
                (inner := folder / "inflated").mkdir()
                inflated = _inflate(reader, start, inner / path.name)
                reader, start = Reader(files.enter_context(inflated.path.open("rb")), path.name), 0
            root = Item.at(reader, start, reader.size, _syntax_at(reader, start))
            yield DataSet(root, inflated.path if inflated else path, inflated)
        except (ValueError, LookupError, ArithmeticError, struct.error, zlib.error) as error:
            if isinstance(error, FormatError):
                raise
            raise FormatError(
                f"{path.name} is damaged or cut short as DICOM; export it again."
            ) from None


def _skip_file_meta(reader: Reader) -> tuple[int, bytes]:
    """Where the data set begins, and the transfer syntax that the file states."""
    starts = (at for at in (_PREAMBLE_BYTES, 0) if reader.read(at, len(_MAGIC)) == _MAGIC)
    at, transfer_syntax = next((at + len(_MAGIC) for at in starts), 0), b""
    while reader.read(at, 2) == b"\2\0":
        element, at = reader.element_at(at, EXPLICIT, 0)
        if element.tag == _TRANSFER_SYNTAX:
            transfer_syntax = reader.value(element).strip(b"\0 ")
    return at, transfer_syntax


def _syntax_at(reader: Reader, start: int) -> Syntax:
    """Told from the first element, because some files state one syntax and use another."""
    head = reader.read(start, 6)
    is_explicit = is_vr(head[4:])
    return Syntax(is_explicit, ">" if is_explicit and head[0] < head[1] else "<")


def _inflate(reader: Reader, start: int, path: Path) -> Member:
    limit = limits.most_unpacked_bytes(reader.size)
    inflater, at = zlib.decompressobj(-zlib.MAX_WBITS), start
    with path.open("wb") as sink:
        while not inflater.eof:
            if not (data := inflater.unconsumed_tail):
                at += len(data := reader.read(at, _PIECE_BYTES))
            if not sink.write(inflater.decompress(data, _PIECE_BYTES)) and not data:
                raise zlib.error
            if sink.tell() > limit:
                raise FormatError(
                    f"{reader.name} inflates to over the limit of {limit:,} bytes; export it in "
                    "a transfer syntax that is not deflated."
                )
    return Member(path.name, path, start, at - len(inflater.unused_data) - start, deflated=True)
