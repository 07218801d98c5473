"""Define the interface that every file format implements, and helpers for reading files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Protocol, Self

from ecgarchive.errors import FormatError
from ecgarchive.limb_leads import excerpt
from ecgarchive.recording import Recording
from ecgarchive.source import Progress, Source, median_beats_of

HEAD_BYTES = 256


class Region(Protocol):
    """A stretch of a file whose bytes follow from the recording, so need not be stored again.

    It is a frozen dataclass of JSON values, stored in the blob under `kind`. Stored blobs depend
    on what `rebuild` gives for them, so that never changes: a new layout takes a new kind.
    """

    kind: ClassVar[str]
    holds_samples: ClassVar[bool]

    @property
    def offset(self) -> int: ...

    def fits(self, n_bytes: int) -> bool:
        """Whether a file of this size could hold it, which bounds the work of a damaged one."""

    def rebuild(self, source: Source) -> Iterator[bytes]:
        """The file's bytes from `offset` on. Wrong bytes cost space, never correctness."""


@dataclass(frozen=True)
class Member:
    """A file unpacked to `path` from the `n_bytes` at `offset` of a zip.

    `name` is its place in the zip: its folders and its own name, joined by slashes.
    """

    name: str
    path: Path
    offset: int
    n_bytes: int
    deflated: bool

    @property
    def stop(self) -> int:
        return self.offset + self.n_bytes


@dataclass(frozen=True)
class Opened:
    """A recording on disk, ready to be read. Leaving its `with` block frees what it holds.

    `regions` lists, in file order, what can be rebuilt of each file. `sample_files` hold samples
    that no region covers: a lossy blob leaves them out. If one of `files` is a zip or a deflated
    DICOM file, both speak of its `members`. A lossy blob uses no regions for the files in
    `whole_if_lossy`, and so can give them back.
    """

    source: Source
    format: str
    files: tuple[Path, ...]
    warnings: tuple[str, ...] = ()
    regions: Mapping[Path, Sequence[Region]] = field(default_factory=dict)
    sample_files: frozenset[Path] = frozenset()
    close: Callable[[], object] = lambda: None
    members: Mapping[Path, Sequence[Member]] = field(default_factory=dict)
    whole_if_lossy: frozenset[Path] = frozenset()

    @property
    def median_beats(self) -> Recording | None:
        """Those of `source`, where a reader sets them."""
        return median_beats_of(self.source)

    def select(self, leads: Sequence[str | int] | None) -> Self:
        """Keep only some of the leads. A blob packed from the result has no original files.

        Args:
            leads: The labels or indices of the leads, which may include limb leads that can be
                computed from I and II. None keeps all the recorded leads.

        Returns:
            An opened recording that shares this one's files, so use it before closing this one.

        Raises:
            SelectionError: `leads` is empty, or names a lead that the recording lacks.

        Example:
            >>> from pathlib import Path
            >>> import ecgarchive
            >>> from ecgarchive.formats import open_recording
            >>> from ecgarchive.synthetic import synthetic_ecg
            >>> files = ecgarchive.write(synthetic_ecg(4), "example.hea")
            >>> with open_recording([Path("example.hea")]) as opened:
            ...     [channel.label for channel in opened.select(["V1"]).source.channels]
            ['V1']
        """
        return replace(self, source=excerpt(self.source, leads=leads), files=())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class Inputs:
    """The paths that the caller named, and their hints for what the files leave unsaid.

    With `strict`, no other file exists.
    """

    paths: tuple[Path, ...]
    strict: bool = False
    sampling_rate: float | None = None
    unit: str | None = None

    @cached_property
    def heads(self) -> dict[Path, bytes]:
        """The first HEAD_BYTES of each path that is a file, read once for all the formats."""
        return {path: read_at(path, 0, HEAD_BYTES) for path in self.paths if path.is_file()}

    def settle_rate(self, stated: float | None, name: str) -> float:
        """The rate that the file `name` states; the caller's only where that is absent or 0."""
        if not (rate := stated or self.sampling_rate):
            raise FormatError(
                f"{name} states no sampling rate; give sampling_rate (--sampling-rate) in Hz."
            )
        return rate

    def beside(self, path: Path, name: str) -> Path | None:
        """The file called `name` in the folder of `path`, or None if there is none."""
        if not is_plain_name(name):
            raise FormatError(
                f"{path.name} refers to {name!r}, which is not a plain file name; keep all the "
                "files of a recording in one folder and name them without a path."
            )
        found = path.parent / name
        return found if (found in self.paths if self.strict else found.is_file()) else None

    def sharing_stem(self, path: Path) -> list[Path]:
        """The other files whose names differ from that of `path` only in their extension."""
        near = self.paths if self.strict else path.parent.iterdir()
        return sorted(p for p in near if p.stem == path.stem and p != path and p.is_file())


@dataclass(frozen=True, kw_only=True)
class Format:
    """What a format's module offers, as its FORMAT. It imports slow libraries only on use.

    `find` gives the main file of each recording among the inputs, judging by content. `open`
    checks one against its file sizes without decoding it. `write` fills a path in an empty
    folder, and may add files beside it; `extensions` are the output names that choose it.
    """

    name: str
    extensions: tuple[str, ...] = ()
    find: Callable[[Inputs], list[Path]] | None = None
    open: Callable[[Path, Inputs], Opened] | None = None
    write: Callable[[Source, Path, Progress | None], None] | None = None


def is_plain_name(name: str) -> bool:
    """Whether a name stays inside the folder that it is joined to."""
    fits = len(name.encode(errors="replace")) <= 255
    return fits and name not in ("", ".", "..") and not any(c in name for c in "/\\\0")


def read_at(path: Path, offset: int, n_bytes: int) -> bytes:
    """Up to `n_bytes` of a file. No handle is kept, so threads may share a source."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(n_bytes)
    except OSError as error:
        raise FormatError(f"{path.name} cannot be read: {error.strerror}.") from error


def text_of(field: bytes) -> str:
    """A text field up to its first NUL: UTF-8 if it is valid as such, and otherwise Latin-1."""
    field = field.partition(b"\0")[0]
    try:
        return field.decode().strip()
    except UnicodeDecodeError:
        return field.decode("latin-1").strip()


def make_magic_finder(magic: bytes, offset: int = 0) -> Callable[[Inputs], list[Path]]:
    """A `find` for single-file formats that carry a signature in their first HEAD_BYTES."""
    return lambda inputs: [p for p, head in inputs.heads.items() if head.startswith(magic, offset)]
