"""Mark the headers of rebuilt EDF and WFDB files as lossy, as our own exports are marked."""

import re
from pathlib import Path

from ecgarchive.formats.edf import header as edf
from ecgarchive.formats.edf import prefiltering
from ecgarchive.formats.wfdb import header as wfdb
from ecgarchive.formats.wfdb.notes import lossy_comment
from ecgarchive.source import Source, stream

_EDF_FILE_BYTES = 256
_EDF_BYTES_BEFORE_PREFILTERING = 136  # for each signal
# A signal's line up to its ADC zero, then its first sample and its checksum.
_WFDB_FIRST_AND_CHECKSUM = re.compile(rb"(\s*(?:\S+\s+){5})-?\d+(\s+)-?\d+(?!\S)")


def mark_edf(main: Path, source: Source) -> None:
    """The mark goes into each prefiltering field, after the filters that it names."""
    _, _, signals = edf.read_header(main)
    places = [at for at, signal in enumerate(signals) if not signal.holds_annotations]
    start = _EDF_FILE_BYTES + len(signals) * _EDF_BYTES_BEFORE_PREFILTERING
    with main.open("r+b") as file:
        for at, channel in zip(places, source.channels, strict=False):
            if channel.lossy:
                filters = prefiltering.parse_filters([signals[at].prefiltering])
                text = prefiltering.write_field(channel, filters)
                file.seek(start + at * edf.TEXT_WIDTH)
                file.write(text.encode("ascii", "replace")[: edf.TEXT_WIDTH].ljust(edf.TEXT_WIDTH))


def mark_wfdb(main: Path, source: Source) -> None:
    """Comments name the altered signals, and a plain record gets its new checksums."""
    lines = main.read_bytes().splitlines()
    described = [at for at, text in enumerate(lines) if text.strip()[:1] not in (b"", b"#")][1:]
    if not wfdb.read_header(main).segments:
        for at, (first, checksum) in zip(described, _firsts_and_checksums(source), strict=False):
            if found := _WFDB_FIRST_AND_CHECKSUM.match(lines[at]):
                is_differences = re.match(rb"8(?!\d)", lines[at].split()[1])
                value = lines[at].split()[5] if is_differences else b"%d" % first
                lines[at] = (
                    found[1] + value + found[2] + b"%d" % checksum + lines[at][found.end() :]
                )
    lines += [
        b"# " + lossy_comment(index, channel).encode()
        for index, channel in enumerate(source.channels)
        if channel.lossy
    ]
    main.write_bytes(b"\n".join(lines) + b"\n")


def _firsts_and_checksums(source: Source) -> list[tuple[int, int]]:
    firsts: dict[int, int] = {}
    sums = [0] * len(source.channels)
    for piece in stream(source):
        for index, channel in enumerate(piece):
            sums[index] += int(channel.samples.sum(dtype="i8"))
            if len(channel.samples):
                firsts.setdefault(index, int(channel.samples[0]))
    return [(firsts.get(k, 0), (total + 2**15) % 2**16 - 2**15) for k, total in enumerate(sums)]
