"""Reserve the ports of `serve`, and run each listener and the watcher in a child process."""

import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path

from django.db import connections

from ecgarchive.cli.server import supervisor as processes

WEB = "web"


def reserve(
    stack: ExitStack, web_host: str, peer_host: str, ports: Mapping[str, int | None]
) -> dict[str, socket.socket]:
    """Bind a port for "web", and for each of "dicom" and "hl7" that has one."""
    return {
        name: stack.enter_context(
            processes.reserve(web_host if name == WEB else peer_host, port, _flag(name))
        )
        for name, port in ports.items()
        if port is not None
    }


def _flag(name: str) -> str:
    return "--port" if name == WEB else f"--{name}-port"


def listen(sockets: Mapping[str, socket.socket]) -> tuple[str, list[str]]:
    """Start taking connections. Return the web server's URL, and a line about each other port."""
    from ecgarchive.listeners import tls

    url, lines = processes.listen(sockets[WEB]), []
    for name, listener in sockets.items():
        if name != WEB:
            security = "with TLS" if tls.server_context(name) else "without TLS"
            processes.listen(listener, _flag(name))
            host, port = listener.getsockname()[:2]
            lines.append(f"Listening for {name.upper()} on {host} port {port}, {security}")
    return url, lines


def prepare_watcher(
    folder: Path, site: str | None, patient_from: str | None
) -> tuple[Callable[[], None], str]:
    """Check the folder and its site, and return what the watcher runs and the banner's line."""
    from ecgarchive.listeners.folder import watcher
    from ecgarchive.worker.tasks import notify

    watch = watcher.prepare(folder, site, patient_from)
    connections.close_all()  # a connection must not cross a fork

    def run() -> None:
        processes.keep_to_one_thread()
        watcher.run(watch, notify)

    return run, f"Watching {watch.root} for the site {watch.site}"


def start(supervisor: processes.Supervisor, sockets: Mapping[str, socket.socket]) -> None:
    for name, listener in sockets.items():
        title = "web server" if name == WEB else f"{name.upper()} listener"
        supervisor.start(title, partial(_run, name, sockets))
        listener.close()  # no later child may hold the port


def _run(name: str, sockets: Mapping[str, socket.socket]) -> None:
    for other in sockets.keys() - {name}:
        sockets[other].close()
    if name == WEB:
        processes.run_web(sockets[name])
    else:
        processes.keep_to_one_thread()
        import_module(f"ecgarchive.listeners.{name}.server").run(sockets[name])
