"""Enforce the limits on the size of an input, which docs/formats.md lists.

They are set above a 14-day Holter of 12 leads at 1,000 Hz: 14.5 billion samples, 29 GB at 16 bits.
"""

from collections.abc import Sequence

from ecgarchive.errors import FormatError
from ecgarchive.recording import MAX_CHANNELS
from ecgarchive.source import Source, duration_s

MAX_FILE_BYTES = 2**37
MAX_IN_MEMORY_BYTES = 2**28
"""For a file, or a part of one, that is parsed whole."""
MAX_SAMPLES = 2**36
"""Of all channels together. Gaps count: they claim any length without a byte of data."""
MAX_SAMPLING_RATE = 10**9
MAX_DURATION_YEARS = 10
"""A wrong sampling rate claims any duration with a few samples, and a blob indexes each hour."""
MAX_MEDIAN_SAMPLES = 2**20
"""Of all the leads of a file's median beats, which are held in memory. A cart's have 15,000."""
MAX_ANNOTATION_TEXT_BYTES_AN_HOUR = 2**24
MAX_PHILIPS_READINGS = 2**12
MAX_XML_DEPTH = 100
MAX_XML_ELEMENTS = 2**22
MAX_XML_FIELD_BYTES = 2**23
"""For one tag, comment or prologue, and for one text that is read and is not samples."""
MAX_XML_TEXT = 2**25
"""For all such texts together."""
MAX_XML_NAME_CHARS = 2**20
"""Of all the different names of elements and attributes. A cart's file has a few thousand."""
MAX_DICOM_DEPTH = 100
MAX_DICOM_ITEM_ELEMENTS = 2**14
MAX_DICOM_MARKS = 2**21
MAX_DICOM_STATEMENTS = 2**16
MAX_DICOM_VALUE_BYTES = 2**27
"""Of the text and numbers that are read, of which one value may have 4 MiB. Not of samples."""
MAX_JSON_PARSED_BYTES = 2**28 + 2**26
"""The memory that a FHIR document's structure may take, judged before it is parsed."""
MAX_FHIR_PARTS = 2**19
MAX_ZIP_MEMBERS = 10_000
MAX_ZIP_EXPANSION = 200
ZIP_EXPANSION_FREE_BYTES = 2**28
"""A zip may hold this much whatever its own size, as a flat line deflates a thousandfold."""


def most_unpacked_bytes(n_packed_bytes: int) -> int:
    """What a zip or a deflated DICOM file may expand to."""
    return min(max(ZIP_EXPANSION_FREE_BYTES, MAX_ZIP_EXPANSION * n_packed_bytes), MAX_FILE_BYTES)


def check_size(name: str, n_bytes: int, limit: int = MAX_FILE_BYTES) -> None:
    if n_bytes > limit:
        raise FormatError(
            f"{name} has {n_bytes:,} bytes, over the limit of {limit:,}; split the recording."
        )


def check_channels(name: str, n_channels: int) -> None:
    if n_channels > MAX_CHANNELS:
        raise FormatError(
            f"{name} claims {n_channels:,} channels, over the limit of {MAX_CHANNELS:,}; "
            "export fewer at a time."
        )


def check_lengths(name: str, lengths: Sequence[int]) -> None:
    """Call it before allocating. `registry.open_recording` applies it to every format."""
    check_channels(name, len(lengths))
    if sum(lengths) > MAX_SAMPLES:
        raise FormatError(
            f"{name} claims {sum(lengths)} samples, over the limit of {MAX_SAMPLES}; "
            "split the recording."
        )


def check_rates(name: str, source: Source) -> None:
    if any(channel.sampling_rate > MAX_SAMPLING_RATE for channel in source.channels):
        raise FormatError(f"{name} claims a sampling rate of over 1 GHz; correct it.")
    if (years := duration_s(source) / (365.25 * 24 * 3600)) > MAX_DURATION_YEARS:
        raise FormatError(
            f"{name} claims to last {years:.3g} years, over the limit of {MAX_DURATION_YEARS}; "
            "check its sampling rates."
        )


def check_median_lengths(name: str, lengths: Sequence[int]) -> None:
    if sum(lengths) > MAX_MEDIAN_SAMPLES:
        raise FormatError(
            f"{name} has median beats of {sum(lengths):,} samples, over the limit of "
            f"{MAX_MEDIAN_SAMPLES:,}."
        )
