"""Send the outbox's due messages. Each peer has a thread, so that a dead one delays no other.

A sender is a function that takes an `Outgoing`, whose `peer` and `peer.site` are loaded, and
returns once the peer has acknowledged it. It runs in `peers.unit_of_work`, outside any transaction,
and must put time limits on its connection. It may raise:

- `outbox.NotYet`, if the message cannot be made yet;
- `outbox.DeliveryError`, if the peer refuses this message;
- `outbox.UnreachableError` or any `OSError`, if the peer cannot be reached.

After any error the message is tried again later, so a peer may get it twice.
"""

import logging
import threading
import time

from django.conf import settings
from django.db import Error, connection
from django.utils.module_loading import import_string

from ecgarchive.archive.exchange import outbox, peers
from ecgarchive.archive.jobs.heartbeat import renewing
from ecgarchive.archive.models import Outgoing
from ecgarchive.archive.storage import outages
from ecgarchive.errors import EcgArchiveError
from ecgarchive.service.logs import describe, describe_unexpected

log = logging.getLogger(__name__)

SENDERS = {
    "commitment": "ecgarchive.listeners.dicom.commitment.send",
    "result": "ecgarchive.listeners.hl7.results.send",
}
"""The sender of each kind of message. It is imported when it is first needed."""

_LOOK_EVERY_S = 1
_REST_S = 3  # after a peer could not be reached


def run_for_ever() -> None:
    """Keep delivering. Any number of processes may do so at once."""
    threads: dict[int, threading.Thread] = {}
    while True:
        time.sleep(_LOOK_EVERY_S)
        try:
            start_due(threads)
        except Exception as error:
            log.warning("The outbox could not be read (%s).", describe(error))
            connection.close()
            time.sleep(_REST_S)


def start_due(threads: dict[int, threading.Thread]) -> None:
    """Start a thread for each peer that has due messages and no live thread in `threads`."""
    for peer_id in outbox.peers_with_due_messages():
        if peer_id not in threads or not threads[peer_id].is_alive():
            threads[peer_id] = threading.Thread(target=_serve, args=(peer_id,), daemon=True)
            threads[peer_id].start()


def _serve(peer_id: int) -> None:
    try:
        is_reachable = deliver_to(peer_id)
    except Exception:
        log.exception("Delivery to peer %s broke off, and will go on.", peer_id)
        is_reachable = False
    connection.close()
    if not is_reachable:
        time.sleep(_REST_S)


def deliver_to(peer_id: int) -> bool:
    """Send a peer's due messages. Stop, and return False, if it cannot be reached."""
    while message := outbox.claim_next(peer_id):
        if not _attempt(message):
            return False
    return True


def _attempt(message: Outgoing) -> bool:
    pause_s = settings.JOB_LEASE_S / 4

    def renew() -> float:
        try:
            outbox.renew(message)
        except Error:
            log.warning("The claim on %s could not be renewed.", message)
        return pause_s

    try:
        with peers.unit_of_work(message.peer, message.peer.host), renewing(pause_s, renew):
            import_string(SENDERS[message.kind])(message)
    except outbox.NotYet as wait:
        outbox.postpone(message, wait.pause_s)
    except Exception as error:
        outbox.mark_failed(message, _explain(message, error))
        return not isinstance(error, OSError | outbox.UnreachableError)
    else:
        outbox.mark_sent(message)
        peers.note_contact(message.peer)
    return True


def _explain(message: Outgoing, error: Exception) -> str:
    """Log a failure, and put it in words for the admins."""
    is_expected = isinstance(error, (EcgArchiveError, OSError, *outages.DATABASE_DOWN))
    log.warning(
        "The %s did not get %s (%s).",
        *(message.peer, message, describe(error)),
        exc_info=not is_expected,
    )
    if outage := outages.find_outage(error):
        return f"It waits for an outage of the archive to pass ({describe(outage)})."
    if isinstance(error, EcgArchiveError):
        return str(error)
    if isinstance(error, OSError):
        return f"The peer could not be reached at {message.peer.address} ({describe(error)})."
    return describe_unexpected(error)
