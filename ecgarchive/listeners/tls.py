"""Build the TLS contexts of the listeners and of calls to peers, and greet a client."""

import socket
import ssl
from itertools import chain
from typing import Any

from django.conf import settings

from ecgarchive.service.home import SetupError


class _ServerContext(ssl.SSLContext):
    def wrap_socket(self, sock: socket.socket, *_: Any, **__: Any) -> ssl.SSLSocket:
        """Leave the handshake to the first read, so that a silent client blocks no other."""
        return super().wrap_socket(sock, server_side=True, do_handshake_on_connect=False)


class HandshakeError(OSError):
    """A client that spoke has failed the handshake. The message is for the admins."""


def shake_hands(connection: ssl.SSLSocket) -> frozenset[str] | None:
    """Return the names in a client's certificate, or None if these need not fit its peer."""
    try:
        connection.do_handshake()
    except ssl.SSLEOFError:  # A port monitor hangs up at once, which is not worth a refusal.
        raise
    except ssl.SSLError as error:
        raise HandshakeError(f"The TLS handshake failed ({error.reason}).") from error
    if not settings.TLS_MATCH_PEERS:
        return None
    shown: Any = connection.getpeercert()
    stated = [*chain(*shown.get("subject", ())), *shown.get("subjectAltName", ())]
    return frozenset(name for kind, name in stated if kind in ("commonName", "DNS", "IP Address"))


def server_context(protocol: str) -> ssl.SSLContext | None:
    """Return the context of the "dicom" or "hl7" listener, or None if it does not use TLS.

    Its `wrap_socket` never blocks. With a CA, a client must show a certificate signed by it.
    """
    if protocol not in settings.TLS_LISTENERS:
        return None
    context = _ServerContext(ssl.PROTOCOL_TLS_SERVER)
    if settings.TLS_CA:
        context.verify_mode = ssl.CERT_REQUIRED
    return _loaded(context)


def client_context() -> ssl.SSLContext:
    """Return the context for calling a peer that `uses_tls`. Pass its host as `server_hostname`.

    It trusts the CA, or without one the system's, and shows the archive's certificate if asked.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if not settings.TLS_CA:
        context.load_default_certs()
    return _loaded(context)


def _loaded(context: ssl.SSLContext) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    names = "ECGARCHIVE_TLS_CERT and ECGARCHIVE_TLS_KEY"
    try:
        if settings.TLS_CERT:
            # Without a password, OpenSSL would ask the terminal for that of an encrypted key.
            context.load_cert_chain(settings.TLS_CERT, settings.TLS_KEY, password="")
        names = "ECGARCHIVE_TLS_CA"
        if settings.TLS_CA:
            context.load_verify_locations(settings.TLS_CA)
    except OSError as error:
        raise SetupError(
            f"Cannot use {names} ({error.strerror}). Give readable PEM files, and a key that "
            "belongs to the certificate and has no password."
        ) from error
    return context
