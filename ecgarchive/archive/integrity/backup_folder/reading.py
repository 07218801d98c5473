"""Open a backup, find an intact copy of each file of its catalogue, and name what is damaged."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.integrity.backup_folder import bit_flips, layout, manifest
from ecgarchive.archive.integrity.backup_folder.manifest import Manifest


@dataclass(frozen=True)
class Contents:
    """What a backup holds.

    `faulty` has the keys of the objects of which it gave no intact copy. `damage` has a sentence
    for each damaged or missing file, theirs included.
    """

    taken_at: str
    n_rows: int
    n_objects: int
    n_bytes: int
    faulty: list[str]
    damage: list[str] = field(default_factory=list)


class Entry(NamedTuple):
    """A line of the index. The size and the checksum are those of the backup's copy."""

    key: str
    n_bytes: int
    sha256: str | None
    was_intact: bool


class Backup:
    """The latest finished backup in a folder. `damage` grows as its files are read."""

    def __init__(self, folder: Path) -> None:
        found = manifests_in(folder)
        if not found:
            raise _no_backup_error(folder)
        self.folder, self.damage = folder, list[str]()
        self.manifest = max(found.values(), key=lambda each: each.generation)
        # While a new catalogue is being put in place, the other places may still have the old one.
        self.is_unsettled = found.get(layout.NEXT) == self.manifest
        self._places = [layout.FIRST, layout.SECOND][: 1 + self.manifest.has_second_copy]
        self._sources: dict[str, Path | bytes | None] = {}
        if not self.is_unsettled:
            for place in self._places:
                if found.get(place) != self.manifest or self.manifest.is_damaged:
                    self._note(Path(place, layout.MANIFEST), "Nothing is lost by that.")

    def is_intact(self, name: str) -> bool:
        """Tell whether a file of the catalogue can be had exactly as it was written."""
        return self._source(name) is not None

    def lines(self, name: str) -> Iterator[Any]:
        """Yield the values in a file of the catalogue, and None for each line that is no JSON."""
        source = self._source(name)
        if source is None:
            paths = [self.folder / place / name for place in self._places]
            source = next((path for path in paths if layout.digest_of(path)), b"")
        yield from json_lines(source)

    def rows(self, table: str) -> Iterator[dict[str, Any] | None]:
        """Yield a table's rows by column, and None for each line that cannot be a row."""
        columns = self.manifest.columns[table]
        for line in self.lines(layout.table_file(table)):
            is_row = isinstance(line, list) and len(line) == len(columns)
            yield dict(zip(columns, line, strict=True)) if is_row else None

    def entries(self) -> Iterator[Entry]:
        """List the objects, from the tables if the index is lost."""
        if self.is_intact(layout.INDEX):
            yield from (Entry(*line) for line in self.lines(layout.INDEX))
            return
        for table in ("archive_blob", "archive_uploadedfile"):
            for row in filter(None, self.rows(table)):
                if layout.is_key(key := row["key"]) and isinstance(row["n_bytes"], int):
                    is_there = layout.object_path(self.folder, key).is_file()
                    if is_there or table == "archive_blob":
                        yield Entry(key, row["n_bytes"], row["sha256"], True)

    def examine(self, entry: Entry) -> str | None:
        """Return the checksum of an object's file, if it has one, and note any damage."""
        found = layout.digest_of(layout.object_path(self.folder, entry.key))
        if not entry.was_intact:
            self.damage.append(already_faulty(entry.key))
        elif found != entry.sha256:
            self._note(Path(layout.OBJECTS, entry.key), "")
        return found

    def contents(self, faulty: list[str]) -> Contents:
        n_rows = sum(1 for table in self.manifest.columns for row in self.rows(table) if row)
        n_objects = n_bytes = 0
        for entry in self.entries():
            n_objects, n_bytes = n_objects + 1, n_bytes + entry.n_bytes
        damage = list(dict.fromkeys(self.damage))
        return Contents(self.manifest.taken_at, n_rows, n_objects, n_bytes, faulty, damage)

    def _source(self, name: str) -> Path | bytes | None:
        if name not in self._sources:
            self._sources[name] = self._find(name)
        return self._sources[name]

    def _find(self, name: str) -> Path | bytes | None:
        wanted = self.manifest.files.get(name, "")
        places = [layout.NEXT] * self.is_unsettled + self._places
        digests = {Path(at, name): layout.digest_of(self.folder / at / name) for at in places}
        if intact := [path for path in digests if _is_near(digests[path], wanted)]:
            if digests[intact[0]] != wanted:
                self._note(Path(layout.MANIFEST), "Nothing is lost by that.")
            for path in digests:
                if path not in intact and not self.is_unsettled:
                    self._note(path, "Its other copy is intact.")
            return self.folder / intact[0]
        mended = None
        if name == layout.INDEX:
            outcome = "The tables stand in for it."
        elif mended := next(
            filter(None, (bit_flips.mend(self.folder / path, wanted) for path in digests)), None
        ):
            outcome = "The flipped bit was found, so nothing is lost."
        else:
            outcome = "Rows may be missing from this table, or hold wrong values."
        for path in digests:
            self._note(path, outcome)
        return mended

    def _note(self, path: Path, outcome: str) -> None:
        state = "damaged" if (self.folder / path).exists() else "missing"
        self.damage.append(f"The backup's {path} is {state}. {outcome}".strip())


def check(folder: Path) -> Contents:
    """Read every file of a backup through, and change nothing."""
    with opened(folder) as backup:
        faulty = [
            entry.key
            for entry in backup.entries()
            if backup.examine(entry) != entry.sha256 or not entry.was_intact
        ]
        return backup.contents(faulty)


@contextmanager
def opened(folder: Path) -> Iterator[Backup]:
    if not folder.is_dir():
        raise _no_backup_error(folder)
    with layout.locked(folder):
        yield Backup(folder)


def manifests_in(folder: Path) -> dict[str, Manifest]:
    found = {}
    for place in (layout.FIRST, layout.SECOND, layout.NEXT):
        with suppress(OSError):
            if decoded := manifest.decode((folder / place / layout.MANIFEST).read_bytes()):
                found[place] = decoded
    return found


def json_lines(source: Path | bytes) -> Iterator[Any]:
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        for line in file:
            try:
                yield json.loads(line)
            except ValueError:
                yield None


def already_faulty(key: str) -> str:
    return f"{key} was missing or damaged before the backup."


def _is_near(digest: str | None, wanted: str) -> bool:
    """Damage to a file changes its whole checksum. If one digit differs, the manifest is hit."""
    if digest is None or len(digest) != len(wanted):
        return False
    return sum(ours != theirs for ours, theirs in zip(digest, wanted, strict=True)) <= 1


def _no_backup_error(folder: Path) -> RequestError:
    return RequestError(
        f"{folder} has no readable {layout.MANIFEST}, so it is no backup or was never finished."
    )
