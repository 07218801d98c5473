"""Define the commands for site policy, deletion, legal holds and requests for approval."""

import json
from dataclasses import asdict
from datetime import datetime
from typing import Annotated, Any
from uuid import UUID

import typer

from ecgarchive.cli.commands.starting import start_existing
from ecgarchive.cli.output.terminal import printable

approval_app = typer.Typer(
    no_args_is_help=True,
    help="List or withdraw what waits for a second admin. Approving takes an admin's login.",
)
recording_app = typer.Typer(
    no_args_is_help=True, help="Delete or split recordings, or put them under a legal hold."
)

_Site = Annotated[str | None, typer.Option(help="Needed if the archive has several.")]
_Reason = Annotated[str, typer.Option(help="For the audit log.")]
_Days = Annotated[int | None, typer.Option(min=0)]


_AWAITS_APPROVAL = 3  # an exit status, so that no script takes a request for the deed


def register(app: typer.Typer) -> None:
    app.command()(policy)
    app.add_typer(recording_app, name="recording")
    app.add_typer(approval_app, name="approval")


def _report_waiting(request_id: UUID) -> typer.Exit:
    typer.echo(
        f"Nothing has changed yet: an admin must approve request {request_id} on the Keeping page "
        "or through the API."
    )
    return typer.Exit(_AWAITS_APPROVAL)


def policy(
    site: _Site = None,
    allowed_codecs: Annotated[
        str | None, typer.Option(help="Separated by commas. Empty allows all.")
    ] = None,
    loosest_target: Annotated[str | None, typer.Option(help="Empty allows any.")] = None,
    lossless_copy_days: _Days = None,
    ageing_after_days: _Days = None,
    no_ageing: Annotated[bool, typer.Option("--no-ageing", help="Switch ageing off.")] = False,
    ageing_codec: str | None = None,
    ageing_target: str | None = None,
    deletion_grace_days: _Days = None,
    min_retention_days: _Days = None,
    require_approval: Annotated[
        bool | None, typer.Option(help="Have a second admin approve deletion and ageing.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="Of the carts' clocks, as an IANA name. Empty for none.")
    ] = None,
    issuers: Annotated[
        list[str] | None,
        typer.Option(help="The site's names as an issuer of record numbers. Repeat for each."),
    ] = None,
    placeholder_numbers: Annotated[
        list[str] | None,
        typer.Option(help="What the carts write when nobody enters a number. Repeat for each."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Change nothing; show what ageing would save.")
    ] = False,
) -> None:
    """Show a site's policy, or change it."""
    if no_ageing and ageing_after_days is not None:
        raise typer.BadParameter("Give --no-ageing or --ageing-after-days, not both.")
    given: dict[str, Any] = {
        "allowed_codecs": allowed_codecs and allowed_codecs.replace(",", " ").split(),
        "loosest_target": loosest_target,
        "lossless_copy_days": lossless_copy_days,
        "ageing_after_days": ageing_after_days,
        "ageing_codec": ageing_codec,
        "ageing_target": ageing_target,
        "deletion_grace_days": deletion_grace_days,
        "min_retention_days": min_retention_days,
        "require_approval": require_approval,
        "time_zone": time_zone,
        "issuers": issuers,
        "placeholder_numbers": placeholder_numbers,
    }
    changes = {name: value for name, value in given.items() if value is not None}
    changes |= {"ageing_after_days": None} if no_ageing else {}
    start_existing()
    from ecgarchive.archive.retention import ageing
    from ecgarchive.archive.retention import policy as policies
    from ecgarchive.archive.users import sites

    own = sites.find(site)
    if not dry_run:
        outcome = policies.change(None, own, changes)
        if not isinstance(outcome, policies.Policy):
            raise _report_waiting(outcome.pk)
        typer.echo(json.dumps(asdict(outcome), indent=2))
        return
    found = ageing.dry_run(own, policies.Policy.of(own).changed(changes))
    typer.echo(
        f"{found.n_recordings:,} recordings of {found.lossless_bytes:,} bytes are due. As "
        f"{found.codec} {found.target} they would take about {found.aged_bytes:,}, which saves "
        f"{found.saved_bytes:,} (from a trial of {found.n_tried}). Nothing was changed."
    )


@recording_app.command()
def delete(id: UUID, reason: _Reason = "") -> None:
    """Hide a recording now, and erase it when its site's grace period ends."""
    start_existing()
    from ecgarchive.archive.retention import deletion

    recording = deletion.delete(None, id, reason)
    if not (erase_at := recording.erase_at):
        raise _report_waiting(recording.deletion_request.pk)
    typer.echo(f"Deleted. `undelete` brings it back until {erase_at:%Y-%m-%d %H:%M} UTC.")


@recording_app.command()
def undelete(id: UUID) -> None:
    """Bring back a deleted recording that is not erased yet."""
    start_existing()
    from ecgarchive.archive.retention import deletion

    deletion.undelete(None, id)
    typer.echo("The recording is back.")


@recording_app.command()
def split(
    id: UUID,
    at: Annotated[
        datetime,
        typer.Option(
            parser=datetime.fromisoformat,
            metavar="TIME",
            help="As in '2026-03-01 14:05:30'. Without an offset from UTC, it is the site's time.",
        ),
    ],
) -> None:
    """Replace a stream's recording in which the patient changed by two held ones."""
    start_existing()
    from ecgarchive.archive.monitors import splitting

    done = splitting.split(id, at)
    typer.echo(f"Recording {done.before.pk} ends at that time, and {done.after.pk} begins.")
    typer.echo("Both are held until an admin releases each to its patient.")
    if not done.whole.deleted_at:
        typer.echo(f"The whole stays until request {done.whole.deletion_request.pk} is approved.")
        raise typer.Exit(_AWAITS_APPROVAL)
    typer.echo("The whole is deleted.")


@recording_app.command("legal-hold")
def legal_hold(
    id: UUID,
    lift: Annotated[bool, typer.Option("--lift", help="End the hold.")] = False,
    reason: _Reason = "",
) -> None:
    """Keep a recording from ageing, deletion and the expiry of its lossless copy."""
    start_existing()
    from ecgarchive.archive.retention import deletion

    deletion.set_legal_hold(None, id, not lift, reason)
    typer.echo(f"The recording is {'no longer ' if lift else ''}under a legal hold.")


@approval_app.command("list")
def list_requests() -> None:
    """List the deletions and changes of policy that wait, the oldest first."""
    start_existing()
    from ecgarchive.archive.retention import approvals

    for each in approvals.pending(None):
        what = f"delete {each.recording_id}" if each.recording_id else json.dumps(each.changes)
        asked = f"{each.requested_at:%Y-%m-%d %H:%M} UTC by {each.requested_by or 'a command'}"
        typer.echo(printable(f"{each.pk}  {each.site}  {asked}  {what}  {each.reason}".strip()))


@approval_app.command()
def withdraw(ids: list[UUID]) -> None:
    """Withdraw requests, so that they can no longer be approved."""
    start_existing()
    from ecgarchive.archive.retention import approvals

    approvals.withdraw(None, ids)
    typer.echo("Withdrawn.")
