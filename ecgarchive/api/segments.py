"""A segment as JSON, as CSV and in binary. docs/api.md gives each form."""

import struct
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from django.http import HttpResponse, HttpResponseBase

from ecgarchive.api.downloads import download
from ecgarchive.api.reports import compact, header_value
from ecgarchive.archive.reading import Segment
from ecgarchive.formats.csv_writer import csv_pieces
from ecgarchive.recording import Channel
from ecgarchive.source import duration_s, load, stream

BINARY_TYPE = "application/vnd.ecgarchive.segment"
_MAGIC = b"ECGS"
_VERSION = 1


def as_json(segment: Segment) -> HttpResponseBase:
    document, loaded = _description(segment, blocks=True), load(segment.source)
    for described, channel in zip(document["channels"], loaded.channels, strict=True):
        described["samples"] = _with_nulls(channel)
    document["annotations"] = [asdict(mark) for mark in loaded.annotations]
    return HttpResponse(compact(document), content_type="application/json")


def as_csv(segment: Segment) -> HttpResponseBase:
    pieces = csv_pieces(segment.source, start_s=segment.source.start_s)
    response = download(pieces, "text/csv; charset=utf-8", f"{segment.recording.pk}.csv")
    response["ECG-Quality"] = header_value(segment.quality)
    return response


def as_binary(segment: Segment) -> HttpResponseBase:
    return download(_binary_pieces(segment), BINARY_TYPE, f"{segment.recording.pk}.ecgs")


RENDERERS = {"json": as_json, "csv": as_csv, "binary": as_binary}


def _description(segment: Segment, blocks: bool) -> dict[str, Any]:
    source = segment.source
    return {
        "id": str(segment.recording.pk),
        "start_s": source.start_s,
        "duration_s": duration_s(source),
        "start_time": source.start_time and source.start_time.isoformat(),
        "channels": [
            {
                "label": channel.label,
                "sampling_rate": channel.sampling_rate,
                "gain": channel.gain,
                "baseline": channel.baseline,
                "unit": channel.unit,
                "n_samples": n_samples,
            }
            for channel, n_samples in zip(source.channels, source.lengths, strict=True)
        ],
        "quality": segment.quality.to_json(blocks),
    }


def _with_nulls(channel: Channel) -> list[int | None]:
    samples = channel.samples.tolist()
    for start, stop in channel.gaps:
        samples[start:stop] = [None] * (stop - start)
    return samples


def _binary_pieces(segment: Segment) -> Iterator[bytes]:
    header = compact(_description(segment, blocks=False)).encode()
    yield struct.pack("<4sII", _MAGIC, _VERSION, len(header)) + header
    for channels in stream(segment.source):
        yield b"".join(map(_run, channels))


def _run(channel: Channel) -> bytes:
    samples = np.where(channel.missing(), 0, channel.samples)
    narrow = samples.astype("<i2")
    packed = narrow if np.array_equal(narrow, samples) else samples.astype("<i4")
    counts = struct.pack("<III", len(packed), packed.itemsize, len(channel.gaps))
    return counts + np.array(channel.gaps, dtype="<u4").tobytes() + packed.tobytes()
