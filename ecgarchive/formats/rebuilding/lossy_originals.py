"""Give back a lossy blob's original files with the decoded samples put in, marked as lossy.

Only a format that has a place for that mark is given back, because an altered file that looked
like the original would pass for it. The result is read again and compared with the blob.
"""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from ecgarchive.errors import FormatError
from ecgarchive.formats import fhir
from ecgarchive.formats.base import Inputs
from ecgarchive.formats.dicom.lossy_copy import copy_as_lossy
from ecgarchive.formats.fhir.lossy_copy import fill_in
from ecgarchive.formats.rebuilding import lossy_marks
from ecgarchive.formats.rebuilding.originals import NO_ORIGINALS, ListedFile, listed_files
from ecgarchive.formats.rebuilding.reopening import (
    hints_for,
    plain_names,
    reopen,
    write_with_samples,
)
from ecgarchive.formats.registry import FORMATS
from ecgarchive.source import Source, stream

if TYPE_CHECKING:
    from ecgarchive.container import Container


class _UnavailableError(FormatError):
    """The message says why the files that hold samples cannot be given back."""


@dataclass(frozen=True)
class LossyOriginals:
    """The files that were written, and a `note` for the user that says what they are.

    Unless they `hold_decoded_samples`, each is an uploaded file, byte for byte.
    """

    paths: list[Path]
    hold_decoded_samples: bool
    note: str


def write_lossy_originals(container: "Container", folder: Path) -> LossyOriginals:
    """Fill an empty folder with all that a lossy blob can give back of its original files.

    The files that hold no samples are always among them, byte for byte, except that a WFDB header
    whose signals are given gains their mark and their checksums.

    Raises:
        FormatError: The blob is lossless, or has no file to give.
        DamagedError: The blob is damaged.
    """
    if container.lossless:
        raise FormatError("This recording is lossless; restore its original files instead.")
    files = listed_files(container)
    if not files:
        raise FormatError(NO_ORIGINALS)
    names, note = plain_names(files), "The blob is lossy, but it kept these files byte for byte."
    whole = {folder / name: each for name, each in zip(names, files, strict=True) if each.is_whole}
    if len(whole) < len(files):
        try:
            return _rebuild(container, files, names, folder)
        except FormatError as error:
            reason = error if isinstance(error, _UnavailableError) else "it could not be read again"
        why = (
            f"This recording was stored with loss ({container.codec}), so its original files "
            f"cannot be rebuilt, even with the decoded samples, because {reason}; export its "
            "samples instead."
        )
        if not whole:
            raise FormatError(why)
        note = f"Only the files that hold no samples were restored. {why}"
    for path, each in whole.items():
        with path.open("wb") as sink:
            sink.writelines(each.file.read())
    return LossyOriginals(list(whole), False, note)


def _rebuild(
    container: "Container", files: Sequence[ListedFile], names: Sequence[str], folder: Path
) -> LossyOriginals:
    with TemporaryDirectory(prefix=".ecgarchive-", dir=folder) as scratch:
        made = _with_decoded_samples(container, files, [Path(scratch, name) for name in names])
        note = (
            f"These files hold the decoded samples ({container.codec} {container.target}), not "
            "the recorded ones, and are marked as lossy."
        )
        return LossyOriginals([path.rename(folder / path.name) for path in made], True, note)


def _with_decoded_samples(
    container: "Container", files: Sequence[ListedFile], paths: list[Path]
) -> list[Path]:
    format = str(container.metadata.get("format"))
    if format not in (*_MARKERS, "fhir"):
        raise _UnavailableError(f"{format} files could not be marked as lossy")
    for each, path in zip(files, paths, strict=True):
        if each.parts:
            write_with_samples(each, container, path)
        elif format == "fhir" and (rest := fhir.document_without_samples(container.metadata)):
            try:
                fill_in(rest, container, path)
            except (FormatError, TypeError, AttributeError, ValueError):
                raise _UnavailableError("the lengths of its parts were not kept") from None
        else:
            raise _UnavailableError(f"{path.name} was not kept")
    if mark := _MARKERS.get(format):
        (finder,) = (each.find for each in FORMATS if each.name == format and each.find)
        for main in finder(Inputs(tuple(paths), strict=True)) or paths[:1]:
            mark(main, container)
    with reopen(paths, container) as opened:
        if not _is_same(opened.source, container):
            raise _UnavailableError("it would not give the same samples and marks")
    return paths


def _mark_dicom(main: Path, source: Source) -> None:
    with TemporaryDirectory(dir=main.parent) as folder:
        unmarked = Path(shutil.move(main, folder))
        copy_as_lossy(unmarked, main, source.channels, Inputs((main,), True, *hints_for(source)))


_MARKERS: dict[str, Callable[[Path, Source], None]] = {
    "dicom": _mark_dicom,
    "edf": lossy_marks.mark_edf,
    "bdf": lossy_marks.mark_edf,
    "wfdb": lossy_marks.mark_wfdb,
}


def _is_same(read: Source, stored: Source) -> bool:
    marks = [[bool(channel.lossy) for channel in each.channels] for each in (read, stored)]
    if list(read.lengths) != list(stored.lengths) or marks[0] != marks[1]:
        return False
    return all(
        one.gaps == other.gaps
        and np.allclose(
            one.physical(), other.physical(), rtol=1e-9, atol=0.01 / abs(other.gain), equal_nan=True
        )
        for pieces in zip(stream(read), stream(stored), strict=True)
        for one, other in zip(*pieces, strict=True)
    )
