"""Damages the golden files, mends their checksums, and reads them.

Run it in a process of its own: `python -m tests.golden.mutation N_MUTANTS [NAME ...]`.
"""

import io
import sys
import tempfile
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import zstandard

from ecgarchive.container import Container
from ecgarchive.container.ranges import MemoryRanges
from ecgarchive.container.records import Key, Kind, RecordWriter
from ecgarchive.container.salvage import Salvage
from ecgarchive.formats import kept_files
from ecgarchive.formats.rebuilding.lossy_originals import write_lossy_originals
from ecgarchive.formats.rebuilding.remainders import StoredStream
from ecgarchive.formats.rebuilding.supplements import make_supplement
from ecgarchive.source import load
from tests.golden.facts import FOLDER, check, names, summary_of
from tests.mutation import mutate_bytes, mutate_json, survey

FILES, MEDIAN_BEATS = Key(Kind.ATTACHMENT, "files"), Key(Kind.MEDIAN_BEATS)


def mutate_files(piece, random):
    """Inside the compression, which would refuse nearly any change to itself."""
    stream = StoredStream([piece]).decompress(0)
    end = 4 + int.from_bytes(stream[:4], "little")
    manifest, rest = stream[4:end], stream[end:]
    if random.integers(3):
        manifest = mutate_json(manifest, random)
    else:
        rest = mutate_bytes(rest, random)
    return zstandard.compress(len(manifest).to_bytes(4, "little") + manifest + rest)


def mutate_median_beats(record, random):
    return record[:1] + with_one_record_mutated(Container(record[1:]), random)


def with_one_record_mutated(container, random):
    series = {key: list(records) for key, records in container.series.items()}
    header, keys = container.header_bytes, [key for key in series if series[key]]
    odds = {Kind.SAMPLES: 6, Kind.MODELS: 6, Kind.MEDIAN_BEATS: 30, Kind.ATTACHMENT: 30}
    weights = np.array([odds.get(key.kind, 1) for key in keys] + [3])
    chosen = random.choice(len(weights), p=weights / weights.sum())
    if chosen == len(keys):
        header = mutate_bytes(header, random)
    else:
        records = series[keys[chosen]]
        index = random.integers(len(records))
        inner = {FILES: mutate_files, MEDIAN_BEATS: mutate_median_beats}.get(keys[chosen])
        mutate = inner if inner and index == 0 and random.integers(8) else mutate_bytes
        records[index] = mutate(records[index], random)
    out = RecordWriter(sink := io.BytesIO(), header)
    for key, records in series.items():
        out.add(key, records)
    out.close()
    return sink.getvalue()


def read_a_mutant(original, random):
    container = Container(with_one_record_mutated(original, random))
    load(container)
    if container.has_report:
        container.quality().to_json(blocks=True)
    if "summary" in container.attachment_names:
        summary_of(container)
    for file in kept_files(container):
        for _ in file.read():
            pass


def recover_from_a_mutant(original, folder, random):
    """These may encode too, so they are kept out of the run that compiles with checked indices."""
    blob = with_one_record_mutated(original, random)
    match random.integers(4):
        case 0:
            load(Salvage(MemoryRanges(blob[: -random.integers(1, 40)])))
        case 1 if not original.lossless:
            write_lossy_originals(Container(blob), Path(tempfile.mkdtemp(dir=folder)))
        case _:
            make_supplement(Container(blob))


def main(n_mutants, chosen):
    for name in chosen:
        check(name)  # which also compiles every decoder before the limits apply
    print(len(chosen), "checked")
    warnings.simplefilter("error")
    outcomes = Counter()
    for name in chosen:
        original = Container((FOLDER / f"{name}.ecgz").read_bytes())
        try:
            outcomes += survey(name, n_mutants, partial(read_a_mutant, original))
        except AssertionError as failures:
            print(failures)
    print(outcomes["read"], "decoded,", outcomes["refused"], "refused")


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:] or names())
