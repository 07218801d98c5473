"""Define the commands that work on files: compress, decompress, info, events and compare."""

import json
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ecgarchive.cli.output.terminal import printable, progress_bars
from ecgarchive.cli.server import warmup
from ecgarchive.errors import CodecError, EcgArchiveWarning, FormatError, SelectionError

if TYPE_CHECKING:
    from ecgarchive.formats import Opened
    from ecgarchive.source import Source

Input = Annotated[Path, Argument(metavar="IN", help="The recording's file, or WFDB record name.")]
Leads = Annotated[str | None, Option(help="Only these leads: labels or indices, with commas.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
InputFormat = Annotated[str | None, Option(help="IN's format, if its content does not tell.")]
SamplingRate = Annotated[float | None, Option(help="In Hz, if IN states none.")]
Unit = Annotated[str | None, Option(help="nV, uV, mV or V, if IN states no known unit.")]
Codec = Annotated[str, Option(help="The compression method.")]
Target = Annotated[
    str | None, Option(help="Bounds that every block meets, such as rms_uv=10,peak_uv=50.")
]
BlockSamples = Annotated[
    int | None, Option(help="Samples in a block; 0 makes a whole lead one block.")
]
CodecOptions = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A codec option; may be repeated.")
]
Deidentify = Annotated[
    bool, Option("--deidentify", help="Leave out names, numbers, dates and free text.")
]


def register(app: typer.Typer) -> None:
    for command in (compress, decompress, info, events, compare, warm_up):
        app.command()(command)


def compress(
    path: Input,
    output: Annotated[Path, Option("--output", "-o", help="The .ecgz file to write.")],
    codec: Codec = "lossless",
    target: Target = None,
    leads: Leads = None,
    block_samples: BlockSamples = None,
    option: CodecOptions = None,
    deidentify: Deidentify = False,
    keep_report: Annotated[
        bool, Option("--keep-report", help="Store the quality of every block in the file.")
    ] = False,
    format: InputFormat = None,
    sampling_rate: SamplingRate = None,
    unit: Unit = None,
    as_json: AsJson = False,
) -> None:
    """Compress a recording, and check the result before it is put in place."""
    from ecgarchive.cli.output import reports
    from ecgarchive.container import make_plan
    from ecgarchive.formats.conversion import pack_file

    with open_input(path, format, sampling_rate, unit) as opened, progress_bars() as stages:
        _check_output(output, opened)
        chosen = opened
        if not opened.source.channels and (deidentify or opened.format == "ecgz"):
            raise SelectionError("A document can only be kept whole, from its original files.")
        if leads is not None or opened.format == "ecgz":  # a blob in a blob would be kept twice
            chosen = opened.select(lead_list(leads, opened))
        if deidentify:
            chosen = replace(chosen, source=deidentified(chosen.source), files=())
        plan = make_plan(chosen.source, codec, target, block_samples, codec_options(option or []))
        written = pack_file(chosen, output, plan, keep_report=keep_report, stages=stages)
        facts = reports.compression(chosen, written, output)
    _show(facts if as_json else reports.compression_lines(facts))


def decompress(
    path: Annotated[Path, Argument(metavar="IN", help="An .ecgz file.")],
    output: Annotated[
        Path, Option("--output", "-o", help="The file to write; its extension picks the format.")
    ],
    start: Annotated[float | None, Option(help="Seconds from the first sample.")] = None,
    duration: Annotated[float | None, Option(help="Seconds to write.")] = None,
    leads: Leads = None,
    original: Annotated[
        bool, Option("--original", help="Restore the original files into the folder OUTPUT.")
    ] = False,
    derived: Annotated[
        bool, Option("--derived", help="Add the limb leads that follow from I and II.")
    ] = False,
    deidentify: Deidentify = False,
    speed: Annotated[float | None, Option(help="For a PDF: 12.5, 25 (default) or 50 mm/s.")] = None,
    gain: Annotated[
        float | None, Option(help="For a PDF: 2.5, 5, 10 (default) or 20 mm/mV.")
    ] = None,
    layout: Annotated[str | None, Option(help="For a PDF: 3x4, 6x2, 12x1 or strips.")] = None,
) -> None:
    """Write all or part of an .ecgz in another format, or restore the files it was made from."""
    from ecgarchive.container import Container
    from ecgarchive.container.excerpts import quality_of
    from ecgarchive.formats import write_recording
    from ecgarchive.formats.conversion import restore_originals
    from ecgarchive.formats.deidentify import plain_report
    from ecgarchive.formats.pdf import Paper, Printout
    from ecgarchive.limb_leads import WithLimbLeads, excerpt
    from ecgarchive.recording import find_leads

    asked: dict[str, Any] = {"speed": speed, "gain": gain, "layout": layout}
    asked = {name: value for name, value in asked.items() if value is not None}
    paper, is_pdf = Paper(**asked), output.suffix.lower() == ".pdf" and not original
    if asked and not is_pdf:
        raise SelectionError("--speed, --gain and --layout are for a PDF; end OUTPUT in .pdf.")
    if original and (start, duration, leads) != (None, None, None):
        raise SelectionError("--original gives whole files; drop --start, --duration and --leads.")
    if original and (deidentify or derived):
        raise SelectionError(
            "--original gives the files as they were; drop --deidentify and --derived."
        )
    with open_input(path, "ecgz") as opened, progress_bars() as stages:
        assert isinstance(opened.source, Container)
        if original:
            written = restore_originals(opened.source, output, stages("Restoring"))
        else:
            _check_output(output, opened)
            named = lead_list(leads, opened)
            kept = (
                None if named is None else find_leads(WithLimbLeads(opened.source).channels, named)
            )
            whole = deidentified(opened.source) if deidentify else opened.source
            part = excerpt(whole, start, duration, kept, derived or paper.needs_twelve_leads)
            format = None
            if is_pdf:
                report = quality_of(opened.source, part.spans)
                report = plain_report(report) if deidentify else report
                format = Printout(paper, report, part.start_s).format
            written = write_recording(part, output, format, stages("Writing"))
    _show(map(str, written))


def info(
    path: Input,
    format: InputFormat = None,
    sampling_rate: SamplingRate = None,
    unit: Unit = None,
    as_json: AsJson = False,
) -> None:
    """Describe a recording in any format that can be read."""
    from ecgarchive.cli.output import reports

    with open_input(path, format, sampling_rate, unit) as opened:
        facts = reports.description(opened)
    _show(facts if as_json else reports.description_lines(facts))


def events(
    path: Input,
    leads: Leads = None,
    format: InputFormat = None,
    sampling_rate: SamplingRate = None,
    unit: Unit = None,
    as_json: AsJson = False,
) -> None:
    """List automatic places to look: pauses, fast, slow and irregular runs, odd beats, noise."""
    from ecgarchive.cli.output.event_table import event_lines
    from ecgarchive.source import Excerpt
    from ecgarchive.summary import EVENTS_STATEMENT, analyse

    with open_input(path, format, sampling_rate, unit) as opened:
        found = analyse(Excerpt(opened.source, leads=lead_list(leads, opened)))
    if found.summary is None:
        raise SelectionError("There are no ECG samples to search for events; choose an ECG lead.")
    if as_json:
        _show({"statement": EVENTS_STATEMENT, "events": list(map(asdict, found.events))})
    else:
        _show([*event_lines(found.events), EVENTS_STATEMENT])


def compare(
    path: Input,
    codecs: Annotated[str, Option(help="Names, with commas. Default: all.")] = "",
    target: Annotated[str | None, Option(help="One for all. Default: each codec's own.")] = None,
    start: Annotated[float | None, Option(help="Seconds from the first sample.")] = None,
    duration: Annotated[float | None, Option(help="Seconds to compare on. Default: 60.")] = None,
    leads: Leads = None,
    format: InputFormat = None,
    sampling_rate: SamplingRate = None,
    unit: Unit = None,
    as_json: AsJson = False,
) -> None:
    """Show the size and quality of several codecs on a stretch of a recording."""
    from ecgarchive import comparison
    from ecgarchive.cli.output.comparison_table import comparison_lines
    from ecgarchive.limb_leads import excerpt

    length_s = comparison.DEFAULT_STRETCH_S if duration is None else duration
    with open_input(path, format, sampling_rate, unit) as opened, progress_bars() as stages:
        stretch = excerpt(opened.source, start, length_s, lead_list(leads, opened))
        compared = comparison.compare(stretch, _names(codecs), target, stages("Comparing"))
        facts = compared.to_json()
    _show(facts if as_json else comparison_lines(facts))


def warm_up() -> None:
    """Compile every codec for this machine now, so that no later command waits for that."""
    warmup.compile_all()


def open_input(
    path: Path, format: str | None, sampling_rate: float | None = None, unit: str | None = None
) -> "Opened":
    from ecgarchive.formats import open_recording

    opened = open_recording([path], format=format, sampling_rate=sampling_rate, unit=unit)
    for message in opened.warnings:
        warnings.warn(message, EcgArchiveWarning, stacklevel=2)
    return opened


def deidentified(source: "Source") -> "Source":
    from ecgarchive.formats.deidentify import deidentify

    return deidentify(source)


def _check_output(output: Path, opened: "Opened") -> None:
    if output.is_dir():
        raise FormatError(f"{output} is a folder; name a file to write.")
    if output.exists() and any(map(output.samefile, opened.files)):
        raise FormatError(f"{output} is part of the input; write to another name.")


def lead_list(leads: str | None, opened: "Opened") -> list[str] | None:
    if leads is None:
        return None
    if any(channel.label == leads for channel in opened.source.channels):
        return [leads]  # a label may itself hold a comma
    return _names(leads)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def codec_options(pairs: Iterable[str]) -> dict[str, str]:
    options = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise CodecError(f"The option {pair!r} has no value; write --option NAME=VALUE.")
        options[name.strip()] = value.strip()
    return options


def _show(result: dict[str, Any] | Iterable[str]) -> None:
    if isinstance(result, dict):
        print(json.dumps(result, indent=2))
    else:
        for line in result:
            print(printable(line))
