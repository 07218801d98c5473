"""Read the SampledData of an Observation, or of a Bundle's Observations, as one recording."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from ecgarchive.errors import FormatError
from ecgarchive.formats.base import Inputs, Opened, read_at
from ecgarchive.formats.fhir import terms
from ecgarchive.formats.fhir.context import (
    Document,
    annotations_of,
    day_of,
    sampled_elements,
    start_of,
)
from ecgarchive.formats.fhir.decimals import Decimals, DecimalStore
from ecgarchive.formats.fhir.elements import Element
from ecgarchive.formats.fhir.leads import SEVERAL, Lead, Part, make_lead
from ecgarchive.formats.fhir.regions import find_regions
from ecgarchive.formats.fhir.sampled import Trace, read_traces
from ecgarchive.formats.fhir.timing import Stated, settle_timing
from ecgarchive.formats.lead_codes import lead_named_by, settle_leads
from ecgarchive.formats.limits import MAX_FHIR_PARTS, MAX_MEDIAN_SAMPLES, check_channels
from ecgarchive.formats.pieces import Pieced
from ecgarchive.formats.rebuilding.table_fitting import Deferred
from ecgarchive.recording import Recording
from ecgarchive.source import load, sample_at

_GLANCE_BYTES = 2**14
_FHIR_WORDS = (b'"resourceType"', b'"valueSampledData"', b'"entry"', b'"component"')
_MAX_REST_CHARACTERS = 2**16
_MOST_LOADED_SAMPLES = 2**20


def find_documents(inputs: Inputs) -> list[Path]:
    return [path for path, head in inputs.heads.items() if _is_resource(path, head)]


def _is_resource(path: Path, head: bytes) -> bool:
    if _content(head)[:1] not in (b"", b"{"):
        return False
    start = _content(read_at(path, 0, _GLANCE_BYTES))
    return start.startswith(b"{") and any(word in start for word in _FHIR_WORDS)


def _content(data: bytes) -> bytes:
    """Without NULs, so that UTF-16 reads as ASCII, and from the first character that counts."""
    return data.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")


def open_document(path: Path, inputs: Inputs) -> Opened:
    root = Element.of_file(path)
    document = Document(root)
    if not (sampled := document.sampled):
        raise FormatError(
            f"{path.name} has no Observation with a valueSampledData; supply the resource that "
            "holds the waveform."
        )
    warnings: list[str] = []
    metadata = document.metadata(sampled, warnings)
    # A lossy blob must keep all but the samples: in its header if that stays small, else the file.
    if rest := root.without_samples(_MAX_REST_CHARACTERS):
        metadata["fhir"]["without_samples"] = rest
    start_time, offsets_s = _timeline(sampled, warnings)
    with ExitStack() as held:
        store = held.enter_context(closing(DecimalStore()))
        leads = _leads(sampled, offsets_s, store, inputs, warnings)
        marks = [m for each in sampled for m in annotations_of(each, len(leads), terms.ANNOTATION)]
        marks.sort(key=lambda mark: mark.onset_s)
        beats = _median_beats(sampled[0].extension(terms.MEDIAN_BEATS), store, inputs, warnings)
        source = Pieced(leads, start_time, metadata, marks, beats)
        return Opened(
            load(source) if sum(source.lengths) <= _MOST_LOADED_SAMPLES else source,
            "fhir",
            (path,),
            tuple(dict.fromkeys(warnings)),
            {path: Deferred(partial(find_regions, path, source))},
            sample_files=frozenset([path] if rest else ()),
            whole_if_lossy=frozenset([path]),
            close=held.pop_all().close,
        )


def document_without_samples(metadata: Mapping[str, Any]) -> str:
    """What `open_document` kept of a document in the metadata, as JSON. Empty if nothing."""
    own = metadata.get("fhir")
    return str(own.get("without_samples") or "") if isinstance(own, Mapping) else ""


def metadata_of_document(without_samples: str) -> dict[str, Any]:
    """The metadata that `open_document` gives for a document of which only this is left."""
    try:
        document = Document(Element(json.loads(without_samples), "The kept document"))
        metadata = document.metadata(document.sampled, [])
    except (json.JSONDecodeError, RecursionError, IndexError):
        raise FormatError("The metadata's FHIR document is malformed; leave it as it is.") from None
    metadata["fhir"]["without_samples"] = without_samples
    return metadata


def _leads(
    sampled: Sequence[Element],
    offsets_s: Sequence[float],
    store: DecimalStore,
    inputs: Inputs,
    warnings: list[str],
) -> list[Lead]:
    pieces: dict[tuple[Trace, int], list[Part]] = {}
    n_parts = 0
    for offset_s, observation in sorted(zip(offsets_s, sampled, strict=True), key=lambda x: x[0]):
        _check_usable(observation)
        traces: list[tuple[Trace, Decimals]] = []
        for owner in sampled_elements(observation):
            traces += read_traces(owner, store, inputs, warnings)
            if n_parts + len(traces) > MAX_FHIR_PARTS:
                raise FormatError(
                    f"{observation.where} brings the runs of samples to over the limit of "
                    f"{MAX_FHIR_PARTS:,}; split the recording."
                )
        n_parts += len(traces)
        seen: Counter[Trace] = Counter()  # one Observation may have two leads of the same name
        is_exact = bool(observation.extension(terms.OFFSET))
        stated = Stated.of(observation)
        for trace, parts in settle_timing(traces, stated, inputs.sampling_rate, warnings):
            rate = trace.sampling_rate
            start = sample_at(offset_s, rate) if is_exact else round(offset_s * rate)
            for values in parts:
                pieces.setdefault((trace, seen[trace]), []).append((start, values))
                start += len(values)
            seen[trace] += 1
        check_channels(observation.where, len(pieces))
    names = settle_leads([(t.lead, lead_named_by(t.meaning)) for t, _ in pieces], warnings)
    return [
        make_lead(replace(trace, lead=names[index]), index, parts, warnings)
        for index, ((trace, _), parts) in enumerate(pieces.items())
    ]


def _median_beats(
    extension: Element, store: DecimalStore, inputs: Inputs, warnings: list[str]
) -> Recording | None:
    """Each `beat` in our extension is a component in all but its shape."""
    leads: list[Lead] = []
    for beat in extension.extensions("beat"):
        owner = beat.with_members(
            code=beat.extension("code").child("valueCodeableConcept"),
            valueSampledData=beat.extension("samples").child("valueSampledData"),
        )
        for trace, values in read_traces(owner, store, inputs, warnings):
            leads.append(make_lead(trace, len(leads), [(0, values)], warnings))
        check_channels(extension.where, len(leads))
    beats = Pieced(leads, annotations=annotations_of(extension, len(leads), "fiducial"))
    if sum(beats.lengths) > MAX_MEDIAN_SAMPLES:
        raise FormatError(f"{extension.where} is too long for median beats; remove it.")
    return load(beats) if leads else None


def _check_usable(observation: Element) -> None:
    if observation.text("status") == "entered-in-error":
        raise FormatError(f"{observation.where} is marked entered-in-error; leave it out.")
    if any("modifierExtension" in each for each in (observation, *sampled_elements(observation))):
        raise FormatError(
            f"{observation.where} has a modifierExtension, which may change what its samples "
            "mean; remove it if it does not."
        )


def _timeline(
    sampled: Sequence[Element], warnings: list[str]
) -> tuple[datetime | None, list[float]]:
    """When the recording starts, and how long after that each Observation does."""
    starts = [start_of(each, warnings) for each in sampled]
    known = [start for start in starts if start]
    kinds = {start and bool(start.tzinfo) for start in starts}
    if len(kinds) > 1 or (not known and len(set(map(day_of, sampled))) > 1):
        raise FormatError(f"The Observations' times cannot be put in one order, {SEVERAL}")
    first = min(known, default=None)
    stated = [each.extension(terms.OFFSET).number("valueDecimal") for each in sampled]
    offsets_s = [offset_s for offset_s in stated if offset_s is not None]
    if len(offsets_s) == len(sampled):
        if min(offsets_s) != 0:
            raise FormatError("This is a later part of an exported Bundle; supply the whole of it.")
        return first, offsets_s
    return first, [(start - first).total_seconds() if start and first else 0 for start in starts]
