"""Scratch folders and digests, for files on their way into and out of the store."""

import hashlib
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from django.conf import settings

from ecgarchive.errors import DamagedError

_ABANDONED_AFTER_S = 2 * 24 * 3600


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=settings.HOME.scratch) as folder:
        yield Path(folder)


def clear_abandoned_scratch() -> None:
    """Remove what killed processes left behind. Nothing in scratch is the only copy."""
    for path in settings.HOME.scratch.iterdir():
        with suppress(FileNotFoundError):
            if path.stat().st_mtime < time.time() - _ABANDONED_AFTER_S:
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def checked(pieces: Iterable[bytes], sha256: str, what: str) -> Iterator[bytes]:
    """The pieces, with the last held back until the digest is known to match."""
    digest, held = hashlib.sha256(), b""
    for piece in filter(None, pieces):
        yield held
        digest.update(piece)
        held = piece
    if digest.hexdigest() != sha256:
        raise DamagedError(f"{what} does not have the SHA-256 that was recorded for it.")
    yield held
