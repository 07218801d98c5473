"""Compare the four codecs on normalised beats with their papers, whose data is private."""

import io
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

import ecgarchive
from benchmarks.common import Floats, bit_rate, headers, is_held_out, print_table, signals
from benchmarks.patient_models import fetcher
from ecgarchive import Channel, Recording
from ecgarchive.codecs.options import Options
from ecgarchive.codecs.pan import normalisation
from ecgarchive.container import Container, make_plan, share_models, write_container
from ecgarchive.dsp.qrs import detect_beats
from ecgarchive.source import Excerpt, load

CODECS = ("pan-lp", "pan-dwt", "wavelet-vq", "pan-vq")
PART_S = 300
SPREAD = ("100", "103", "107", "117", "119", "200", "208", "213", "232")
KEEP = {"baseline": "keep"}

# Codec, options, and the paper's CR, NRMSE and NMAE.
SCALAR = (
    ("pan-lp", {}, "13.4–22.3", "9.9–13.3", "5.0–9.8"),
    ("pan-lp", {"step_percent": 20}, "", "", ""),
    ("pan-lp", KEEP, "", "", ""),
    ("pan-dwt", {}, "above 10", "", ""),
)
VECTOR = (
    ("wavelet-vq", {}, "115, 200", "7.1, 8.3", "2.9, 3.1"),
    ("wavelet-vq", {"detail_size": 8}, "125, 230", "8.1, 9.3", "3.3, 4.0"),
    ("wavelet-vq", KEEP, "", "", ""),
    ("pan-vq", {}, "170, 300", "8.3, 9.4", "3.2, 4.2"),
)


def halves(recording: Recording) -> tuple[Recording, Recording]:
    length_s = min(PART_S, recording.duration_s / 2)
    return load(Excerpt(recording, 0, length_s)), load(Excerpt(recording, length_s, length_s))


def r_peaks(lead: Channel) -> np.ndarray:
    return detect_beats(lead.samples, lead.sampling_rate, lead.step_uv)


def errors(lead: Channel, decoded: Floats) -> list[float]:
    """NRMSE (equation 17, about the ADC's zero), PRDN, and the mean NMAE (equation 18), in %."""
    x = lead.samples.astype(float)
    error = np.abs(x - decoded)
    nmae = [error[a:b].max() / np.ptp(x[a:b]) for a, b in pairwise(r_peaks(lead))]
    bases = [np.linalg.norm(x - level) for level in (lead.baseline, x.mean())]
    return [*(100 * np.linalg.norm(error) / base for base in bases), 100 * np.mean(nmae)]


def round_trip(lead: Channel) -> list[float]:
    length = normalisation.shape_length(lead.sampling_rate, 1.4)
    edges = normalisation.delineate(r_peaks(lead), len(lead.samples), length)
    beats, shapes = normalisation.normalise(lead.samples, edges, length)
    error = beats.restore(shapes)[-edges[0] :][: len(lead.samples)] - lead.samples
    changed = beats.signal(shapes, len(lead.samples)) != lead.samples
    in_uv = np.abs(error) * (lead.step_uv or np.nan)
    prdn = 100 * error.std() / lead.samples.std()
    return [prdn, np.sqrt(np.mean(in_uv**2)), in_uv.max(), 100 * changed.mean()]


def measure_without_target(
    trained_on: Recording, coded: Recording, codec: str, options: Options
) -> list[float]:
    """Bit/s without the model, CR without and with it, and the errors."""
    models = share_models(trained_on, make_plan(trained_on, codec, "none", None, options), {})
    plan = replace(
        make_plan(coded, codec, "none", None, options), shared_models=models.shared_models
    )
    sink, stored = io.BytesIO(), plan.shared_models.values()
    n_bytes = write_container(coded, sink, plan).n_bytes
    lead = coded.channels[0]
    decoded = load(Container(sink.getvalue(), fetcher(stored))).channels[0]
    original = lead.adc_bits * len(lead.samples) / 8
    ratios = [original / n_bytes, original / (n_bytes + sum(map(len, stored)))]
    return [bit_rate(n_bytes, coded), *ratios, *errors(lead, decoded.samples)]


def medians(found: Floats | list[list[float]], digits: int = 1) -> list[str]:
    return [f"{value:.{digits}f}" for value in np.median(found, axis=0)]


def measure(recording: Recording, codec: str, options: Options, is_unseen: bool) -> list[float]:
    parts = halves(recording) if is_unseen else [load(Excerpt(recording, 0, PART_S))] * 2
    return measure_without_target(*parts, codec, options)


def paper_rows(
    methods: Sequence[tuple], mitdb: dict[Path, Recording], cdb: list[Recording], is_unseen: bool
) -> Iterator[list[object]]:
    held_out = [is_held_out(header) for header in mitdb]
    for codec, options, *paper in methods:
        name = " ".join([codec, *(f"{key}={value}" for key, value in options.items())])
        if any(paper):
            yield [f"`{name}`", "The paper", "", paper[0], "", paper[1], "", paper[2]]
        found = np.array([measure(each, codec, options, is_unseen) for each in mitdb.values()])
        groups = {"mitdb": found}
        if not options:
            groups["mitdb, held out"] = found[held_out]
            groups["cdb"] = np.array([measure(each, codec, options, is_unseen) for each in cdb])
        if is_unseen and not options:
            seen = [measure(each, codec, options, False) for each in mitdb.values()]
            groups["mitdb, the training beats"] = np.array(seen)
        yield from ([f"`{name}`", group, *medians(rows)] for group, rows in groups.items())


def target_rows(records: dict[str, Recording]) -> Iterator[list[object]]:
    encode_s, read_ms = dict.fromkeys(CODECS, 0.0), dict.fromkeys(CODECS, 0.0)
    for name in SPREAD:
        row, record = [name], records[name]
        for codec in CODECS:
            sink, began = io.BytesIO(), time.process_time()
            summary = write_container(record, sink, make_plan(record, codec))
            written = time.process_time()
            ecgarchive.decompress(sink.getvalue(), start=900, duration=10)
            encode_s[codec] = max(encode_s[codec], written - began)
            read_ms[codec] = max(read_ms[codec], 1000 * (time.process_time() - written))
            share = 100 * summary.report.correction_bytes / summary.n_bytes
            row.append(f"{bit_rate(summary.n_bytes, record):.0f} ({share:.0f} %)")
        yield row
    yield ["Slowest encoding, CPU s", *(f"{value:.2f}" for value in encode_s.values())]
    yield ["Slowest read of 10 s, CPU ms", *(f"{value:.0f}" for value in read_ms.values())]


def main() -> None:
    mitdb = {header: signals(header).select([0]) for header in headers("mitdb")}
    cdb = [signals(header).select([0]) for header in headers("cdb")]
    trips = {
        name: [round_trip(load(Excerpt(each, 0, PART_S)).channels[0]) for each in records]
        for name, records in (("mitdb", list(mitdb.values())), ("cdb", cdb))
    }
    print_table(
        "Normalising and restoring: median record (worst)",
        ["Data", "PRDN, %", "RMS, µV", "Peak, µV", "Samples changed after rounding, %"],
        [
            [name, *map("{} ({:.2f})".format, medians(found, 2), np.max(found, axis=0))]
            for name, found in trips.items()
        ],
    )
    heading = ["Method", "Data", "Bit/s", "CR", "CR with model", "NRMSE, %", "PRDN, %", "NMAE, %"]
    print_table("Ramakrishnan and Saha", heading, paper_rows(SCALAR, mitdb, cdb, is_unseen=False))
    print_table(
        "Narasimham and Ramakrishnan, on beats not trained on",
        heading,
        paper_rows(VECTOR, mitdb, cdb, is_unseen=True),
    )
    print_table(
        "`prdn=9`: bit/s (share spent on correction)",
        ["Recording", *(f"`{codec}`" for codec in CODECS)],
        target_rows({header.stem: record for header, record in mitdb.items()}),
    )
