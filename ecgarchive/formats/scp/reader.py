"""Opening an SCP-ECG file: its leads (section 3) and their rhythm strips (section 6)."""

import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ecgarchive.errors import FormatError
from ecgarchive.formats.base import Inputs, Opened
from ecgarchive.formats.leads import LEAD_BY_CODE, describe_channel
from ecgarchive.formats.scp import details
from ecgarchive.formats.scp.coding import CodedLead, decode
from ecgarchive.formats.scp.sections import Section, read_sections, unsupported
from ecgarchive.recording import Channel, Recording

_IDENTITY, _TABLES, _LEADS, _RHYTHM, _MEASURES, _DIAGNOSIS = 1, 2, 3, 6, 7, 8
_LEAD = struct.Struct("<IIB")  # first and last sample, counted from 1; lead code
_RHYTHM_HEADER = struct.Struct("<HHBB")  # step in nV, period in µs, difference order, bimodal
_DEFAULT_TABLE = 19999
_BEAT_SUBTRACTED = 1
_LATEST_START = 2**18  # a late lead begins with a gap, which no data vouch for


def open_file(path: Path, inputs: Inputs) -> Opened:
    warnings: list[str] = []
    sections = read_sections(path, warnings)
    if _LEADS not in sections or _RHYTHM not in sections:
        raise FormatError(f"{path.name} has no rhythm strip; export it with its rhythm data.")
    try:
        channels, regions = _rhythm(sections, path, inputs, warnings)
    except struct.error as error:
        raise FormatError(
            f"A section of {path.name} is too short for its leads; export the file again."
        ) from error
    identity, measures, diagnosis = (
        sections[n].body if n in sections else b"" for n in (_IDENTITY, _MEASURES, _DIAGNOSIS)
    )
    recording = Recording(
        channels,
        details.start_time(identity, path.name, warnings),
        details.pacing_spikes(measures),
        details.metadata(identity, measures, diagnosis),
    )
    return Opened(recording, "scp", (path,), tuple(dict.fromkeys(warnings)), {path: regions})


def _is_huffman(sections: Mapping[int, Section], path: Path) -> bool:
    n_tables = struct.unpack_from("<H", sections[_TABLES].body)[0] if _TABLES in sections else 0
    if n_tables not in (0, _DEFAULT_TABLE):
        raise unsupported(path, "custom Huffman tables")
    return n_tables == _DEFAULT_TABLE


def _rhythm(
    sections: Mapping[int, Section], path: Path, inputs: Inputs, warnings: list[str]
) -> tuple[list[Channel], list[CodedLead]]:
    leads, rhythm = sections[_LEADS].body, sections[_RHYTHM]
    n_leads, flags = struct.unpack_from("<BB", leads)
    step_nv, period_us, order, bimodal = _RHYTHM_HEADER.unpack_from(rhythm.body)
    huffman = _is_huffman(sections, path)
    for used, variant in (
        (flags & _BEAT_SUBTRACTED, "reference-beat subtraction"),
        (bimodal, "bimodal compression"),
        (order > 2, f"differences of order {order}"),
    ):
        if used:
            raise unsupported(path, variant)
    if not n_leads:
        raise FormatError(f"{path.name} has no leads; export it with its rhythm data.")
    rate = inputs.settle_rate(period_us and 1e6 / period_us, path.name)
    gain, unit = (1e3 / step_nv, "uV") if step_nv else (1.0, "")
    if not unit:
        warnings.append(f"{path.name} has no amplitude resolution; its leads are kept as counts.")

    channels, regions = [], []
    at = _RHYTHM_HEADER.size + 2 * n_leads
    for index, n_bytes in enumerate(
        struct.unpack_from(f"<{n_leads}H", rhythm.body, _RHYTHM_HEADER.size)
    ):
        first, last, code = _LEAD.unpack_from(leads, 2 + index * _LEAD.size)
        label = LEAD_BY_CODE.get(code, f"ECG lead {code}")
        start, n_samples = _extent(first, last, 0 if huffman else n_bytes // 2, warnings)
        if n_samples < 1 or start > _LATEST_START:
            raise FormatError(
                f"Lead {label} of {path.name} claims samples {first} to {last}, which cannot be; "
                "export the file again."
            )
        samples = decode(rhythm.body[at : at + n_bytes], n_samples, order, huffman)
        if len(samples) < n_samples:
            raise FormatError(
                f"Lead {label} of {path.name} is cut short: expected {n_samples:,} samples, found "
                f"{len(samples):,}; export the file again."
            )
        info = describe_channel(label, index, lead=label, sampling_rate=rate, gain=gain, unit=unit)
        channels.append(info.with_samples(np.pad(samples, (start, 0)), ((0, start),) * (start > 0)))
        regions.append(CodedLead(rhythm.offset + at, n_bytes, index, start, order, huffman))
        at += n_bytes
    return channels, regions


def _extent(first: int, last: int, n_words: int, warnings: list[str]) -> tuple[int, int]:
    """A lead's first index and length. Writers that count from 0 may include `last` or not."""
    if first:
        return first - 1, last - first + 1
    if not n_words:
        warnings.append(
            f"The samples are numbered from 0 to {last}, and {last} were read: in Huffman-coded "
            "data one more cannot be told from padding."
        )
    return 0, last + (n_words == last + 1)
