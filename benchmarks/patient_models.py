"""Measure the bytes that a patient's later recordings save by sharing patient models.

Alone, a codec that needs no model stores none. Sharing is charged for every model that the archive
would store, whether or not a later recording uses it.
"""

import io
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby

import ecgarchive
from benchmarks.common import headers, print_table, signals
from ecgarchive import Recording
from ecgarchive.codecs import all_codecs
from ecgarchive.container import (
    Container,
    FetchModel,
    make_plan,
    model_hash,
    model_slots,
    share_models,
    verify,
    write_container,
)
from ecgarchive.source import Excerpt, load


def fetcher(models: Collection[bytes]) -> FetchModel:
    return lambda start: next(model for model in models if model_hash(model).startswith(start))


class Patient:
    """Keeps one patient's models as the archive does: each once, the latest in each slot in use."""

    def __init__(self) -> None:
        self.models: set[bytes] = set()
        self.latest: dict[str, bytes] = {}
        self.n_uses = 0

    def store(self, recording: Recording, codec: str) -> int:
        """The bytes that the recording adds: its blob, and any model that is new."""
        plan = make_plan(recording, codec)
        slots = model_slots(plan)
        known = {index: self.latest[slot] for index, slot in slots.items() if slot in self.latest}
        plan, sink = share_models(recording, plan, known), io.BytesIO()
        n_bytes = write_container(recording, sink, plan).n_bytes
        for index, model in plan.shared_models.items():
            n_bytes += 0 if model in self.models else len(model)
            self.models.add(model)
            self.latest[slots[index]] = model
            self.n_uses += 1
        verify(Container(sink.getvalue(), fetcher(self.models)), recording)
        return n_bytes


def patients() -> dict[str, list[Recording]]:
    """Each one's recordings in order. ECG-ID's second lead is a filtered copy of its first."""
    found = {}
    for person, paths in groupby(headers("ecgid"), lambda path: path.parent.name):
        ordered = sorted(paths, key=lambda path: int(path.stem.removeprefix("rec_")))
        found[f"ecgid {person}"] = [signals(path).select([0]) for path in ordered]
    ptbdb = [signals(path) for path in headers("ptbdb")]
    strips = [load(Excerpt(each, start_s, 10)) for each in ptbdb for start_s in (0, 50, 100)]
    return {**found, "ptbdb": ptbdb, "ptbdb, 10 s strips": strips}


def saving(alone: Sequence[int], shared: Sequence[int]) -> str:
    return f"{100 * (1 - sum(shared) / sum(alone)):.1f}"


def rows() -> Iterator[list[object]]:
    everyone = patients()
    for codec in (codec.name for codec in all_codecs() if codec.trains):
        for name, recordings in everyone.items():
            patient = Patient()
            alone = [len(ecgarchive.compress(recording, codec)) for recording in recordings]
            shared = [patient.store(recording, codec) for recording in recordings]
            later = [sum(alone[1:]), sum(shared[1:]), saving(alone[1:], shared[1:])]
            models = [f"{len(patient.models)} of {patient.n_uses}"]
            mean_bytes = sum(map(len, patient.models)) // max(len(patient.models), 1)
            yield [
                f"`{codec}`",
                name,
                len(alone),
                *later,
                saving(alone, shared),
                *models,
                mean_bytes,
            ]


def main() -> None:
    later = ["Later ones alone, bytes", "Later ones sharing, bytes", "Saved, %"]
    rest = ["Saved with the first, %", "Models stored", "Mean model, bytes"]
    heading = ["Codec", "Patient", "Recordings", *later, *rest]
    print_table("Shared patient models, at each codec's default target", heading, rows())
