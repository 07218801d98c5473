"""Encode and decode a backup's manifest, in each format that a release has written."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import chain
from typing import Any

from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.integrity.backup_folder import first_release, layout

_FORMAT = 2


@dataclass(frozen=True)
class Manifest:
    """`files` has the SHA-256 of each table and of the index, and `columns` each table's layout.

    `generation` counts the backups that were made into the folder.
    """

    taken_at: str
    migrations: list[str]
    columns: dict[str, list[str]]
    files: dict[str, str]
    audit_heads: list[str] = field(default_factory=list)
    generation: int = 0
    made_by: str = field(default_factory=lambda: version("ecgarchive"))
    is_damaged: bool = False

    @property
    def has_second_copy(self) -> bool:
        return self.generation > 0


def encode(manifest: Manifest, contents: dict[str, Any]) -> bytes:
    return _sealed(
        {
            "format": _FORMAT,
            "version": manifest.made_by,
            "generation": manifest.generation,
            "schema": {"migrations": manifest.migrations, "columns": manifest.columns},
            "files": manifest.files,
            "contents": contents,
            "audit_heads": manifest.audit_heads,
        }
    )


def decode(data: bytes) -> Manifest | None:
    """Return None if this is no manifest, or one that is too damaged to use."""
    try:
        said = json.loads(data)
        is_sealed = data == _sealed({name: said[name] for name in said if name != "sha256"})
        if is_sealed and said["format"] > _FORMAT:
            raise newer_version_error(said["version"])
        found = _parsed(said)
        if _is_well_typed(found) and (is_sealed or _is_of_format_1(said, found)):
            return found
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    return None if b'"generation"' in data or b'"sha256": ' in data else _recovered(data)


def newer_version_error(made_by: str) -> ConflictError:
    return ConflictError(
        f"The backup is from ecgarchive {made_by}, which is newer than this installation. Install "
        "that version or a later one."
    )


def _sealed(said: dict[str, Any]) -> bytes:
    sha256 = hashlib.sha256(json.dumps(said).encode()).hexdigest()
    return json.dumps(said | {"sha256": sha256}, indent=1).encode()


def _parsed(said: dict[str, Any]) -> Manifest:
    return Manifest(
        taken_at=said["contents"]["taken_at"],
        migrations=said["schema"]["migrations"],
        columns=said["schema"]["columns"],
        files=said["files"],
        audit_heads=said.get("audit_heads", []),
        generation=said.get("generation", 0),
        made_by=said["version"],
    )


def _is_well_typed(found: Manifest) -> bool:
    lists = (found.migrations, found.audit_heads, *found.columns.values())
    return (
        isinstance(found.generation, int)
        and all(isinstance(each, list) for each in lists)
        and all(isinstance(each, str) for each in chain(found.files.values(), *lists))
    )


def _is_of_format_1(said: dict[str, Any], found: Manifest) -> bool:
    """Check a manifest that has no checksum of its own, as far as possible."""
    is_later = len(found.migrations) > len(first_release.MIGRATIONS)
    is_first = (found.migrations, found.columns) == (
        first_release.MIGRATIONS,
        first_release.COLUMNS,
    )
    is_whole = set(found.files) == {*map(layout.table_file, found.columns), layout.INDEX}
    return said["format"] == 1 and "sha256" not in said and (is_first or is_later) and is_whole


def _recovered(data: bytes) -> Manifest | None:
    """Pick the checksums out of a damaged manifest of the first release, whose schema is known."""
    text = data.decode("latin-1")
    names = [*map(layout.table_file, first_release.COLUMNS), layout.INDEX]
    if len(digests := re.findall("[0-9a-f]{64}", text)) != len(names):
        named = (re.search(f'{re.escape(name)}": "(.{{64}})', text, re.DOTALL) for name in names)
        digests = [found[1] if found else "" for found in named]
    if not any(digests) or re.search(r'"0005_\w+"', text):
        return None
    taken_at = re.search(r"\d{4}-\d\d-\d\dT[\d:+]{14}", text)
    return Manifest(
        taken_at=taken_at[0] if taken_at else "an unknown time",
        migrations=first_release.MIGRATIONS,
        columns=first_release.COLUMNS,
        files=dict(zip(names, digests, strict=True)),
        is_damaged=True,
    )
