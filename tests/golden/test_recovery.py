"""A file that has lost its directory still gives up its records, as docs/format.md says."""

import json
import struct
import zlib

import pytest

from tests.golden.facts import FOLDER, sha256
from tests.golden.plain_decoder import Fields, cut, read_frame, read_header, read_track


def next_record(data, start, places):
    """Which of these (series, record) begins at `start`, and where it ends; None if none does."""
    sums = {place: zlib.crc32(struct.pack("<II", *place)) for place in places}
    for end in range(start, len(data) - 3):
        for place, crc in sums.items():
            if data[end : end + 4] == struct.pack("<I", crc):
                return place, end
            sums[place] = zlib.crc32(data[end : end + 1], crc)
    return None


def scan(data):
    """The header's tracks, and the records of each series that has any, index pages included."""
    fields = Fields(data)
    fields.take(5)
    _, tracks = read_header(fields.blob())
    found, start, series, record = {}, fields.at + 4, -1, 0
    while True:
        # The series of a track with no samples has no records.
        places = [(series + 1 + skipped, 0) for skipped in range(len(tracks) + 1)]
        if not (hit := next_record(data, start, [(series, record + 1)] * bool(found) + places)):
            return tracks, list(found.values())
        (series, record), end = hit
        found.setdefault(series, []).append(data[start:end])
        start = end + 4


def without_directory(name):
    blob = (FOLDER / f"{name}.ecgz").read_bytes()
    return blob, blob[: -8 - int.from_bytes(blob[-4:], "little")]


@pytest.mark.parametrize("name", ["lossless-rates-and-gaps", "spiht-paged-index", "files-lossy"])
def test_a_scan_finds_every_record(name):
    blob, rest = without_directory(name)
    listed = [records for records in read_frame(blob)[1].values() if records]
    for found, records in zip(scan(rest)[1], listed, strict=True):
        n_pages = len(cut(len(records), 256)) if len(records) > 256 else 0
        assert (found[: len(records)], len(found)) == (records, len(records) + n_pages)


def test_a_scan_stops_at_a_record_that_is_cut_short():
    _, rest = without_directory("lossless-windows")
    *before, last = scan(rest)[1]
    assert scan(rest[:-9])[1] == [*before, last[:-1]]


def test_the_samples_decode_from_what_a_scan_finds():
    name = "lossless-windows"
    (track,), series = scan(without_directory(name)[1])
    windows = cut(track["leads"][0]["length"], track["window"])
    count = sum(1 + len(cut(n, track["chunk"])) for _, n in windows)
    (records,) = (records for records in series if len(records) == count)
    read_track(track, records)
    samples = [struct.pack(f"<{lead['length']}i", *lead["samples"]) for lead in track["leads"]]
    assert (
        list(map(sha256, samples)) == json.loads((FOLDER / f"{name}.json").read_text())["samples"]
    )
