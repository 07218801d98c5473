"""List the file formats, and choose one to read or write a file.

A new format is one module and one line in FORMATS.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from pathlib import Path

from ecgarchive.errors import FormatError
from ecgarchive.formats import (
    aecg,
    cardiosoft,
    dicom,
    document,
    ecgz,
    edf,
    fhir,
    ishne,
    muse,
    pdf,
    schiller,
    scp,
    sierra,
    text,
    wfdb,
)
from ecgarchive.formats.base import Format, Inputs, Member, Opened
from ecgarchive.formats.interpretation import check_shared_keys
from ecgarchive.formats.kinds import KEEP_AS_DOCUMENT, kind_of
from ecgarchive.formats.limits import check_lengths, check_rates, check_size
from ecgarchive.formats.staging import staged, unpacking_folder
from ecgarchive.formats.units import amplitude_warnings, checked_hint
from ecgarchive.formats.zipped.members import find_zips, unpack
from ecgarchive.source import Progress, Source, duration_s, time_at

FORMATS = (
    ecgz.FORMAT,
    dicom.FORMAT,
    aecg.FORMAT,
    muse.FORMAT,
    sierra.FORMAT,
    schiller.FORMAT,
    cardiosoft.FORMAT,
    wfdb.FORMAT,
    edf.FORMAT,
    edf.BDF_FORMAT,
    ishne.FORMAT,
    scp.FORMAT,
    fhir.FORMAT,
    text.FORMAT,
    pdf.FORMAT,
    document.FORMAT,
)


def open_recording(
    paths: Sequence[Path],
    *,
    format: str | None = None,
    sampling_rate: float | None = None,
    unit: str | None = None,
    strict: bool = False,
) -> Opened:
    """Open one recording on disk, and check its files without loading their samples.

    Args:
        paths: The recording's files. One is usually enough, because the others are found beside
            it. A zip stands for the files in it, which stay unpacked until the result is closed.
        format: The format's name, such as "wfdb" or "edf". None recognises it by content.
            "document" takes any files as they are, and gives a source with no channels.
        sampling_rate: The rate in Hz, used only if the file states none.
        unit: The unit of the samples, such as "mV", used only if the file states none.
        strict: Whether to treat `paths` as an upload: no other file is looked for, and all of
            them count as the recording's files, whether it uses them or not.

    Returns:
        The opened recording, for use in `with`. Pass its `source` to other calls.

    Raises:
        FormatError: The files are missing, unrecognised, malformed or too large, hold more than
            one recording, or need a `sampling_rate` or `unit` that was not given.
        DamagedError: The file is a damaged .ecgz.

    Example:
        >>> from pathlib import Path
        >>> import ecgarchive
        >>> from ecgarchive.formats import open_recording
        >>> from ecgarchive.synthetic import synthetic_ecg
        >>> files = ecgarchive.write(synthetic_ecg(4), "example.hea")
        >>> with open_recording([Path("example.hea")]) as opened:
        ...     ecgarchive.write(opened.source, "example.csv")[0].name
        'example.csv'
    """
    if sampling_rate is not None and not (
        isinstance(sampling_rate, Real) and 0 < float(sampling_rate) < math.inf
    ):
        raise FormatError(f"The sampling rate is {sampling_rate!r}; give a positive rate in Hz.")
    given = tuple(dict.fromkeys(map(Path, paths)))
    inputs = Inputs(given, strict, sampling_rate, checked_hint(str(unit)) if unit else None)
    with ExitStack() as held:
        try:
            zips = [] if str(format).lower() == document.NAME else find_zips(inputs)
            members = {
                path: unpack(path, held.enter_context(unpacking_folder(path, strict)))
                for path in zips
                if not kind_of(path)
            }
            if members:
                inputs = _in_place_of_zips(inputs, members)
            chosen, main = _recognise(inputs, format)
            check_size(main.name, main.stat().st_size)
            opened = held.enter_context(_open_as(chosen, main, inputs))
        except OSError as error:
            name = Path(error.filename or "A file").name
            raise FormatError(f"{name} cannot be read: {error.strerror}.") from error
        check_lengths(main.name, opened.source.lengths)
        notes = [*opened.warnings, *_unused_hints(opened.source, inputs)]
        if chosen is not ecgz.FORMAT:  # it was judged when first read, and a glance costs a chunk
            check_rates(main.name, opened.source)
            if opened.median_beats:
                check_rates(main.name, opened.median_beats)
            notes += amplitude_warnings(opened.source)
        return replace(
            opened,
            files=given if strict or members else opened.files,
            warnings=tuple(notes),
            members={**opened.members, **members},
            close=held.pop_all().close,
        )


def _open_as(chosen: Format, main: Path, inputs: Inputs) -> Opened:
    """If the file is refused and is plainly of another kind, that is the better message."""
    assert chosen.open
    with ExitStack() as on_failure:
        try:
            opened = on_failure.enter_context(chosen.open(main, inputs))
        except FormatError as error:
            if chosen is not document.FORMAT and (kind := kind_of(main)):
                raise FormatError(kind.refusal(main)) from error
            raise
        if chosen is not document.FORMAT and len(inputs.paths) > 1:
            document.check_same_patient(opened.source.metadata, inputs)
        on_failure.pop_all()
    return opened


def _in_place_of_zips(inputs: Inputs, members: Mapping[Path, Sequence[Member]]) -> Inputs:
    loose = [path for path in inputs.paths if path not in members]
    unpacked = [member.path for in_zip in members.values() for member in in_zip]
    return replace(inputs, paths=(*loose, *unpacked), strict=True)


def _recognise(inputs: Inputs, name: str | None) -> tuple[Format, Path]:
    readers = [f for f in FORMATS if f.open]
    if name:
        readers = [_named(name, readers, "read")]
    if not inputs.paths:
        raise FormatError("No file was given; supply the files of one recording.")
    found = _find_recordings(inputs, readers)
    if len(found) == 1:
        return found[0]
    if found:
        raise FormatError(
            f"These are {len(found)} recordings ({_names([path for _, path in found])}); "
            "supply one at a time."
        )
    for path in inputs.paths:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise FormatError(f"{path.name if inputs.strict else path} {fault}; name a recording.")
    if readers == [document.FORMAT] or (name and len(inputs.paths) == 1):
        return readers[0], inputs.paths[0]
    kinds = [(kind, path) for path in inputs.paths[:5] if (kind := kind_of(path))]
    if len(inputs.paths) == len(kinds) == 1:
        raise FormatError(f"No recording was recognised: {kinds[0][0].refusal(kinds[0][1])}")
    raise FormatError(
        f"No recording was recognised in {_names(inputs.paths)}; the formats that can be read are "
        f"{', '.join(f.name for f in readers if f is not document.FORMAT)}, and a WFDB signal file "
        "needs its .hea header. "
        + "".join(f"{path.name} is {kind.name}. " for kind, path in kinds)
        + KEEP_AS_DOCUMENT
    )


def _find_recordings(inputs: Inputs, readers: Sequence[Format]) -> list[tuple[Format, Path]]:
    """An Encapsulated PDF is a document by itself, and a report where it is beside a recording."""
    if readers == [document.FORMAT]:
        return []
    reports = document.find_encapsulated_pdfs(inputs)
    if reports:
        inputs = replace(inputs, paths=tuple(p for p in inputs.paths if p not in reports))
    found = [(f, path) for f in readers if f.find for path in f.find(inputs)]
    return found or [(document.FORMAT, path) for path in reports[:1]]


def _names(paths: Sequence[Path]) -> str:
    return ", ".join(path.name for path in paths[:5]) + (", …" if len(paths) > 5 else "")


def _unused_hints(source: Source, inputs: Inputs) -> list[str]:
    notes = []
    rate, unit = inputs.sampling_rate, inputs.unit
    if rate and all(channel.sampling_rate != rate for channel in source.channels):
        notes.append(f"No channel is sampled at {rate:g} Hz: what the file states was used.")
    if unit and all(channel.unit != unit for channel in source.channels):
        notes.append(f"No channel is in {unit}: the file's own calibration was used.")
    return notes


def _named(name: str, formats: Sequence[Format], verb: str) -> Format:
    for candidate in formats:
        if candidate.name == str(name).lower():
            return candidate
    known = ", ".join(candidate.name for candidate in formats)
    raise FormatError(f"The format {name!r} cannot be {verb}; choose from {known}.")


def write_recording(
    source: Source, path: Path, format: str | Format | None = None, progress: Progress | None = None
) -> list[Path]:
    """Write in the format of the path's extension, and list the files. A failure leaves none."""
    path = Path(path)
    writers = [f for f in FORMATS if f.write]
    by_extension = {extension: f for f in writers for extension in f.extensions}
    named = _named(format, writers, "written") if format and isinstance(format, str) else format
    chosen = named or by_extension.get(path.suffix.lower())
    if chosen is None:
        known = ", ".join(filter(None, by_extension))
        raise FormatError(f"No format is written as {path.suffix}; end the name in one of {known}.")
    if path.is_dir():
        raise FormatError(f"{path} is a folder; name a file to write.")
    if not source.channels:
        raise FormatError(
            "This is a document, which has no samples to write; restore its original files "
            "instead (--original)."
        )
    if chosen is not ecgz.FORMAT:
        check_shared_keys(source.metadata)
        if source.start_time and not time_at(source, duration_s(source)):
            raise FormatError("The recording ends after the year 9999; correct its start time.")
    assert chosen.write
    with staged(path.parent) as folder:
        chosen.write(source, folder / path.name, progress)
        return sorted(path.parent / file.name for file in folder.iterdir())
