"""Make the temporary folders in which files are unpacked, or written before they appear."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecgarchive.errors import FormatError
from ecgarchive.util.atomic_write import move_into


@contextmanager
def unpacking_folder(packed: Path, is_upload: bool) -> Iterator[Path]:
    """An upload lies in a scratch folder that has room and is swept; a user's folder is theirs."""
    beside = packed.parent if is_upload and os.access(packed.parent, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix=".ecgarchive-", dir=beside) as name:
        yield Path(name)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """An empty folder whose files move into `folder`, durably, if the block succeeds."""
    try:
        with tempfile.TemporaryDirectory(prefix=".ecgarchive-", dir=folder) as name:
            yield Path(name)
            files = sorted(Path(name).iterdir())
            for file in files:
                if (folder / file.name).is_dir():
                    raise FormatError(f"{folder / file.name} is a folder; name a file to write.")
            move_into(folder, files)
    except OSError as error:
        raise FormatError(
            f"Cannot write in {folder}: {error.strerror}; choose a folder that exists, is "
            "writable and has room."
        ) from error
