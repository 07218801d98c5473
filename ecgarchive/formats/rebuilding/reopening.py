"""Turn what a blob keeps of its files into files that their format's reader accepts.

A lossy blob has all of a file but its true samples. Others are put in their place, and whatever
depends on them, such as a checksum or the length of a text, is made to agree.
"""

import base64
import binascii
import re
import struct
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from ecgarchive.formats.base import Opened, Region
from ecgarchive.formats.rebuilding.frames import Frames
from ecgarchive.formats.rebuilding.originals import ListedFile
from ecgarchive.formats.rebuilding.remainders import xor
from ecgarchive.formats.rebuilding.stamped_frames import StampedFrames
from ecgarchive.formats.rebuilding.text_regions import Base64Lines, DecimalLines, FilledLines
from ecgarchive.formats.registry import open_recording
from ecgarchive.formats.samples import xli
from ecgarchive.formats.scp.coding import CodedLead
from ecgarchive.recording import MICROVOLTS_PER_UNIT, Span
from ecgarchive.source import Source

_Interleaved = Frames | StampedFrames
_Text = Base64Lines | DecimalLines | FilledLines

_MUSE_CHECKSUM = re.compile(r"(?<=<LeadDataCRC32>)[^<]*")
_SCP_FILE_BYTES, _SCP_SECTION_BYTES = 6, 16
_SCP_POINTER = struct.Struct("<HII")


def plain_names(files: Sequence[ListedFile]) -> list[str]:
    """A name in one folder for each file. A zip's members lose their folders, unless they clash."""
    names: list[str] = []
    for each in files:
        name = each.file.name.rpartition("/")[2]
        while name in names:
            name = f"{len(names)}-{name[-200:]}"
        names.append(name)
    return names


def hints_for(source: Source) -> tuple[float, str | None]:
    """The sampling rate and unit that were given, in case the files state none."""
    units = Counter(c.unit for c in source.channels if c.is_ecg and c.unit in MICROVOLTS_PER_UNIT)
    return source.channels[0].sampling_rate, max(units, key=units.__getitem__, default=None)


def reopen(paths: Sequence[Path], source: Source) -> Opened:
    """Open the files that `source` was once read from."""
    rate, unit = hints_for(source)
    format = source.metadata.get("format")
    return open_recording(paths, format=format, sampling_rate=rate, unit=unit, strict=True)


def write_with_samples(listed: ListedFile, source: Source, path: Path) -> None:
    """For a file whose samples are interleaved binary, or that has none."""
    _write(listed.with_samples_of(source), path)


def can_be_read(listed: ListedFile) -> bool:
    """Whether `write_for_reading` knows its layout, as it does all those of the first release."""
    regions = (region for part in listed.parts for region in part.regions if region.holds_samples)
    known = all(isinstance(r, _Interleaved | CodedLead | _Text) for r in regions)
    return listed.is_whole or (bool(listed.parts) and known)


def write_for_reading(listed: ListedFile, source: Source, path: Path) -> None:
    """A file that says all that the original did around its samples, which may be any.

    Interleaved samples are left as zeros, so that a Holter is neither decoded nor written out.
    """
    regions = [region for part in listed.parts for region in part.regions]
    sampled = [region for region in regions if region.holds_samples]
    is_interleaved = all(isinstance(region, _Interleaved) for region in sampled)
    if listed.is_whole and (len(listed.parts) > 1 or not is_interleaved):
        _write(listed.file.read(), path)
        return
    exact = [
        region.without_samples() if isinstance(region, StampedFrames) else region
        for region in regions
        if isinstance(region, StampedFrames) or not region.holds_samples
    ]
    pieces = xor(listed.remainder(), exact, source)
    if texts := [region for region in sampled if isinstance(region, _Text)]:
        path.write_bytes(_with_texts(b"".join(pieces), texts, source))
    elif any(isinstance(region, CodedLead) for region in sampled):  # zeros decode as a flat line
        path.write_bytes(with_scp_checksums(bytearray().join(pieces)))
    else:
        _write(pieces, path)


def _write(pieces: Iterable[bytes], path: Path) -> None:
    """Pieces of zeros become holes."""
    with path.open("wb") as sink:
        for piece in pieces:
            if piece.count(0) == len(piece):
                sink.seek(len(piece), 1)
            else:
                sink.write(piece)
        sink.truncate()


def _with_texts(data: bytes, regions: Sequence[_Text], source: Source) -> bytes:
    """Each region left a run of NULs, which XML cannot have. Other samples need other room."""
    encoding = regions[0].encoding
    width, codec = (1, "latin-1") if encoding == "ascii" else (2, encoding)
    text, parts, at = data.decode(codec, "surrogatepass"), [], 0
    run = re.compile(r"\0*")
    for region in regions:
        start = (
            len(data[: region.offset].decode(codec, "surrogatepass"))
            if width > 1
            else region.offset
        )
        found = run.match(text, start)
        assert found
        parts.append(text[at:start])
        at = found.end()
        if isinstance(region, Base64Lines) and region.coding == "xli":
            leads = source.read([Span(index, 0, region.n_samples) for index in region.channels])
            parts.append(base64.b64encode(xli.encode([each.samples for each in leads])).decode())
            at = text.find("<", at)
        else:
            parts.append(_text_of(region, source, codec))
    whole = _MUSE_CHECKSUM.sub("0", "".join([*parts, text[at:]]))
    return whole.encode(codec, "surrogatepass")


def _text_of(region: Region, source: Source, codec: str) -> str:
    return b"".join(region.rebuild(source)).decode(codec)


def with_scp_checksums(data: bytearray) -> bytearray:
    """Each section that section 0 lists begins with its CRC, and so does the file."""

    def mend(start: int, stop: int) -> None:
        struct.pack_into("<H", data, start, binascii.crc_hqx(data[start + 2 : stop], 0xFFFF))

    (n_listed,) = struct.unpack_from("<I", data, _SCP_FILE_BYTES + 4)
    pointers = data[_SCP_FILE_BYTES + _SCP_SECTION_BYTES : _SCP_FILE_BYTES + n_listed]
    whole = pointers[: len(pointers) - len(pointers) % _SCP_POINTER.size]
    for _, n_bytes, position in _SCP_POINTER.iter_unpack(whole):
        if n_bytes and 0 < position <= len(data) - _SCP_SECTION_BYTES:
            mend(position - 1, position - 1 + struct.unpack_from("<I", data, position + 3)[0])
    mend(0, struct.unpack_from("<I", data, 2)[0])
    return data
