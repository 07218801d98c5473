"""Define the commands that verify the stores and take them over."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated

import typer

from ecgarchive.cli.commands.starting import start, start_existing
from ecgarchive.cli.output.checks import print_audit_check, print_ledger_check
from ecgarchive.cli.output.terminal import printable


def register(app: typer.Typer) -> None:
    for command in (verify, take_over):
        app.command()(command)


def verify(
    remove_spare: Annotated[
        bool, typer.Option("--remove-spare", help="Remove the orphans that are provably spare.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """Read every stored object through, repair it from its other copy, and check the audit log.

    Exit status 1 if anything is still missing, damaged or altered, or the mirror cannot be used.
    """
    start_existing()
    from ecgarchive.archive.audit import chain_check
    from ecgarchive.archive.integrity import mirroring, orphans, protection, verification
    from ecgarchive.archive.ledger import checking
    from ecgarchive.archive.storage import store_marker

    store_marker.require_own_store()
    n_checked, faults, started_at = 0, [], datetime.now(UTC)
    mirror, trouble = mirroring.connect(), protection.mirror_trouble()
    for outcome in verification.check_all(mirror):
        n_checked += 1
        faults += [outcome] if outcome else []
    repaired = verification.repaired_since(started_at)
    mirroring.catch_up()
    found_orphans = [
        orphan for kind in orphans.KINDS for orphan in orphans.scan(kind, remove_spare)
    ]
    if remove_spare and (mirror := mirroring.connect()):
        in_mirror = [
            orphan for kind in orphans.KINDS for orphan in orphans.find(mirror, kind, True)
        ]
        found_orphans += [orphan for orphan in in_mirror if orphan not in found_orphans]
    trouble = trouble or protection.mirror_trouble()
    audit, ledger = chain_check.check(), checking.check_all()
    n_checked += ledger.n_checked
    mirroring.catch_up()  # with any entries that the mirror turned out to lack
    if as_json:
        found = {"findings": list(map(asdict, faults)), "orphans": list(map(asdict, found_orphans))}
        typer.echo(
            json.dumps(
                {
                    "n_checked": n_checked,
                    **found,
                    "repaired": repaired,
                    "mirror_trouble": trouble,
                    "audit": asdict(audit),
                    "ledger": asdict(ledger),
                },
                default=_as_text,
                indent=2,
            )
        )
    else:
        for each in faults:
            whose = ", ".join(map(str, each.recordings))
            typer.echo(f"The {each.part} {each.key} of recording {whose}: {each.fault}")
        for key in repaired:
            typer.echo(f"A copy of {key} was missing or damaged, and has been repaired.")
        if trouble:
            typer.echo(f"{trouble} Its copies have not been checked.")
        for orphan in found_orphans:
            verdict = "spare" if orphan.is_spare else "kept, for it may be an only copy"
            verdict = "removed" if orphan.is_removed else verdict
            typer.echo(f"Orphan {printable(orphan.key)}, {orphan.n_bytes:,} bytes: {verdict}.")
        print_audit_check(audit)
        print_ledger_check(ledger)
        typer.echo(
            f"Checked {n_checked:,} objects: {len(faults):,} missing or damaged. "
            f"Orphans: {len(found_orphans):,}."
        )
    raise typer.Exit(bool(faults or audit.faults or trouble or ledger.n_ahead))


def take_over(
    empty: Annotated[
        bool, typer.Option("--empty", help="Accept a main store that lacks the recordings.")
    ] = False,
) -> None:
    """Make this database the owner of the blob store and the mirror.

    Any other database that uses them can no longer write or remove anything there.
    """
    start()
    from ecgarchive.archive.integrity import mirroring, protection
    from ecgarchive.archive.storage import store_marker
    from ecgarchive.archive.storage.blob_store import blob_store
    from ecgarchive.service.home import SetupError

    if not (empty or store_marker.holds_our_objects()):
        raise SetupError(
            f"The blob store ({blob_store()}) has none of this database's latest objects. Check "
            "that it is the right one, and mounted. If it replaces a store that was lost, add "
            "--empty, and then run `ecgarchive verify` to fill it from the mirror."
        )
    store_marker.take_over()
    typer.echo(f"This database now owns the blob store ({blob_store()}).")
    if mirror := mirroring.connect():
        typer.echo(f"It owns the mirror ({mirror}) too, whose copies will all be checked again.")
    elif trouble := protection.mirror_trouble():
        typer.echo(trouble, err=True)
        raise typer.Exit(1)


def _as_text(value: object) -> str:
    return value.isoformat() if isinstance(value, datetime) else str(value)
