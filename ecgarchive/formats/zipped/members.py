"""Unpacking a zip within the limits, and noting where each member lies in it."""

import io
import shutil
import struct
import zipfile
import zlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from ecgarchive.errors import FormatError
from ecgarchive.formats import limits
from ecgarchive.formats.base import Member, is_plain_name, make_magic_finder, read_at

find_zips = make_magic_finder(b"PK\x03\x04")

_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field
_ENCRYPTED = 1
_LARGEST_READ = 2**24
_UNREADABLE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, ValueError, OverflowError)


class _BoundedFile(io.BufferedReader):
    """zipfile reads and parses a whole directory at once, however many members it lists."""

    def read(self, size: int | None = -1) -> bytes:
        if size and size > _LARGEST_READ:
            raise _too_many(Path(self.name))
        return super().read(size)


def _too_many(path: Path) -> FormatError:
    return FormatError(
        f"{path.name} has over {limits.MAX_ZIP_MEMBERS:,} members; zip one recording at a time."
    )


def unpack(path: Path, folder: Path) -> list[Member]:
    """In the order of their bytes. Members keep their names, and their folders get numbers."""
    limits.check_size(path.name, path.stat().st_size)
    try:
        with _BoundedFile(io.FileIO(path)) as file, zipfile.ZipFile(file) as archive:
            entries = _entries(archive, path)
            members = _place(entries, path, folder)
            for entry, member in zip(entries, members, strict=True):
                member.path.parent.mkdir(exist_ok=True)
                with archive.open(entry) as content, member.path.open("wb") as copy:
                    shutil.copyfileobj(content, copy)
                if member.path.stat().st_size != entry.file_size:
                    raise EOFError
    except (*_UNREADABLE, NotImplementedError) as error:
        raise FormatError(f"{path.name} is a damaged or incomplete zip; zip it again.") from error
    except OSError as error:
        raise FormatError(
            f"{path.name} cannot be unpacked in {folder.parent}: {error.strerror}; check that the "
            "zip is whole and that there is room."
        ) from error
    return members


def _entries(archive: zipfile.ZipFile, path: Path) -> list[zipfile.ZipInfo]:
    if len(archive.infolist()) > limits.MAX_ZIP_MEMBERS:
        raise _too_many(path)
    entries = [entry for entry in archive.infolist() if _is_content(entry.filename)]
    for entry in entries:
        if entry.flag_bits & _ENCRYPTED:
            raise FormatError(f"{path.name} is encrypted; zip it again without a password.")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            method = zipfile.compressor_names.get(entry.compress_type, entry.compress_type)  # type: ignore[attr-defined]
            raise FormatError(
                f"{path.name} is compressed with method {method}; zip it again with ordinary "
                "deflate, or supply its files."
            )
    if not entries:
        raise FormatError(f"{path.name} holds no files; zip the files of one recording.")
    total = sum(entry.file_size for entry in entries)  # zipfile gives no more than is claimed
    if total > (limit := limits.most_unpacked_bytes(path.stat().st_size)):
        raise FormatError(
            f"{path.name} would expand to {total:,} bytes, over the limit of {limit:,}; supply "
            "its files unzipped."
        )
    return sorted(entries, key=lambda entry: entry.header_offset)


def _steps(name: str) -> list[str]:
    return [step for step in name.replace("\\", "/").split("/") if step != "."]


def _is_content(name: str) -> bool:
    """Not a folder, nor the resource fork that macOS adds for each file."""
    steps = _steps(name) or [""]
    return bool(steps[-1]) and "__MACOSX" not in steps


def _place(entries: Sequence[zipfile.ZipInfo], path: Path, folder: Path) -> list[Member]:
    numbers: dict[tuple[str, ...], int] = {}
    members = []
    for entry in entries:
        *folders, name = steps = _steps(entry.filename)
        if not all(map(is_plain_name, steps)):
            raise FormatError(
                f"{path.name} holds {entry.filename!r}, which is not a plain relative path; zip "
                "the recording's own folder."
            )
        header = read_at(path, entry.header_offset, _LOCAL_HEADER.size)
        offset = entry.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(header))
        copy = folder / str(numbers.setdefault(tuple(folders), len(numbers))) / name
        deflated = entry.compress_type == zipfile.ZIP_DEFLATED
        if not deflated and entry.compress_size != entry.file_size:
            raise zipfile.BadZipFile("two sizes")
        members.append(Member("/".join(steps), copy, offset, entry.compress_size, deflated))
    if len({member.path for member in members}) < len(members):
        raise FormatError(f"{path.name} holds two files of the same name; zip it again.")
    overlap = any(one.stop > next_one.offset for one, next_one in pairwise(members))
    if overlap or members[-1].stop > path.stat().st_size:
        raise zipfile.BadZipFile("overlap")
    return members
