"""Keep what is known of one connection, and turn the errors of its requests into statuses."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from django.db import Error
from pydicom import Dataset
from pynetdicom.association import Association

from ecgarchive.archive.errors import ConflictError, RequestError, TooLargeError
from ecgarchive.archive.exchange import peers
from ecgarchive.archive.models import Peer, Protocol
from ecgarchive.archive.storage import outages, retries
from ecgarchive.errors import EcgArchiveError
from ecgarchive.formats.dicom.values import LO, line, make_item
from ecgarchive.listeners.dicom.connections import Connection
from ecgarchive.listeners.dicom.spooling import Spool
from ecgarchive.service.logs import describe, describe_unexpected

log = logging.getLogger(__name__)

SUCCESS, PENDING, CANCELLED = 0x0000, 0xFF00, 0xFE00
OUT_OF_RESOURCES, NOT_OF_CLASS, CANNOT_PROCESS = 0xA700, 0xA900, 0xC000


class Session:
    """One connection. It has a `peer` once its association has been accepted."""

    def __init__(self, connection: Connection, address: str) -> None:
        self.connection, self.address = connection, address
        self.association: Association | None = None
        self.calling_title = ""
        self.peer: Peer | None = None
        self.spool = Spool()
        self._is_busy = False
        self._recognised_at = 0.0

    @property
    def idle_s(self) -> float:
        return 0 if self._is_busy else time.monotonic() - self.connection.used_at

    def recognise(self) -> Peer:
        """Look the peer up, and again now and then: it may be removed, or its site be changed."""
        if self.peer and time.monotonic() - self._recognised_at < peers.RECOGNISED_FOR_S:
            return self.peer
        with peers.unit_of_work(None, self.address):
            peer = peers.recognise(
                Protocol.DICOM, self.calling_title, self.address, self.connection.certified
            )
        self._recognised_at = time.monotonic()
        if self.peer:
            self.peer = peer
        return peer

    @contextmanager
    def request(self) -> Iterator[Peer]:
        """Wrap the handling of one request."""
        self._is_busy = True
        try:
            peer = self.recognise()
            with peers.unit_of_work(peer, self.address), retries.quickly():
                yield peer
        finally:
            self.connection.used_at, self._is_busy = time.monotonic(), False

    def fault(self) -> str:
        """Say what went wrong outside any request, once the connection has ended."""
        association = self.association
        if self.connection.fault or not (association and self.connection.has_spoken):
            return self.connection.fault
        if association.requestor.primitive is None:
            return "Its request for an association was malformed or incomplete."
        if self.peer and not association.accepted_contexts:
            return "It proposed no SOP class and transfer syntax that the archive supports."
        if self.spool.is_in_mid_transfer:
            return "The transfer broke off, so that instance was not stored."
        return ""

    def refuse(self, reason: str, subject: str = "") -> None:
        sender = self.peer or self.calling_title
        with peers.unit_of_work(None, self.address):
            peers.refuse(Protocol.DICOM, sender, self.address, reason, subject)

    def fail(self, subject: str, error: Exception, busy: int = OUT_OF_RESOURCES) -> Dataset:
        """Record an error, and return its status. `busy` is the one that says to try later."""
        cause = outages.find_outage(error) or error
        if isinstance(cause, OSError | Error):
            code, reason = busy, f"The archive has an outage; try again later ({describe(cause)})."
        elif isinstance(error, ConflictError | TooLargeError):
            code, reason = busy, str(error)
        elif isinstance(error, EcgArchiveError):
            code = NOT_OF_CLASS if isinstance(error, RequestError) else CANNOT_PROCESS
            reason = str(error)
        else:
            log.error("A %s broke off.", subject, exc_info=error)
            code, reason = busy, describe_unexpected(error)
        if not isinstance(error, peers.UnknownPeerError):  # which has been recorded
            self.refuse(reason, subject)
        return status(code, reason)


def status(code: int, comment: str) -> Dataset:
    text = comment.encode("ascii", "replace").decode()
    return make_item(Status=code, ErrorComment=line(text, LO))
