"""Writing a DICOM ECG. pydicom encodes the attributes; marks and samples are streamed after."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

from ecgarchive.errors import EcgArchiveWarning, FormatError
from ecgarchive.formats import interpretation
from ecgarchive.formats.channel_notes import write_note
from ecgarchive.formats.dicom import uids, vocabulary
from ecgarchive.formats.dicom.annotation_items import mark_item, reading_items
from ecgarchive.formats.dicom.elements import (
    EXPLICIT,
    ITEM,
    ITEM_END,
    SEQUENCE_END,
    UNDEFINED_LENGTH,
    pack_head,
    tag_of,
)
from ecgarchive.formats.dicom.header import make_header
from ecgarchive.formats.dicom.values import LO, SH, code, decimal, line, make_item, unit_code
from ecgarchive.formats.dicom.vocabulary import Dataset
from ecgarchive.formats.leads import LEAD_BY_CODE
from ecgarchive.formats.rebuilding.frames import Frames
from ecgarchive.recording import ChannelInfo
from ecgarchive.source import Progress, Source, median_beats_of, stream

_CODE_BY_LEAD = {label: number for number, label in LEAD_BY_CODE.items()}
_FILTERS = {
    "high_pass_hz": "FilterLowFrequency",
    "low_pass_hz": "FilterHighFrequency",
    "notch_hz": "NotchFilterFrequency",
}
_MAX_DATA_BYTES = 2**32 - 2
_ECG_CLASSES = "1.2.840.10008.5.1.4.1.1.9.1"


@dataclass(frozen=True)
class _Group:
    """Neighbouring channels of one rate and length. `padding` is a value that none of them has."""

    source: Source
    is_beat: bool
    channels: Sequence[int]
    sampling_rate: float
    n_frames: int
    bits: int
    padding: int | None

    @property
    def n_bytes(self) -> int:
        return len(self.channels) * self.n_frames * self.bits // 8


def write_dicom(source: Source, path: Path, progress: Progress | None) -> None:
    """The source is read twice: first to choose a sample width and a padding value."""
    import pydicom

    report = progress or (lambda share: None)
    groups = _groups(source, lambda share: report(share / 2))
    beats = median_beats_of(source)
    groups += _groups(beats, None, is_beat=True) if beats else []
    header = make_header(source, _sop_class(groups))
    acquisition = interpretation.acquisition_in(source.metadata)
    altered = any(channel.lossy for channel in source.channels)
    n_bytes = sum(group.n_bytes for group in groups)
    with path.open("wb") as file:
        pydicom.dcmwrite(file, header, enforce_file_format=True)
        items = _annotations(source, groups)
        if (first := next(items, None)) is not None:
            with _sequence(file, "WaveformAnnotationSequence"):
                _write_item(file, first)
                for item in items:
                    _write_item(file, item)
        with _sequence(file, "WaveformSequence"):
            for group in groups:
                with _open_item(file, _multiplex_group(group, acquisition, altered)):
                    file.write(pack_head(EXPLICIT, tag_of("WaveformData"), "OW", group.n_bytes))
                    columns = [(index, 0, 1, 0) for index in group.channels]
                    packing = f"<i{group.bits // 8}"
                    frames = Frames(0, packing, group.n_frames, columns, group.padding or 0)
                    for piece in frames.rebuild(group.source):
                        file.write(piece)
                        report(min(1, 0.5 + 0.5 * file.tell() / n_bytes))
    uids.seal(path)


@contextmanager
def _sequence(file: BinaryIO, keyword: str) -> Iterator[None]:
    file.write(pack_head(EXPLICIT, tag_of(keyword), "SQ", UNDEFINED_LENGTH))
    yield
    file.write(pack_head(EXPLICIT, SEQUENCE_END, "", 0))


@contextmanager
def _open_item(file: BinaryIO, item: Dataset) -> Iterator[None]:
    """An item that further elements may be written into."""
    from pydicom.filebase import DicomBytesIO
    from pydicom.filewriter import write_dataset

    encoded = DicomBytesIO()
    encoded.is_little_endian, encoded.is_implicit_VR = True, False
    write_dataset(encoded, item, "ISO_IR 192")
    file.write(pack_head(EXPLICIT, ITEM, "", UNDEFINED_LENGTH) + encoded.getvalue())
    yield
    file.write(pack_head(EXPLICIT, ITEM_END, "", 0))


def _write_item(file: BinaryIO, item: Dataset) -> None:
    with _open_item(file, item):
        pass


def _groups(source: Source, progress: Progress | None, is_beat: bool = False) -> list[_Group]:
    shapes = [(c.sampling_rate, n) for c, n in zip(source.channels, source.lengths, strict=True)]
    runs = [list(run) for _, run in groupby(range(len(shapes)), key=shapes.__getitem__)]
    for run in runs:
        _check_size(2 * len(run) * shapes[run[0]][1])
    lows, highs, gapped = [0] * len(shapes), [0] * len(shapes), [not n for _, n in shapes]
    for piece in stream(source, progress):
        for index, channel in enumerate(piece):
            present = channel.samples[~channel.missing()]
            lows[index] = int(present.min(initial=lows[index]))
            highs[index] = int(present.max(initial=highs[index]))
            gapped[index] |= bool(channel.gaps)
    groups = []
    for run in runs:
        low, high = min(lows[k] for k in run), max(highs[k] for k in run)
        rate, n = shapes[run[0]]
        width = _width(low, high, any(gapped[k] for k in run))
        groups.append(_Group(source, is_beat, run, rate, max(1, n), *width))
        _check_size(groups[-1].n_bytes)
    return groups


def _check_size(n_bytes: int) -> None:
    if n_bytes > _MAX_DATA_BYTES:
        raise FormatError(
            f"A DICOM waveform holds 4 GiB, and these samples take {n_bytes:,} bytes; write a "
            "shorter stretch or fewer leads, or EDF or WFDB."
        )


def _width(low: int, high: int, gapped: bool) -> tuple[int, int | None]:
    for bits in (16, 32):
        least, most = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
        if least <= low and high <= most and not (gapped and (low, high) == (least, most)):
            return bits, (least if low > least else most) if gapped else None
    raise FormatError(
        "The samples span all 32 bits, which leaves DICOM no value to mark the gaps with; "
        "write CSV or .ecgz instead."
    )


def _sop_class(groups: Sequence[_Group]) -> str:
    """The most widely read class whose constraints (PS3.3 A.34) the groups meet.

    As in the files of carts, a 12-lead ECG's median beats do not count among its 13 channels.
    """
    n_strips = sum(not group.is_beat for group in groups)
    widths, rates = [len(g.channels) for g in groups], [g.sampling_rate for g in groups]
    resting = 200 <= min(rates) <= max(rates) <= 1000
    if any(group.bits == 32 for group in groups):
        return f"{_ECG_CLASSES}.4"
    is_twelve_lead = n_strips == 1 and widths[0] in (12, 13) and groups[0].n_frames <= 16384
    if resting and is_twelve_lead and len(groups) <= 5 and max(widths) <= 13:
        return f"{_ECG_CLASSES}.1"
    if resting and len(groups) <= 4 and max(widths) <= 24:
        return f"{_ECG_CLASSES}.2"
    if len(groups) == 1 and widths[0] <= 12 and 50 <= rates[0] <= 1000:
        return f"{_ECG_CLASSES}.3"
    warnings.warn(
        "No DICOM ECG class allows these sampling rates or so many channels. The samples are "
        "exact and the file says General ECG, but a strict receiver may refuse it.",
        EcgArchiveWarning,
        stacklevel=2,
    )
    return f"{_ECG_CLASSES}.2"


def _multiplex_group(group: _Group, acquisition: Mapping[str, Any], altered: bool) -> Dataset:
    """`altered` is one answer for the whole file: readers prefer an ORIGINAL group to the rest."""
    channels = [group.source.channels[index] for index in group.channels]
    item = make_item(
        WaveformOriginality="DERIVED" if altered or group.is_beat else "ORIGINAL",
        NumberOfWaveformChannels=len(channels),
        NumberOfWaveformSamples=group.n_frames,
        SamplingFrequency=decimal(group.sampling_rate),
        MultiplexGroupLabel="MEDIAN BEAT" if group.is_beat else "RHYTHM",
        ChannelDefinitionSequence=[_channel(each, group.bits, acquisition) for each in channels],
        WaveformBitsAllocated=group.bits,
        WaveformSampleInterpretation="SS" if group.bits == 16 else "SL",
    )
    if group.padding is not None:
        padding = group.padding.to_bytes(group.bits // 8, "little", signed=True)
        item.add_new("WaveformPaddingValue", "OW", padding)
    return item


def _channel(channel: ChannelInfo, bits: int, acquisition: Mapping[str, Any]) -> Dataset:
    if channel.is_ecg:
        number = _CODE_BY_LEAD.get(channel.label, 0)
        meaning = f"Lead {channel.label}" if number else "Unspecified lead"
        origin = code(f"5.6.3-9-{number}", "SCPECG", meaning)
    else:
        origin = code("SIGNAL", vocabulary.OWN_SCHEME, channel.label)
    item = make_item(
        ChannelLabel=line(channel.label, SH),
        ChannelStatus=[vocabulary.STATUS_TERMS[each] for each in channel.status] or None,
        ChannelSourceSequence=origin,
        ChannelDerivationDescription=line(_history(channel, acquisition), LO) or None,
        ChannelSensitivity=decimal(1 / channel.gain),
        ChannelSensitivityUnitsSequence=unit_code(channel.unit),
        ChannelSensitivityCorrectionFactor="1",
        ChannelBaseline=decimal(-channel.baseline / channel.gain),
        ChannelTimeSkew=decimal(channel.skew_s) if channel.skew_s else None,
        ChannelSampleSkew=None if channel.skew_s else "0",
        WaveformBitsStored=bits,
        **{
            keyword: decimal(acquisition[key])
            for key, keyword in _FILTERS.items()
            if channel.is_ecg and key in acquisition
        },
    )
    vocabulary.set_private_text(item, write_note(channel))
    return item


def _history(channel: ChannelInfo, acquisition: Mapping[str, Any]) -> str:
    if channel.lossy:
        return vocabulary.LOSSY_PREFIX + channel.lossy
    if not channel.derived:
        return ""
    from_limbs = interpretation.are_from_limb_leads([channel.label], {"acquisition": acquisition})
    return vocabulary.FROM_LIMB_LEADS if from_limbs else vocabulary.FROM_OTHER_LEADS


def _annotations(source: Source, groups: Sequence[_Group]) -> Iterator[Dataset]:
    yield from reading_items(source.metadata)
    for is_beat in (True, False):
        own = {n: group for n, group in enumerate(groups, start=1) if group.is_beat == is_beat}
        places: dict[int | None, tuple[int, int]] = {
            channel: (number, lead)
            for number, group in own.items()
            for lead, channel in enumerate(group.channels, start=1)
        }
        for mark in own[min(own)].source.read_annotations() if own else ():
            number, lead = places.get(mark.channel, (min(own), 0))
            yield mark_item(mark, own[number].sampling_rate, own[number].n_frames, [number, lead])
