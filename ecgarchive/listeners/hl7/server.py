"""Listen for MLLP connections. Each has a thread, so that a silent one delays no other."""

import logging
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from django.conf import settings

from ecgarchive.archive.exchange import peers
from ecgarchive.archive.models import Protocol
from ecgarchive.listeners import tls
from ecgarchive.listeners.hl7 import mllp
from ecgarchive.listeners.hl7.errors import RetryError
from ecgarchive.listeners.hl7.receiving import Conversation
from ecgarchive.service.logs import describe

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 256
MAX_MESSAGE_BYTES = 4 * 2**20
N_WORKERS = 4
"""Only these threads use the database, so that an idle sender holds no connection to it."""

_PAUSE_S = 1
_LINGER_S = 1


def run(listener: socket.socket) -> None:
    """Serve until the listening socket is shut down."""
    with ThreadPoolExecutor(N_WORKERS, "hl7") as workers:
        Server(workers).accept_from(listener)


class Server:
    def __init__(self, workers: ThreadPoolExecutor) -> None:
        self._workers = workers
        self._context = tls.server_context(Protocol.HL7)
        self._lock = threading.Lock()
        # For each connection: whether a peer has spoken on it, and when it was last used.
        self._open: dict[socket.socket, tuple[bool, float]] = {}

    def accept_from(self, listener: socket.socket) -> None:
        while True:
            try:
                self._start(*listener.accept())
            except (OSError, RuntimeError) as error:
                if not _is_listening(listener):
                    return
                log.warning("An HL7 connection could not be taken (%s).", describe(error))
                time.sleep(_PAUSE_S)

    def _start(self, connection: socket.socket, address: tuple[str, int]) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if self._context:
                connection = self._context.wrap_socket(connection)
        except OSError:  # It was reset already, as by a load balancer's check.
            connection.close()
            return
        with self._lock:
            if len(self._open) >= MAX_CONNECTIONS:
                self._drop_least_used()
            self._open[connection] = (False, time.monotonic())
        threading.Thread(target=self._serve, args=(connection, address[0]), daemon=True).start()

    def _drop_least_used(self) -> None:
        """Make room. Senders keep idle connections for days, so none is dropped before that."""
        connection = min(self._open, key=self._open.__getitem__)
        del self._open[connection]
        with suppress(OSError):
            socket.socket.shutdown(connection, socket.SHUT_RDWR)  # beneath any TLS

    def _serve(self, connection: socket.socket, address: str) -> None:
        try:
            certified = None
            if isinstance(connection, ssl.SSLSocket):
                connection.settimeout(settings.CLIENT_TIMEOUT_S)
                certified = tls.shake_hands(connection)
            self._converse(connection, Conversation(address, certified))
            _linger(connection)
        except tls.HandshakeError as error:
            self._workers.submit(_refuse, address, str(error)).result()
        except OSError:  # The sender has gone, and repeats what was not answered.
            pass
        finally:
            with self._lock:
                self._open.pop(connection, None)
            connection.close()

    def _converse(self, connection: socket.socket, conversation: Conversation) -> None:
        for frame in mllp.frames(connection, MAX_MESSAGE_BYTES, settings.CLIENT_TIMEOUT_S):
            answer = self._answer(conversation, frame)
            with self._lock:
                if connection in self._open:
                    self._open[connection] = (conversation.is_from_peer, time.monotonic())
            if answer:
                connection.sendall(mllp.wrap(answer))

    def _answer(self, conversation: Conversation, frame: mllp.Frame) -> bytes | None:
        """A sender that wants no answer cannot be told of an outage, so its message waits here."""
        while True:
            try:
                return self._workers.submit(conversation.answer, frame).result()
            except RetryError:
                time.sleep(_PAUSE_S)


def _refuse(address: str, reason: str) -> None:
    with peers.unit_of_work():
        peers.refuse(Protocol.HL7, "", address, reason)


def _linger(connection: socket.socket) -> None:
    """Read what is still coming, because closing with unread data would discard our last answer."""
    socket.socket.shutdown(connection, socket.SHUT_WR)
    connection.settimeout(_LINGER_S)
    until = time.monotonic() + _LINGER_S
    while time.monotonic() < until and connection.recv(2**16):
        pass


def _is_listening(listener: socket.socket) -> bool:
    with suppress(OSError):
        return bool(listener.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))
    return False
