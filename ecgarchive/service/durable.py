"""The one way that a file reaches the disk: whole or not at all, synced, and private."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import BinaryIO

_COPY_BYTES = 2**20


def write_new(path: Path, content: BinaryIO) -> None:
    """Create `path`, so that it survives a power cut. An existing file raises FileExistsError."""
    make_folder(path.parent)
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".partial-") as partial:
        shutil.copyfileobj(content, partial, _COPY_BYTES)
        partial.flush()
        os.fsync(partial.fileno())
        os.link(partial.name, path)  # unlike a rename, a link never replaces a file
    _sync_folder(path.parent)


def make_folder(folder: Path) -> None:
    if not folder.parent.is_dir():
        make_folder(folder.parent)
    if not folder.is_dir():
        folder.mkdir(mode=0o700, exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
