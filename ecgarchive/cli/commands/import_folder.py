"""Define the `import` and `undo-import` commands."""

import logging
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ecgarchive.cli.commands import files
from ecgarchive.cli.commands.starting import start
from ecgarchive.cli.output.terminal import printable, progress_bars
from ecgarchive.source import Progress

_LINE_EVERY_S = 5


class PatientFrom(StrEnum):
    FOLDER = "folder"
    TOP_FOLDER = "top-folder"
    NAME = "name"


def import_folder(
    folder: Annotated[Path, Argument(help="Searched at every depth, and never changed.")],
    site: Annotated[str | None, Option(help="Needed if the archive has several.")] = None,
    patient: Annotated[
        str | None, Option(help="The record number for every file that states none.")
    ] = None,
    patient_from: Annotated[
        PatientFrom | None,
        Option(help="Or take that number from the file's folder, top folder or own name."),
    ] = None,
    folder_wins: Annotated[
        bool, Option("--folder-wins", help="Use that number even if the file states another.")
    ] = False,
    refile: Annotated[
        bool, Option("--refile", help="Move what an earlier import filed under another number.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Read every file and say what would happen to it.")
    ] = False,
    keep_unreadable: Annotated[
        bool, Option("--keep-unreadable", help="Keep files that cannot be read, as documents.")
    ] = False,
    report: Annotated[
        Path | None, Option(help="A CSV file for each file's chart, outcome and warnings.")
    ] = None,
    codec: files.Codec = "lossless",
    target: files.Target = None,
    block_samples: files.BlockSamples = None,
    option: files.CodecOptions = None,
    format: Annotated[str | None, Option(help="Read every file as this format.")] = None,
    sampling_rate: Annotated[float | None, Option(help="In Hz, where a file states none.")] = None,
    unit: Annotated[str | None, Option(help="nV, uV, mV or V, where a file states none.")] = None,
    no_wait: Annotated[bool, Option("--no-wait", help="Leave compression to the workers.")] = False,
) -> None:
    """Take a folder of recordings into the archive. Run it again to resume."""
    start()
    from ecgarchive.archive.errors import RequestError
    from ecgarchive.archive.ingest import compression, folder_import
    from ecgarchive.archive.ingest.uploads import Upload
    from ecgarchive.cli.output import import_report
    from ecgarchive.worker.tasks import notify

    # Otherwise there would be a log line for each file.
    logging.getLogger(compression.__name__).setLevel(logging.WARNING)
    upload = Upload(
        files=(),
        site=site,
        patient_if_unnamed=patient and patient.strip(),
        codec=codec,
        target=target,
        options=files.codec_options(option or []),
        block_samples=block_samples,
        format=format,
        sampling_rate=sampling_rate,
        unit=unit,
    )
    if report and report.resolve().is_relative_to(folder.resolve()):
        raise RequestError("The report would be written into the imported folder; name another.")
    asked = folder_import.FolderImport(
        folder=folder,
        upload=upload,
        patient_from=patient_from,
        folder_wins=folder_wins,
        refile=refile,
        dry_run=dry_run,
        keep_unreadable=keep_unreadable,
        notify=notify if no_wait else None,
    )
    importer, summary = folder_import.Importer(asked), import_report.Summary()
    with import_report.writing(report) as write, progress_bars() as stages:
        for outcome in importer.outcomes(stages("Importing") or _progress_lines()):
            write(outcome)
            summary.add(outcome)
    print(*map(printable, summary.lines(importer.run)), sep="\n")
    raise typer.Exit(1 if summary.has_failures else 0)


def undo_import(
    number: Annotated[int | None, Argument(help="Leave it out to list the imports.")] = None,
) -> None:
    """Delete the recordings that one import added. They can come back until they are erased."""
    start()
    from ecgarchive.archive.ingest import import_runs

    if number is None:
        lines = [
            f"Import {run.pk}: {vars(run)['n_recordings']:,} recordings at {run.site.name}, begun "
            f"{run.started_at:%Y-%m-%d %H:%M} UTC."
            for run in import_runs.undoable()
        ]
        print(*map(printable, lines or ["There is no import to undo."]), sep="\n")
        return
    n_deleted = n_left = 0
    for undone in import_runs.undo(number):
        if undone.reason:
            print(f"Recording {undone.recording_id} is left: {undone.reason}")
        n_deleted, n_left = n_deleted + (not undone.reason), n_left + bool(undone.reason)
    print(f"{n_deleted} deleted, {n_left} left.")
    raise typer.Exit(1 if n_left else 0)


def _progress_lines() -> Progress:
    """Report progress as lines, for a log file where a bar cannot be drawn."""
    due = 0.0

    def report(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            print(f"Importing: {share:.0%} of the files", file=sys.stderr)
            due = time.monotonic() + _LINE_EVERY_S

    return report
