"""Keep the original files inside a blob, without storing their samples twice.

Each file is stored as its remainder: its bytes XOR what its regions rebuild from the recording,
which leaves zeros wherever they are right. docs/formats.md gives the layout, and docs/zip.md
that of a zip.
"""

import dataclasses
import hashlib
import json
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ecgarchive.errors import DamagedError, FormatError, VerificationError
from ecgarchive.formats.base import Opened, Region, is_plain_name
from ecgarchive.formats.rebuilding.frames import Frames
from ecgarchive.formats.rebuilding.median_regions import InMedianBeats
from ecgarchive.formats.rebuilding.remainders import (
    StoredStream,
    compress_pieces,
    file_pieces,
    xor,
)
from ecgarchive.formats.rebuilding.stamped_frames import StampedFrames
from ecgarchive.formats.rebuilding.table_regions import TableRows
from ecgarchive.formats.rebuilding.text_regions import Base64Lines, DecimalLines, FilledLines
from ecgarchive.formats.scp.coding import CodedLead
from ecgarchive.formats.wfdb.annotations import AnnotationLayout
from ecgarchive.formats.wfdb.rescaling import RescaledFrames
from ecgarchive.source import Source

if TYPE_CHECKING:
    from ecgarchive.container import Container

ATTACHMENT = "files"
NO_ORIGINALS = (
    "This recording was stored without its original files (it was made from chosen leads or from "
    "samples in memory); export its samples instead."
)
REGION_KINDS: dict[str, Callable[..., Region]] = {
    Frames.kind: Frames,
    AnnotationLayout.kind: AnnotationLayout,
    CodedLead.kind: CodedLead,
    Base64Lines.kind: Base64Lines,
    DecimalLines.kind: DecimalLines,
    FilledLines.kind: FilledLines,
    RescaledFrames.kind: RescaledFrames,
    StampedFrames.kind: StampedFrames,
    TableRows.kind: TableRows,
}

_LENGTH = struct.Struct("<I")
_DIGEST_BYTES = 32
_MALFORMED = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    struct.error,
)


@dataclass(frozen=True)
class OriginalFile:
    """An uploaded file. `sha256` is in hexadecimal.

    `name` is a plain file name, except for a zip's member in a lossy blob: "r.zip/folder/name".
    """

    name: str
    size: int
    sha256: str
    _pieces: Callable[[], Iterator[bytes]] = field(repr=False)

    def read(self) -> Iterator[bytes]:
        """Rebuild the file in pieces. The container that listed it must still be open.

        Returns:
            An iterator over the file's bytes. The last piece is held back until the SHA-256
            of the whole file has been verified.

        Raises:
            VerificationError: The rebuilt bytes do not have the stored SHA-256.
            DamagedError: The blob is damaged.

        Example:
            >>> from pathlib import Path
            >>> import ecgarchive
            >>> from ecgarchive.container import Container, make_plan
            >>> from ecgarchive.formats import open_recording, original_files, pack
            >>> from ecgarchive.synthetic import synthetic_ecg
            >>> (path,) = ecgarchive.write(synthetic_ecg(4), "example.edf")
            >>> with open_recording([path]) as opened, open("example.ecgz", "wb") as sink:
            ...     written = pack(opened, sink, make_plan(opened.source))
            >>> with Container(Path("example.ecgz")) as stored:
            ...     b"".join(original_files(stored)[0].read()) == path.read_bytes()
            True
        """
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
    return compress_pieces(_plain_stream(opened, lossless))


@dataclass(frozen=True)
class _Part:
    """Bytes `start` up to `stop` of a file on disk. A deflated member of a zip has a `recipe`."""

    path: Path
    start: int
    stop: int
    regions: Sequence[Region] = ()
    recipe: Path | None = None

    def described(self) -> list[Any]:
        regions = list(map(_describe_region, self.regions))
        return [self.stop - self.start, regions, self.recipe.stat().st_size if self.recipe else 0]

    def stored(self, source: Source) -> Iterator[bytes]:
        if self.recipe:
            yield from file_pieces(self.recipe, 0, self.recipe.stat().st_size)
        yield from xor(file_pieces(self.path, self.start, self.stop), self.regions, source)


def _describe_region(region: Region) -> list[Any]:
    if isinstance(region, InMedianBeats):
        return [region.kind, *_describe_region(region.region)]
    names = (each.name for each in dataclasses.fields(region))  # type: ignore[arg-type]
    return [region.kind, *(getattr(region, name) for name in names)]


def _parse_region(kind: str, *fields: Any) -> Region:
    if kind == InMedianBeats.kind:
        return InMedianBeats(REGION_KINDS[fields[0]](*fields[1:]))
    return REGION_KINDS[kind](*fields)


def _plain_stream(opened: Opened, lossless: bool) -> Iterator[bytes]:
    if len({path.name for path in opened.files}) < len(opened.files):
        raise FormatError("Two of the files have the same name; rename one.")
    if not lossless:
        regions = {p: r for p, r in opened.regions.items() if p not in opened.whole_if_lossy}
        opened = replace(opened, regions=regions)
    entries: list[list[Any]] = []
    digests, parts = [], []
    for path in opened.files:
        if not is_plain_name(path.name):
            raise FormatError(f"The file name {path.name!r} could not be restored; rename it.")
    for name, path in _named(opened, lossless):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
        described: list[Any] = [None]
        if path in opened.members:
            parts += (in_zip := list(_zip_parts(path, opened)))
            described.append([part.described() for part in in_zip])
        elif lossless or path not in opened.sample_files:
            parts.append(_whole(path, opened))
            described = parts[-1].described()[1:2]
        entries.append([name, path.stat().st_size, *described])
    manifest = json.dumps(entries, separators=(",", ":")).encode()
    yield _LENGTH.pack(len(manifest)) + manifest + b"".join(digests)
    for part in parts:
        yield from part.stored(opened.source)


def _named(opened: Opened, lossless: bool) -> Iterator[tuple[str, Path]]:
    """What a blob lists. A lossy one keeps only what a zip or a deflated file holds."""

    def unpacked(name: str, path: Path) -> Iterator[tuple[str, Path]]:
        if lossless or path not in opened.members:
            yield name, path
        else:
            for member in opened.members[path]:
                yield from unpacked(f"{name}/{member.name}", member.path)

    for path in opened.files:
        yield from unpacked(path.name, path)


def _whole(path: Path, opened: Opened) -> _Part:
    regions = [
        r for r in opened.regions.get(path, ()) if _is_worth_rebuilding(r, path, opened.source)
    ]
    return _Part(path, 0, path.stat().st_size, regions)


def _zip_parts(path: Path, opened: Opened) -> Iterator[_Part]:
    """The members that the recording rebuilds, and the zip's own bytes around them."""
    at = 0
    for member in opened.members[path]:
        part = _whole(member.path, opened)
        if part.regions and member.deflated:
            from ecgarchive.formats.zipped.recipe import write_recipe  # it brings in numba

            part = replace(part, recipe=write_recipe(path, member))
        if part.regions and (part.recipe or not member.deflated):
            yield from (_Part(path, at, member.offset), part)
            at = member.stop
    yield _Part(path, at, path.stat().st_size)


def _is_worth_rebuilding(region: Region, path: Path, source: Source) -> bool:
    """Samples keep their places. In anything else, one odd field would shift all that follows."""
    if region.holds_samples:
        return True
    with path.open("rb") as file:
        file.seek(region.offset)
        return all(file.read(len(piece)) == piece for piece in region.rebuild(source))


def has_originals(container: "Container") -> bool:
    return container.lossless and ATTACHMENT in container.attachment_names


def original_files(container: "Container") -> list[OriginalFile]:
    """List the files that a lossless blob was made from.

    Args:
        container: The open blob. Keep it open while reading the files.

    Returns:
        The files, each with a `name` and a streaming `read()`.

    Raises:
        FormatError: The blob is lossy, or was stored without its original files.
        DamagedError: The blob's list of files is damaged.

    Example:
        >>> from pathlib import Path
        >>> import ecgarchive
        >>> from ecgarchive.container import Container, make_plan
        >>> from ecgarchive.formats import open_recording, original_files, pack
        >>> from ecgarchive.synthetic import synthetic_ecg
        >>> (path,) = ecgarchive.write(synthetic_ecg(4), "example.edf")
        >>> with open_recording([path]) as opened, open("example.ecgz", "wb") as sink:
        ...     written = pack(opened, sink, make_plan(opened.source))
        >>> with Container(Path("example.ecgz")) as stored:
        ...     [file.name for file in original_files(stored)]
        ['example.edf']
    """
    if not container.lossless:
        raise FormatError(
            f"This recording was stored with loss ({container.codec}), so its original files "
            "cannot be rebuilt; export its samples instead."
        )
    if not has_originals(container):
        raise FormatError(NO_ORIGINALS)
    return kept_files(container)


def kept_files(container: "Container") -> list[OriginalFile]:
    """The uploaded files that any blob gives back whole. Read them while the container is open.

    Those of a lossy blob are the files that hold no samples: headers, annotation files and the
    like. A blob that was not made from files has none.
    """
    return [entry.file for entry in listed_files(container) if entry.is_whole]


@dataclass(frozen=True)
class ListedFile:
    """A listed file. One that a lossy blob leaves out has no `parts`.

    Unless it `is_whole`, its parts restore it only from the samples that were uploaded.
    """

    file: OriginalFile
    parts: Sequence["_StoredPart"]
    is_whole: bool
    _stored: StoredStream = field(repr=False)

    def remainder(self) -> Iterator[bytes]:
        for part in self.parts:
            yield from self._stored.pieces(part.at + part.n_recipe_bytes, part.n_bytes)

    def with_samples_of(self, source: Source) -> Iterator[bytes]:
        """The file with other samples in its regions, which no hash can vouch for."""
        return _restored(self._stored, self.parts, source)


def listed_files(container: "Container", samples: Source | None = None) -> list[ListedFile]:
    """`samples` stand in for the container's own in the files that are not whole."""
    if ATTACHMENT not in container.attachment_names:
        return []
    stored = StoredStream(container.attachment(ATTACHMENT))
    found = []
    with reporting_damage():
        (n_bytes,) = _LENGTH.unpack(stored.read(0, _LENGTH.size))
        entries = json.loads(stored.read(_LENGTH.size, n_bytes))
        digests_at = _LENGTH.size + n_bytes
        at = digests_at + _DIGEST_BYTES * len(entries)
        for index, (name, size, described, *zipped) in enumerate(entries):
            steps = [name] if container.lossless else name.split("/")
            if not all(map(is_plain_name, steps)) or size < 0:
                raise ValueError(name)
            parts = []
            if container.lossless or described is not None:
                for fields in zipped[0] if zipped else [(size, described, 0)]:
                    parts.append(part := _StoredPart.parse(at, *fields))
                    at += part.n_recipe_bytes + part.n_bytes
            has_samples = any(region.holds_samples for part in parts for region in part.regions)
            is_whole = container.lossless or (bool(parts) and not has_samples)
            source = container if is_whole or samples is None else samples
            digest = stored.read(digests_at + _DIGEST_BYTES * index, _DIGEST_BYTES)
            file = OriginalFile(name, size, digest.hex(), partial(_restored, stored, parts, source))
            found.append(ListedFile(file, parts, is_whole, stored))
    return found


@contextmanager
def reporting_damage() -> Iterator[None]:
    """For work that a manifest's values steer. The hash judges those that raise nothing."""
    try:
        yield
    except _MALFORMED as error:
        raise DamagedError(
            "The list of original files is damaged, or was written by a newer ecgarchive; "
            "upgrade, or restore the blob from a backup."
        ) from error


@dataclass(frozen=True)
class _StoredPart:
    """From byte `at` of the stream: a recipe, if there is one, and then a remainder."""

    at: int
    n_recipe_bytes: int
    n_bytes: int
    regions: Sequence[Region]

    @classmethod
    def parse(cls, at: int, n_bytes: int, listed: Sequence[Any], n_recipe_bytes: int) -> Self:
        if min(n_bytes, n_recipe_bytes) < 0:
            raise ValueError("a negative size")
        regions = [_parse_region(*described) for described in listed]
        if not all(region.fits(n_bytes) for region in regions):
            raise ValueError("a region outside its file")
        return cls(at, n_recipe_bytes, n_bytes, regions)


def _restored(
    stored: StoredStream, parts: Sequence[_StoredPart], source: Source
) -> Iterator[bytes]:
    for part in parts:
        remainder = stored.pieces(part.at + part.n_recipe_bytes, part.n_bytes)
        content = xor(remainder, part.regions, source)
        if part.n_recipe_bytes:
            from ecgarchive.formats.zipped.recipe import follow_recipe  # it brings in numba

            content = follow_recipe(stored.pieces(part.at, part.n_recipe_bytes), content)
        with reporting_damage():
            yield from content


def verify_originals(container: "Container", opened: Opened) -> None:
    """Rebuild all that a blob keeps of its original files, and compare it with those on disk.

    A lossy blob keeps the files that hold no samples (its `kept_files`), and whatever surrounds
    the samples in the other files. The call returns nothing if everything matches.

    Args:
        container: The open blob.
        opened: The opened recording that the blob was packed from.

    Raises:
        VerificationError: The blob lists other files or none, or a file differs by any byte.
        DamagedError: The blob is damaged.

    Example:
        >>> from pathlib import Path
        >>> import ecgarchive
        >>> from ecgarchive.container import Container, make_plan
        >>> from ecgarchive.formats import open_recording, pack, verify_originals
        >>> from ecgarchive.synthetic import synthetic_ecg
        >>> (path,) = ecgarchive.write(synthetic_ecg(4), "example.edf")
        >>> with open_recording([path]) as opened, open("example.ecgz", "wb") as sink:
        ...     written = pack(opened, sink, make_plan(opened.source))
        >>> with open_recording([path]) as opened, Container(Path("example.ecgz")) as stored:
        ...     verify_originals(stored, opened)
    """
    entries, given = (
        listed_files(container, opened.source),
        list(_named(opened, container.lossless)),
    )
    if not entries or [entry.file.name for entry in entries] != [name for name, _ in given]:
        raise VerificationError("The blob does not list the files that were given; keep them.")
    for entry, (name, path) in zip(entries, given, strict=True):
        may_be_left_out = not container.lossless and path in opened.sample_files
        if (entry.parts or not may_be_left_out) and not _is_same(entry.file, path):
            raise VerificationError(f"{name} does not come back byte for byte; keep it.")


def _is_same(file: OriginalFile, path: Path) -> bool:
    with path.open("rb") as disk:
        return all(disk.read(len(piece)) == piece for piece in file.read()) and not disk.read(1)
