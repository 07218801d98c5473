"""Copies a container with its patient models inside, so that it decodes with no archive."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import BinaryIO

from ecgarchive.container.annotations import pack_annotations
from ecgarchive.container.deflate import pack_json
from ecgarchive.container.models import pack_model
from ecgarchive.container.reader import Container
from ecgarchive.container.records import Key, Kind, RecordWriter
from ecgarchive.recording import ChannelInfo
from ecgarchive.source import Source, duration_s


def export_container(container: Container, sink: BinaryIO) -> int:
    """Nothing is coded again, and each record's checksum is tested. Gives the bytes written."""
    return _copy(container, RecordWriter(sink, container.header_bytes), container.series)


def export_samples(
    container: Container, sink: BinaryIO, channels: Sequence[ChannelInfo], about: Source
) -> int:
    """Only the coded samples, models and report, under `channels` and what `about` says.

    `about` gives the start time, metadata and annotations. No attachment is copied.
    """
    header = replace(container.header, start_time=about.start_time, channels=tuple(channels))
    out = RecordWriter(sink, bytes(header))
    if about.metadata:
        out.add(Key(Kind.METADATA), [pack_json(dict(about.metadata))])
    rates = [channel.sampling_rate for channel in channels]
    if pages := list(pack_annotations(about.read_annotations(), duration_s(about), rates)):
        out.add(Key(Kind.ANNOTATIONS), pages)
    kinds = (Kind.SAMPLES, Kind.MODELS, Kind.REPORT)
    return _copy(container, out, [key for key in container.series if key.kind in kinds])


def _copy(container: Container, out: RecordWriter, keys: Iterable[Key]) -> int:
    for key in keys:
        records: Iterable[bytes] = container.series[key]
        if key.kind == Kind.MODELS:
            records = [pack_model(model, False) for model in container.models(int(key.owner))]
        out.add(key, records)
    out.close()
    return out.n_bytes
