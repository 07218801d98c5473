"""Print what a check of the audit log found."""

from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from ecgarchive.archive.audit.chain_check import Outcome


def print_audit_check(outcome: "Outcome") -> None:
    for fault in outcome.faults:
        typer.echo(f"Audit log: {fault}")
    state = "has been altered" if outcome.faults else "is intact"
    typer.echo(
        f"The audit log {state}: {outcome.n_events:,} events sealed, {outcome.n_unsealed:,} not "
        f"yet. Head: {outcome.head.event_id} {outcome.head.sha256}"
    )
