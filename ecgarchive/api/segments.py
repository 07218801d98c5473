"""A segment as JSON, as CSV and in binary. docs/api.md gives each form."""

import json
import struct
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from django.http import HttpResponseBase, JsonResponse

from ecgarchive.api.downloads import download
from ecgarchive.archive.reading import Segment
from ecgarchive.formats.csv_writer import csv_pieces
from ecgarchive.recording import Channel
from ecgarchive.source import duration_s, load, stream

BINARY_TYPE = "application/vnd.ecgarchive.segment"
_MAGIC = b"ECGS"
_VERSION = 1
_COMPACT = (",", ":")


def as_json(segment: Segment) -> HttpResponseBase:
    document, loaded = _description(segment), load(segment.source)
    for described, channel in zip(document["channels"], loaded.channels, strict=True):
        described["samples"] = _with_nulls(channel)
    document["annotations"] = [asdict(mark) for mark in loaded.annotations]
    return JsonResponse(document, json_dumps_params={"separators": _COMPACT})


def as_csv(segment: Segment) -> HttpResponseBase:
    name = f"{segment.recording.pk}.csv"
    response = download(csv_pieces(segment.source), "text/csv; charset=utf-8", name)
    response["ECG-Quality"] = json.dumps(segment.quality.to_json(blocks=False), separators=_COMPACT)
    return response


def as_binary(segment: Segment) -> HttpResponseBase:
    return download(_binary_pieces(segment), BINARY_TYPE, f"{segment.recording.pk}.ecgs")


RENDERERS = {"json": as_json, "csv": as_csv, "binary": as_binary}


def _description(segment: Segment) -> dict[str, Any]:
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
        "quality": segment.quality.to_json(blocks=True),
    }


def _with_nulls(channel: Channel) -> list[int | None]:
    samples = channel.samples.tolist()
    for start, stop in channel.gaps:
        samples[start:stop] = [None] * (stop - start)
    return samples


def _binary_pieces(segment: Segment) -> Iterator[bytes]:
    header = json.dumps(_description(segment), separators=_COMPACT).encode()
    yield struct.pack("<4sII", _MAGIC, _VERSION, len(header)) + header
    for channels in stream(segment.source):
        yield b"".join(map(_run, channels))


def _run(channel: Channel) -> bytes:
    samples = np.where(channel.missing(), 0, channel.samples)
    narrow = samples.astype("<i2")
    packed = narrow if np.array_equal(narrow, samples) else samples.astype("<i4")
    counts = struct.pack("<III", len(packed), packed.itemsize, len(channel.gaps))
    return counts + np.array(channel.gaps, dtype="<u4").tobytes() + packed.tobytes()
