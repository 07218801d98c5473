"""Check a connection's PDUs before pynetdicom reads them, which would trust any length."""

import select
import socket
import ssl
import struct
import time
from contextlib import suppress

from ecgarchive.listeners import tls

MAX_PDU_BYTES = 2**20
"""What peers are told. Some overstep it, so only a PDU several times as long is refused."""

_REFUSED_PDU_BYTES = 8 * MAX_PDU_BYTES
_REFUSED_REQUEST_BYTES = 2**18
_HEADER = struct.Struct(">BxI")
_P_DATA, _A_ABORT, _TLS_HANDSHAKE = 4, 7, 22
# The reasons of an A-ABORT (PS3.8 table 9-26).
_NOT_SPECIFIED, _UNRECOGNISED_PDU, _INVALID_VALUE = 0, 1, 6


class Connection(socket.socket):
    """An accepted socket. `fault` says why it was broken off, if the peer was to blame."""

    fault = ""
    used_at = 0.0  # by the monotonic clock
    has_spoken = False
    certified: frozenset[str] | None = None  # see `tls.shake_hands`
    _header = b""
    _n_left = 0  # of the PDU that is being read
    _is_expelled = False

    def await_input(self) -> bool:
        """Wait for the first byte. Until then, the connection takes no processor time."""
        waiting = select.poll()
        waiting.register(self, select.POLLIN)
        return bool(waiting.poll(1000 * (self.gettimeout() or 0))) and not self._is_expelled

    def expel(self, fault: str = "") -> None:
        """Abort the association, from any thread. The thread that reads sends the A-ABORT."""
        self._is_expelled, self.fault = True, self.fault or fault
        with suppress(OSError):
            socket.socket.shutdown(self, socket.SHUT_RD)

    @property
    def is_open(self) -> bool:
        return self.fileno() >= 0 and not self._is_expelled

    def recv(self, n_bytes: int = 1024, flags: int = 0, /) -> bytes:
        try:
            data = super().recv(min(n_bytes, self._n_left or _HEADER.size - len(self._header)))
        except TimeoutError:
            raise self._abort(_NOT_SPECIFIED, "It stopped sending in mid-message.") from None
        if self._is_expelled:
            raise self._abort(_NOT_SPECIFIED, "")
        self.used_at, self.has_spoken = time.monotonic(), self.has_spoken or bool(data)
        if self._n_left:
            self._n_left -= len(data)
        elif len(header := self._header + data) < _HEADER.size:
            self._header = header
        else:
            self._header, self._n_left = b"", self._checked_length(*_HEADER.unpack(header))
        return data

    def _checked_length(self, kind: int, n_bytes: int) -> int:
        if kind == _TLS_HANDSHAKE:
            raise self._abort(_UNRECOGNISED_PDU, "It began with TLS, which this port does not use.")
        if not 1 <= kind <= _A_ABORT:
            raise self._abort(_UNRECOGNISED_PDU, "What it sent is not DICOM.")
        if n_bytes > (_REFUSED_PDU_BYTES if kind == _P_DATA else _REFUSED_REQUEST_BYTES):
            raise self._abort(_INVALID_VALUE, f"It sent a PDU of {n_bytes:,} bytes.")
        return n_bytes

    def _abort(self, reason: int, fault: str) -> OSError:
        self.fault = self.fault or fault
        with suppress(OSError):
            self.sendall(_HEADER.pack(_A_ABORT, 4) + bytes([0, 0, 2, reason]))
        return ConnectionAbortedError()


class SecureConnection(Connection, ssl.SSLSocket):
    def await_input(self) -> bool:
        if not super().await_input():
            return False
        try:
            self.certified = tls.shake_hands(self)
        except tls.HandshakeError as error:
            self.fault = str(error)
            return False
        except ssl.SSLEOFError:
            return False
        return super().await_input()


def guard(accepted: socket.socket, context: ssl.SSLContext | None, timeout_s: float) -> Connection:
    """Take over an accepted socket. This does not wait for the peer."""
    connection = Connection(fileno=accepted.detach())
    try:
        tune(connection, timeout_s)
        if context:
            context.sslsocket_class = SecureConnection
            connection = context.wrap_socket(connection)  # type: ignore[assignment]
    except OSError:
        connection.close()
        raise
    connection.used_at = time.monotonic()
    return connection


def tune(connection: socket.socket, timeout_s: float) -> None:
    """Without TCP_NODELAY, a message's second PDU would wait 40 ms for an acknowledgement."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.settimeout(timeout_s)
