"""Define the commands for backup and restore."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecgarchive.cli.commands.peers import print_advice_after_recovery
from ecgarchive.cli.commands.starting import start, start_existing
from ecgarchive.cli.output.terminal import printable

if TYPE_CHECKING:
    from ecgarchive.archive.integrity.backup_folder.reading import Contents

_SET_BACK = (
    "Warning: the archive is as it was at the backup. Tokens that were revoked and passwords that "
    "were changed since then work again, later legal holds are lost, and recordings that were "
    "erased since are back. Put that right before you let users in."
)
_REBUILD = (
    "Any other database is now shut out of the store. Run `ecgarchive rebuild` before you start "
    "the service: it brings back the later recordings, holds and erasures that the store knows of."
)


def register(app: typer.Typer) -> None:
    for command in (backup, restore):
        app.command()(command)


def backup(
    folder: Path,
    check: Annotated[
        bool,
        typer.Option("--check", help="Only read the folder's backup through. Needs no archive."),
    ] = False,
) -> None:
    """Copy the archive into a new folder, or bring an earlier backup up to date.

    The archive may be running. Exit status 1 if anything is missing or damaged.
    """
    if check:
        from ecgarchive.archive.integrity.backup_folder import reading

        _sum_up("Checked the backup of", reading.check(folder))
        return
    start_existing()
    from ecgarchive.archive.integrity import backups
    from ecgarchive.archive.storage import store_marker

    store_marker.require_own_store()
    _sum_up("Backed up", backups.back_up(folder))


def restore(
    folder: Path,
    take_over: Annotated[
        bool,
        typer.Option(
            "--take-over",
            help="Use a blob store or mirror that another database owns, and shut that one out.",
        ),
    ] = False,
) -> None:
    """Fill an empty archive from a backup of either set-up, and of any earlier version.

    All that is intact is restored. Exit status 1 if anything is missing or damaged.
    """
    start()
    from ecgarchive.archive.integrity import backups

    contents = backups.restore(folder, take_over)
    print_advice_after_recovery(is_set_back=not take_over)
    _sum_up("Restored", contents, _SET_BACK, *[_REBUILD] * take_over)


def _sum_up(verb: str, contents: "Contents", *advice: str) -> None:
    typer.echo(
        f"{verb} the archive as of {printable(contents.taken_at)}: {contents.n_rows:,} rows, and "
        f"{contents.n_objects:,} objects of {contents.n_bytes:,} bytes."
    )
    for sentence in contents.damage:
        typer.echo(f"Warning: {printable(sentence)}", err=True)
    for sentence in advice:
        typer.echo(sentence, err=True)
    if contents.damage or contents.faulty:
        raise typer.Exit(1)
