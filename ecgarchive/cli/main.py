"""Assemble and run the `ecgarchive` command.

Each subcommand imports only what it needs, so that start-up stays quick.
"""

import atexit
import gc
import sys
import warnings
from typing import Annotated, NoReturn

import typer

from ecgarchive.cli.commands import (
    audit,
    backup,
    files,
    import_folder,
    maintenance,
    peers,
    rebuild,
    retention,
    salvage,
    serve,
    stream,
    users,
)
from ecgarchive.cli.output.terminal import printable
from ecgarchive.errors import EcgArchiveError, EcgArchiveWarning

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        typer.echo(f"ecgarchive {version('ecgarchive')}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_print_version, is_eager=True, help="Print the version and exit."
)


@app.callback()
def _describe(version: Annotated[bool, _VERSION] = False) -> None:
    """Compress ECG files, and run the archive that keeps them."""


files.register(app)
app.command()(salvage.salvage)
app.command()(stream.stream)
serve.register(app)
app.command("import")(import_folder.import_folder)
app.command("undo-import")(import_folder.undo_import)
maintenance.register(app)
backup.register(app)
app.command()(rebuild.rebuild)
retention.register(app)
app.add_typer(users.app, name="user")
app.add_typer(peers.app, name="peer")
app.add_typer(audit.app, name="audit")


def main() -> None:
    """Run a command. A refusal is one line on stderr and exit status 1."""
    # The compiler's many long-lived objects make collections at start-up and exit slow.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("always", EcgArchiveWarning)
        warnings.showwarning = lambda message, *_, **__: _say("Warning", message)
        try:
            app()
        except EcgArchiveError as error:
            _fail(error)
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}." if error.filename else error)


def _fail(message: object) -> NoReturn:
    _say("Error", message)
    sys.exit(1)


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)
