"""Check a message and its sender, apply it in one transaction, and answer after the commit."""

import logging
import time
from collections.abc import Callable

from django.conf import settings
from django.db import IntegrityError, transaction

from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.exchange import inbox, peers
from ecgarchive.archive.models import BedEvent, Peer, Protocol
from ecgarchive.archive.storage import outages
from ecgarchive.errors import EcgArchiveError
from ecgarchive.listeners.hl7 import acknowledgements, adt, orders, values, waveforms
from ecgarchive.listeners.hl7.errors import Code, MessageError, RejectedError, RetryError
from ecgarchive.listeners.hl7.message import Message, Segment, parse, parse_header
from ecgarchive.listeners.hl7.mllp import Frame
from ecgarchive.service.logs import describe, describe_unexpected

log = logging.getLogger(__name__)

Handler = Callable[[Peer, Message], str]
"""It runs in a transaction, and returns a note for the sender or raises MessageError."""

_LEFT_TO_ADMINS = (
    "The archive does not apply this event, which may mean that an ECG is in the wrong chart. Look "
    "the message up in the record system, and move or merge by hand."
)

HANDLERS: dict[str, Handler] = {
    **dict.fromkeys(("ADT^A01", "ADT^A04"), adt.admit),
    **dict.fromkeys(("ADT^A02", "ADT^A06", "ADT^A07", "ADT^A17"), adt.transfer),
    "ADT^A03": adt.discharge,
    **dict.fromkeys(("ADT^A05", "ADT^A08", "ADT^A28", "ADT^A31"), adt.update),
    "ADT^A11": adt.cancelling(BedEvent.Kind.ADMISSION),
    "ADT^A12": adt.cancelling(BedEvent.Kind.TRANSFER),
    "ADT^A13": adt.cancelling(BedEvent.Kind.DISCHARGE),
    **dict.fromkeys(("ADT^A40", "ADT^A18", "ADT^A34", "ADT^A36"), adt.merge),
    "ADT^A47": adt.renumber,
    **{f"ADT^A{n}": lambda *_: _LEFT_TO_ADMINS for n in (30, 37, 39, 43, 44, 45, 46)},
    **dict.fromkeys(("ORM^O01", "ORM^", "OMG^O19", "OMI^O23"), orders.apply),
    "ORU^R01": waveforms.receive,
}

# These only inform. Any other type is refused, or its sender might think that it was archived.
_UNUSED_TYPES = frozenset({"ADT", "ACK", "BAR", "DFT", "MFN", "NMD", "SIU"})
_MODES = {"P": "production", "T": "training", "D": "debugging"}


class Conversation:
    """The messages of one connection. `is_from_peer` is set once a registered peer has spoken."""

    def __init__(self, address: str, certified: frozenset[str] | None = None) -> None:
        self.address, self._certified = address, certified
        self.is_from_peer = False
        self._recognised: tuple[Peer, float] | None = None

    def answer(self, frame: Frame) -> bytes | None:
        """Handle a frame. Raise RetryError if there is an outage of which no answer would tell."""
        header, note, error = _header_of(frame), "", None
        try:
            with peers.unit_of_work():
                note = self._receive(frame, header)
        except MessageError as refusal:
            error = refusal
        except Exception as fault:
            log.warning("An HL7 message from %s must wait (%s).", self.address, describe(fault))
            error = RetryError()
        answer = acknowledgements.answer(header, error, note) if frame.is_awaited else None
        if answer is None and isinstance(error, RetryError) and not frame.fault:
            raise error
        return answer

    def _receive(self, frame: Frame, header: Segment) -> str:
        sender: Peer | str = ""
        try:
            if header is not acknowledgements.NO_HEADER:
                sender = self._recognise(header)
                self.is_from_peer = True
            if frame.fault:
                raise RejectedError(frame.fault, Code.SEGMENT_SEQUENCE_ERROR)
            message = parse(frame.data)
            assert isinstance(sender, Peer), "a message that parses has a header"
            with peers.unit_of_work(sender, self.address):
                note = _apply(sender, message)
            if note == _LEFT_TO_ADMINS:
                peers.refuse(Protocol.HL7, sender, self.address, note, _subject(header))
            return note
        except peers.UnknownPeerError as error:
            raise RejectedError(str(error), Code.TABLE_VALUE_NOT_FOUND) from error
        except MessageError as error:
            peers.refuse(Protocol.HL7, sender, self.address, str(error), _subject(header))
            raise

    def _recognise(self, header: Segment) -> Peer:
        """A gateway sends many waveforms a second, so it is looked up only every few seconds."""
        name, now_s = header[3].text(), time.monotonic()
        if self._recognised and header[9].text() == "ORU":
            peer, at_s = self._recognised
            if peer.name == name and now_s - at_s < peers.RECOGNISED_FOR_S:
                return peer
        peer = peers.recognise(Protocol.HL7, name, self.address, self._certified)
        self._recognised = peer, now_s
        return peer


def _subject(header: Segment) -> str:
    return f"{header[9].text()}^{header[9].text(2)} {header[10].text()}".strip("^ ")


def _header_of(frame: Frame) -> Segment:
    try:
        return parse_header(frame.data)
    except MessageError:
        return acknowledgements.NO_HEADER


def _apply(peer: Peer, message: Message) -> str:
    if not (handler := _handler_for(message)):
        return "The archive does not use this event."
    try:
        try:
            return _apply_once(peer, message, handler)
        except (ConflictError, IntegrityError):  # Someone may just have changed the same chart.
            return _apply_once(peer, message, handler)
    except Exception as error:
        if isinstance(error, MessageError) or outages.find_outage(error):
            raise
        if isinstance(error, EcgArchiveError):
            is_conflict = isinstance(error, ConflictError)
            code = Code.APPLICATION_RECORD_LOCKED if is_conflict else Code.UNKNOWN_KEY_IDENTIFIER
            raise MessageError(str(error), code) from error
        # Sending it again would fail again, and hold up every message behind it.
        log.exception("A message from the %s could not be applied.", peer)
        reason = describe_unexpected(error)
        raise MessageError(reason, Code.APPLICATION_INTERNAL_ERROR) from error


def _handler_for(message: Message) -> Handler | None:
    header = message.header
    if not (header[12].text() or "2.").startswith("2."):
        raise RejectedError("MSH-12 names no version 2.x.", Code.UNSUPPORTED_VERSION_ID)
    mode, own = header[11].text().upper(), settings.HL7_PROCESSING_ID
    if mode in _MODES and mode != own:
        raise RejectedError(
            f"MSH-11 says that the message is for {_MODES[mode]}, and this archive is for "
            f"{_MODES[own]}.",
            Code.UNSUPPORTED_PROCESSING_ID,
        )
    kind = header[9].text().upper()
    event = (header[9].text(2) or message.first("EVN")[1].text()).upper()
    handler = HANDLERS.get(f"{kind}^{event}")
    if not (handler or kind in _UNUSED_TYPES):
        raise RejectedError(
            "The archive does not take the type of message in MSH-9.", Code.UNSUPPORTED_MESSAGE_TYPE
        )
    return handler


@transaction.atomic
def _apply_once(peer: Peer, message: Message, handler: Handler) -> str:
    # A bed sends a message every second, and knows its own repeats.
    if handler is not waveforms.receive and not inbox.is_new(peer, _content(message)):
        return "The message is a repeat, and has changed nothing."
    return handler(peer, message)


def _content(message: Message) -> str:
    """Return what a repeat has in common with its original.

    The control id is not enough, because some senders reuse it. Some also stamp a repeat with a
    new MSH-7, which is therefore left out if the event has its own time or can only happen once.
    """
    header, *body = (list(segment.fields) for segment in message.segments)
    is_placing = {control[1].text() for control in message.all("ORC")} == {"NW"}
    if is_placing or values.is_exact(message.first("EVN")[2]):
        del header[7:8]
    return "\r".join("|".join(fields) for fields in (header, *body))
