from ecgarchive.archive.exchange import outbox
from ecgarchive.listeners import delivery


def deliver_due():
    """Send all that is due, in the calling thread."""
    for peer_id in outbox.peers_with_due_messages():
        delivery.deliver_to(peer_id)
