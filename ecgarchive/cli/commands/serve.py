"""Define the commands that run the archive. Django is imported only inside them."""

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ecgarchive.cli.commands import import_folder


class Queue(StrEnum):
    SHORT = "short"
    LONG = "long"


_WithScheduler = Annotated[
    bool, typer.Option("--scheduler/--no-scheduler", help="Also do the periodic work.")
]


def register(app: typer.Typer) -> None:
    for command in (serve, worker, scheduler):
        app.command()(command)


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    with_worker: Annotated[
        bool, typer.Option("--worker/--no-worker", help="Also run a worker.")
    ] = True,
    demo: Annotated[bool, typer.Option("--demo", help="Add demo logins and recordings.")] = False,
    with_scheduler: _WithScheduler = True,
    dicom_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Also listen for DICOM, usually on 11112.")
    ] = None,
    hl7_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Also listen for HL7, usually on 2575.")
    ] = None,
    peer_host: Annotated[
        str | None,
        typer.Option(help="The address to listen on for DICOM and HL7. Default: that of --host."),
    ] = None,
    watch: Annotated[
        Path | None,
        typer.Option(
            exists=True, file_okay=False, writable=True, help="Also take this folder's files."
        ),
    ] = None,
    watch_site: Annotated[
        str | None,
        typer.Option(help="Whose files those are. Default: the only site, or `default`."),
    ] = None,
    watch_patient_from: Annotated[
        import_folder.PatientFrom | None,
        typer.Option(help="Where the record number is if a watched file states none."),
    ] = None,
) -> None:
    """Migrate, then run the web server and a worker. State is in $ECGARCHIVE_HOME."""
    from django.conf import settings

    from ecgarchive.cli.server import listeners
    from ecgarchive.cli.server import supervisor as processes
    from ecgarchive.cli.server.banner import print_banner

    if not watch and (watch_site or watch_patient_from):
        raise typer.BadParameter("--watch-site and --watch-patient-from need --watch.")
    with ExitStack() as stack:
        ports = {listeners.WEB: port, "dicom": dicom_port, "hl7": hl7_port}
        sockets = listeners.reserve(stack, host, peer_host or host, ports)
        is_compiled = processes.prepare()
        watcher = watch and listeners.prepare_watcher(watch, watch_site, watch_patient_from)
        url, lines = listeners.listen(sockets)
        settings.PUBLIC_URL = settings.PUBLIC_URL or url
        with processes.Supervisor() as supervisor:
            listeners.start(supervisor, sockets)
            if watcher:
                run_watcher, line = watcher
                supervisor.start("folder watcher", run_watcher)
                lines.append(line)
            if with_worker:
                supervisor.start_workers(Queue)
            if not is_compiled:
                supervisor.start_compiler()
            print_banner(url, demo, lines)
            supervisor.watch(with_scheduler)


def worker(
    queue: Annotated[
        Queue | None, typer.Option(help="Take only short or long recordings. Default: both.")
    ] = None,
    with_scheduler: _WithScheduler = True,
) -> None:
    """Migrate, then compress uploads until stopped."""
    from ecgarchive.cli.server import supervisor as processes

    is_compiled = processes.prepare()
    with processes.Supervisor() as supervisor:
        supervisor.start_workers([queue] if queue else Queue)
        if not is_compiled:
            supervisor.start_compiler()
        typer.echo("The worker is running. Ctrl-C stops it.")
        supervisor.watch(with_scheduler)


def scheduler() -> None:
    """Migrate, then do only the periodic work: lost jobs, checks, ageing and erasure."""
    from ecgarchive.cli.server import supervisor as processes

    processes.prepare()
    with processes.Supervisor() as supervisor:
        typer.echo("The scheduler is running. Ctrl-C stops it.")
        supervisor.watch()
