"""Define the `rebuild` command."""

import typer

from ecgarchive.cli.commands.peers import print_advice_after_recovery
from ecgarchive.cli.commands.starting import start
from ecgarchive.cli.output.terminal import printable

_NOT_IN_THE_STORE = (
    "The store does not hold users, passwords, tokens, the audit log, requests for approval or the "
    "list of imports."
)


def rebuild() -> None:
    """Fill an empty or outdated database from the blob store. Stop the service first.

    Any other database that used the store is shut out of it. Exit status 1 if anything is missing.
    """
    start()
    from ecgarchive.archive.rebuild import run

    report = run.rebuild()
    for problem in report.problems:
        typer.echo(printable(problem), err=True)
    for key in report.unclaimed:
        typer.echo(f"No entry says whose {printable(key)} is. It is kept.", err=True)
    counts = report.recordings
    typer.echo(
        f"Rebuilt {report.n_sites:,} sites and {report.n_charts:,} charts. Recordings: "
        f"{counts.n_added:,} added, {counts.n_updated:,} brought up to date, "
        f"{counts.n_erased:,} erased."
    )
    advice = (
        "They are as this database had them: revoke again whatever was revoked since."
        if report.has_users
        else "Add the users again with `ecgarchive user add`."
    )
    typer.echo(f"{_NOT_IN_THE_STORE} {advice} Then run `ecgarchive verify`.")
    print_advice_after_recovery()
    raise typer.Exit(1 if report.problems or report.unclaimed else 0)
