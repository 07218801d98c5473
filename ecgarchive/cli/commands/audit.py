"""Define the `audit` commands."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from ecgarchive.cli.commands.starting import start_existing
from ecgarchive.cli.output.checks import print_audit_check

app = typer.Typer(no_args_is_help=True, help="Export and check the audit log.")


class FormatName(StrEnum):
    CSV = "csv"
    JSONL = "jsonl"


@app.command()
def export(
    format: Annotated[FormatName, typer.Option()] = FormatName.JSONL,
    cursor: Annotated[
        int, typer.Option(min=0, max=2**63 - 1, help="The id of the last event that you have.")
    ] = 0,
    limit: Annotated[
        int | None, typer.Option(min=1, max=2**31 - 1, help="The most events to print.")
    ] = None,
    site: Annotated[
        str | None, typer.Option(help="Default: every event, including those of no site.")
    ] = None,
) -> None:
    """Print the events after a cursor, the oldest first."""
    start_existing()
    from ecgarchive.archive.audit import audit_log
    from ecgarchive.archive.audit import export as exporting
    from ecgarchive.archive.models import AuditEvent
    from ecgarchive.archive.users import sites

    events, action = AuditEvent.objects.all(), audit_log.Action.READ_AUDIT
    if site is None:
        audit_log.record_on_every_site(action, cursor=cursor)
    else:
        own = sites.find(site)
        events = events.filter(site=own)
        audit_log.record_on_site(None, action, own, cursor=cursor)
    sys.stdout.buffer.writelines(exporting.pieces(events, exporting.Format(format), cursor, limit))


@app.command()
def verify() -> None:
    """Check the audit log alone, without reading any recording. Exit status 1 if it was altered."""
    start_existing()
    from ecgarchive.archive.audit import chain_check
    from ecgarchive.archive.storage import store_marker

    store_marker.require_own_store()
    outcome = chain_check.check()
    print_audit_check(outcome)
    raise typer.Exit(bool(outcome.faults))


@app.command()
def scrub() -> None:
    """Rewrite SQLite's file, whatever its size, so that nothing of erased rows is left in it."""
    start_existing()
    from django.db import connection

    from ecgarchive.archive.audit import personal_details
    from ecgarchive.archive.errors import ConflictError, RequestError

    if connection.vendor != "sqlite":
        raise RequestError("This command is for SQLite. On PostgreSQL, run VACUUM FULL.")
    if not personal_details.scrub_files():
        raise ConflictError("A long read, such as a backup, is in the way. Try again after it.")
    typer.echo("The database is rewritten, and its write-ahead log is empty.")
