"""What a golden file must go on decoding to."""

import gc
import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ecgarchive.container import Container
from ecgarchive.formats import has_originals, kept_files, original_files
from ecgarchive.formats.rebuilding.remainders import StoredStream
from ecgarchive.source import load
from ecgarchive.summary import Summary, describe

FOLDER = Path(__file__).parent / "files"
_FLOAT_CODECS = ("pan-lp", "pan-dwt", "wavelet-vq", "pan-vq")
_MOST_TIES = 1 / 1000  # of a lead's samples
_CHANNEL_FIELDS = (
    "label sampling_rate gain baseline unit adc_bits is_ecg source_label lossy derived"
)
_MARK_FIELDS = "onset_s code text duration_s channel annotator subtype number"


def is_exact(container):
    """The others reconstruct in floating point, and may round a near tie the other way."""
    options = [track.options for track in container.header.tracks]
    has_spline = container.codec == "matching-pursuit" and any(
        each.get("baseline") == "separate" for each in options
    )
    return container.codec not in _FLOAT_CODECS and not has_spline


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def facts_of(container, recording):
    marks = [
        [getattr(mark, name) for name in _MARK_FIELDS.split()] for mark in recording.annotations
    ]
    facts = {
        "codec": container.codec,
        "target": container.target,
        "start_time": recording.start_time and recording.start_time.isoformat(),
        "channels": [
            " ".join(repr(getattr(channel, name)) for name in _CHANNEL_FIELDS.split())
            for channel in recording.channels
        ],
        "gaps": [repr(channel.gaps) for channel in recording.channels],
        "metadata": json.dumps(recording.metadata),
        "annotations": sha256(json.dumps(marks).encode()),
    }
    if is_exact(container):
        facts["samples"] = [sha256(c.samples.astype("<i4").tobytes()) for c in recording.channels]
    if any(channel.status or channel.skew_s for channel in recording.channels):
        facts["details"] = [[list(c.status), c.skew_s] for c in recording.channels]
    if beats := recording.median_beats:
        facts["median_beats"] = {
            "samples": [sha256(c.samples.astype("<i4").tobytes()) for c in beats.channels],
            "fiducials": [[m.text, m.onset_s, m.channel] for m in beats.annotations],
        }
    if container.has_report:
        leads = container.quality().to_json(blocks=True)["leads"]
        facts["worst_prdn"] = [f"{lead['worst_block']['prdn'] or 0:.5g}" for lead in leads]
        facts["peak_steps"] = [
            sum(block["peak_steps"] for block in lead["blocks"]) for lead in leads
        ]
    if has_originals(container):
        facts["originals"] = {f.name: sha256(b"".join(f.read())) for f in original_files(container)}
    elif "files" in container.attachment_names:
        facts["remainders"] = remainders_of(container)
        facts["kept"] = {f.name: sha256(b"".join(f.read())) for f in kept_files(container)}
    if "summary" in container.attachment_names:
        facts["summary"] = summary_of(container)
    return facts


def remainders_of(container):
    """What a lossy blob keeps of its files, by the layout in docs/formats.md."""
    stream = StoredStream(container.attachment("files"))
    n_bytes = int.from_bytes(stream.read(0, 4), "little")
    entries = json.loads(stream.read(4, n_bytes))
    found, at = {}, 4 + n_bytes + 32 * len(entries)
    for index, (name, size, regions) in enumerate(entries):
        found[name] = {"sha256": stream.read(4 + n_bytes + 32 * index, 32).hex()}
        if regions is not None:
            found[name] |= {"regions": json.dumps(regions), "kept": sha256(stream.read(at, size))}
            at += size
    return found


def summary_of(container):
    figures = asdict(describe(container, Summary.unpack(container.attachment("summary")[0])))
    # The wording and the drawing are not stored, and may change.
    del figures["statement"]
    figures["clear_s"] = figures.pop("thumbnail")["start_s"]
    return {name: json.dumps(value) for name, value in figures.items()}


def check(name):
    container = Container((FOLDER / f"{name}.ecgz").read_bytes())
    container.check()
    recording = load(container)
    assert facts_of(container, recording) == json.loads((FOLDER / f"{name}.json").read_text()), name
    if not is_exact(container):
        with np.load(FOLDER / f"{name}.npz") as expected:
            pairs = zip(recording.channels, expected.values(), strict=True)
            for channel, changes in pairs:
                errors = np.abs(channel.samples - np.cumsum(changes))
                assert errors.max() <= 1, name
                assert errors.mean() <= _MOST_TIES, name


def names():
    return (FOLDER / "index.txt").read_text().split()


if __name__ == "__main__":
    gc.set_threshold(100_000, 20, 100)  # as the command does, for the compiler's sake
    for each in names():
        check(each)
    print(len(names()), "checked")
