"""The uploaded files, kept inside a blob without storing their samples twice.

Each file is stored as its remainder: its bytes XOR what its regions rebuild from the recording,
which leaves zeros wherever they are right. docs/formats.md gives the layout.
"""

import hashlib
import json
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zstandard

from ecgarchive.errors import DamagedError, FormatError, VerificationError
from ecgarchive.formats.base import Opened, Region, is_plain_name
from ecgarchive.formats.frames import Frames
from ecgarchive.formats.scp.coding import CodedLead
from ecgarchive.formats.wfdb.annotations import AnnotationLayout
from ecgarchive.source import Source

if TYPE_CHECKING:
    from ecgarchive.container import Container

ATTACHMENT = "files"
REGION_KINDS: dict[str, Callable[..., Region]] = {
    Frames.kind: Frames,
    AnnotationLayout.kind: AnnotationLayout,
    CodedLead.kind: CodedLead,
}

_PIECE_BYTES = 2**20
_LENGTH = struct.Struct("<I")
_DIGEST_BYTES = 32
_FIRST_PIECE_LEVEL, _LATER_PIECE_LEVEL = 17, 9  # the first is all that a short recording has


@dataclass(frozen=True)
class OriginalFile:
    """An uploaded file. `sha256` is in hexadecimal."""

    name: str
    size: int
    sha256: str
    _pieces: Callable[[], Iterator[bytes]] = field(repr=False)

    def read(self) -> Iterator[bytes]:
        """The bytes in pieces. The last is held back until the hash is known to match."""
        digest, held = hashlib.sha256(), b""
        for piece in self._pieces():
            if held:
                yield held
            digest.update(held := piece)
        if digest.hexdigest() != self.sha256:
            raise VerificationError(
                f"{self.name} does not come back with the SHA-256 that it was stored with; "
                "keep the original, or restore the blob from a backup."
            )
        yield held


def attachment(opened: Opened, lossless: bool) -> Iterator[bytes]:
    """The pieces to store under ATTACHMENT."""
    for index, piece in enumerate(_repieced(_plain_stream(opened, lossless))):
        level = _LATER_PIECE_LEVEL if index else _FIRST_PIECE_LEVEL
        yield zstandard.ZstdCompressor(level).compress(piece)


def _plain_stream(opened: Opened, lossless: bool) -> Iterator[bytes]:
    if len({path.name for path in opened.files}) < len(opened.files):
        raise FormatError("Two of the files have the same name; rename one.")
    entries: list[list[Any]] = []
    digests, remainders = [], []
    for path in opened.files:
        if not is_plain_name(path.name):
            raise FormatError(f"The file name {path.name!r} could not be restored; rename it.")
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
        regions = [r for r in opened.regions.get(path, ()) if _pays(r, path, opened.source)]
        kept = lossless or path not in opened.sample_files
        described = [[region.kind, *astuple(region)] for region in regions]  # type: ignore[call-overload]
        entries.append([path.name, path.stat().st_size, described if kept else None])
        if kept:
            remainders.append(_xor(_file_pieces(path), regions, opened.source))
    manifest = json.dumps(entries, separators=(",", ":")).encode()
    yield _LENGTH.pack(len(manifest)) + manifest + b"".join(digests)
    for remainder in remainders:
        yield from remainder


def _pays(region: Region, path: Path, source: Source) -> bool:
    """Samples keep their places. In anything else, one odd field would shift all that follows."""
    if region.holds_samples:
        return True
    with path.open("rb") as file:
        file.seek(region.offset)
        return all(file.read(len(piece)) == piece for piece in region.rebuild(source))


def _file_pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(partial(file.read, _PIECE_BYTES), b"")


def _repieced(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes in pieces of _PIECE_BYTES, and a shorter last one."""
    waiting = bytearray()
    for piece in pieces:
        waiting += piece
        while len(waiting) >= _PIECE_BYTES:
            yield bytes(waiting[:_PIECE_BYTES])
            del waiting[:_PIECE_BYTES]
    if waiting:
        yield bytes(waiting)


def _prediction(regions: Sequence[Region], source: Source) -> Iterator[bytes]:
    """What the regions rebuild, in their places, with zeros between them."""
    at = 0
    for region in regions:
        while at < region.offset:
            yield bytes(n_zeros := min(_PIECE_BYTES, region.offset - at))
            at += n_zeros
        for piece in region.rebuild(source):
            yield piece
            at += len(piece)


def _xor(pieces: Iterable[bytes], regions: Sequence[Region], source: Source) -> Iterator[bytes]:
    """Turn a file into its remainder, or a remainder back into its file."""
    predictions = _repieced(_prediction(regions, source))
    for piece in _repieced(pieces):
        mixed = np.frombuffer(piece, np.uint8).copy()
        predicted = np.frombuffer(next(predictions, b"")[: len(piece)], np.uint8)
        mixed[: len(predicted)] ^= predicted
        yield mixed.tobytes()


def has_originals(container: "Container") -> bool:
    return container.lossless and ATTACHMENT in container.attachment_names


def original_files(container: "Container") -> list[OriginalFile]:
    """The files that a lossless blob was made from. Read them while the container is open."""
    if not container.lossless:
        raise FormatError(
            f"This recording was stored with loss ({container.codec}), so its original files "
            "cannot be rebuilt; export its samples instead."
        )
    if not has_originals(container):
        raise FormatError(
            "This recording was stored without its original files (it was made from chosen leads "
            "or from samples in memory); export its samples instead."
        )
    stored = _StoredStream(container.attachment(ATTACHMENT))
    files = []
    try:
        (n_bytes,) = _LENGTH.unpack(stored.read(0, _LENGTH.size))
        entries = json.loads(stored.read(_LENGTH.size, n_bytes))
        digests_at = _LENGTH.size + n_bytes
        at = digests_at + _DIGEST_BYTES * len(entries)
        for index, (name, size, described) in enumerate(entries):
            if not is_plain_name(name) or size < 0:
                raise ValueError(name)
            regions = [REGION_KINDS[kind](*fields) for kind, *fields in described]
            digest = stored.read(digests_at + _DIGEST_BYTES * index, _DIGEST_BYTES)
            pieces = partial(_restored, stored, at, size, regions, container)
            files.append(OriginalFile(name, size, digest.hex(), pieces))
            at += size
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise DamagedError(
            "The list of original files is damaged, or was written by a newer ecgarchive; "
            "upgrade, or restore the blob from a backup."
        ) from error
    return files


class _StoredStream:
    """Random access to the attachment's bytes as they were before compression."""

    def __init__(self, pieces: Sequence[bytes]) -> None:
        self._pieces = pieces
        self._plain = lru_cache(maxsize=1)(self._decompress)

    def _decompress(self, index: int) -> bytes:
        try:
            with zstandard.ZstdDecompressor().stream_reader(self._pieces[index]) as reader:
                return reader.read(_PIECE_BYTES)
        except (zstandard.ZstdError, IndexError):
            return b""  # reported as bytes that are not there

    def pieces(self, start: int, n_bytes: int) -> Iterator[bytes]:
        stop = start + n_bytes
        while start < stop:
            index, skipped = divmod(start, _PIECE_BYTES)
            if not (piece := self._plain(index)[skipped : skipped + stop - start]):
                raise DamagedError(
                    "The stored original files are incomplete; restore the blob from a backup."
                )
            yield piece
            start += len(piece)

    def read(self, start: int, n_bytes: int) -> bytes:
        return b"".join(self.pieces(start, n_bytes))


def _restored(
    stored: _StoredStream, at: int, size: int, regions: Sequence[Region], source: Source
) -> Iterator[bytes]:
    return _xor(stored.pieces(at, size), regions, source)


def verify_originals(container: "Container", opened: Opened) -> None:
    """Rebuild every file from the blob, and check it against the one on disk."""
    files = original_files(container)
    if [file.name for file in files] != [path.name for path in opened.files]:
        raise VerificationError("The blob does not list the files that were given; keep them.")
    for file, path in zip(files, opened.files, strict=True):
        with path.open("rb") as disk:
            if any(disk.read(len(piece)) != piece for piece in file.read()) or disk.read(1):
                raise VerificationError(f"{file.name} does not come back byte for byte; keep it.")
