"""Copies a container with its patient models inside, so that it decodes with no archive."""

from collections.abc import Iterable
from typing import BinaryIO

from ecgarchive.container.models import pack_model
from ecgarchive.container.reader import Container
from ecgarchive.container.records import Kind, RecordWriter


def export_container(container: Container, sink: BinaryIO) -> int:
    """Nothing is coded again, and each record's checksum is tested. Gives the bytes written."""
    out = RecordWriter(sink, container.header_bytes)
    for key, series in container.series.items():
        records: Iterable[bytes] = series
        if key.kind == Kind.MODELS:
            records = [pack_model(model, False) for model in container.models(int(key.owner))]
        out.add(key, records)
    out.close()
    return out.n_bytes
