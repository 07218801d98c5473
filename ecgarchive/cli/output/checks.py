"""Print what the checks of the audit log and of the ledger found."""

from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from ecgarchive.archive.audit import chain_check
    from ecgarchive.archive.ledger import checking


def print_audit_check(outcome: "chain_check.Outcome") -> None:
    for fault in outcome.faults:
        typer.echo(f"Audit log: {fault}")
    state = "has been altered" if outcome.faults else "is intact"
    typer.echo(
        f"The audit log {state}: {outcome.n_events:,} events sealed, {outcome.n_unsealed:,} not "
        f"yet. Head: {outcome.head.event_id} {outcome.head.sha256}"
    )


def print_ledger_check(found: "checking.Outcome") -> None:
    if found.n_mended:
        typer.echo(
            f"Ledger entries that were missing or damaged, and are mended: {found.n_mended:,}."
        )
    if found.n_unwritten:
        typer.echo(f"Ledger entries that the service has still to write: {found.n_unwritten:,}.")
    if found.n_ahead:
        typer.echo(
            f"The database is older than the blob store, which has {found.n_ahead:,} newer ledger "
            "entries. Stop the service, and run `ecgarchive rebuild`."
        )
