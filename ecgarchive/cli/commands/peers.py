"""Define the `peer` commands."""

import shlex
from enum import StrEnum
from typing import Annotated

import typer

from ecgarchive.cli.commands.starting import start, start_existing

app = typer.Typer(no_args_is_help=True, help="Manage the carts and systems that may connect.")


class ProtocolName(StrEnum):
    DICOM = "dicom"
    HL7 = "hl7"


_Name = Annotated[
    str, typer.Argument(help="The calling AE title, or the first component of MSH-3.")
]


def print_advice_after_recovery(is_set_back: bool = False) -> None:
    """Say what a restore or a rebuild means for the record systems, if there are any."""
    from ecgarchive.archive.exchange import outbox, peers

    if is_paused := outbox.is_paused():
        typer.echo(
            "No result or commitment report will be sent until you run `ecgarchive peer resume`. "
            "Do not run it if this is a rehearsal.",
            err=True,
        )
    for peer in peers.listed(None).filter(protocol=ProtocolName.HL7.value):
        if is_set_back:
            typer.echo(f"Have the {peer} repeat all its messages since the backup.", err=True)
        if peer.gets_results and not is_paused:
            n_unsent = peer.outgoing.filter(sent_at=None).count()
            typer.echo(
                f"Warning: the service will send results to {peer.address}, beginning with the "
                f"{n_unsent:,} that wait. If this is a rehearsal, first run `ecgarchive peer "
                f"remove {shlex.quote(peer.name)} --protocol hl7`.",
                err=True,
            )


@app.command()
def add(
    name: _Name,
    protocol: Annotated[ProtocolName, typer.Option()],
    site: Annotated[
        str | None,
        typer.Option(help="A new name creates a site. Default: the only site, or `default`."),
    ] = None,
    address: Annotated[
        str,
        typer.Option(
            metavar="HOST[:PORT]",
            help="It may connect only from HOST. With a PORT, the archive can also call it.",
        ),
    ] = "",
    tls: Annotated[bool, typer.Option("--tls", help="Call it over TLS.")] = False,
    results: Annotated[
        bool | None,
        typer.Option(help="Send it results. Default: if it is an HL7 peer with a PORT."),
    ] = None,
    pdf: Annotated[bool, typer.Option("--pdf", help="Put the PDF into each result.")] = False,
) -> None:
    """Register a peer for one site. It can connect at once, with no restart."""
    start()
    from ecgarchive.archive.exchange import peers

    new = peers.NewPeer(
        name=name,
        protocol=protocol.value,
        site=site,
        address=address,
        uses_tls=tls,
        gets_results=results,
        gets_pdf=pdf,
    )
    peer = peers.add(None, new)
    typer.echo(f"Added the {peer} at {peer.site}.")
    typer.echo(f"It may connect from {peer.host or 'any address'}.")
    if peer.gets_results:
        typer.echo(f"Results are sent to {peer.address}.")


@app.command("list")
def list_peers() -> None:
    """Show every peer, with protocol, site, address, options and last contact."""
    start()
    from ecgarchive.archive.exchange import peers

    for peer in peers.listed(None):
        flags = {"tls": peer.uses_tls, "results": peer.gets_results, "pdf": peer.gets_pdf}
        options = ",".join(name for name, is_on in flags.items() if is_on)
        seen = peer.last_contact_at
        columns = (peer.name, peer.protocol, peer.site.name, peer.address or "-", options or "-")
        typer.echo("\t".join([*columns, seen.isoformat(timespec="seconds") if seen else "never"]))


@app.command()
def remove(
    name: _Name,
    protocol: Annotated[
        ProtocolName | None, typer.Option(help="Needed if both protocols have this name.")
    ] = None,
) -> None:
    """Remove a peer, together with the messages that wait for it."""
    start()
    from ecgarchive.archive.errors import NotFoundError, RequestError
    from ecgarchive.archive.exchange import peers

    found = [p for p in peers.listed(None) if p.name == name and protocol in (None, p.protocol)]
    if not found:
        raise NotFoundError(f"There is no such peer {name!r}; `ecgarchive peer list` shows all.")
    if len(found) > 1:
        raise RequestError(f"Two peers are named {name!r}; say which with --protocol.")
    n_unsent = peers.remove(None, found[0].pk)
    typer.echo(f"Removed the {found[0]}, and {n_unsent} unsent message(s).")


@app.command()
def resume() -> None:
    """Let a restored archive send results and commitment reports again."""
    start_existing()
    from ecgarchive.archive.exchange import outbox

    typer.echo(f"The outbox is being sent. It holds {outbox.resume():,} message(s).")
