"""Keep what must be sent to peers until they have taken it.

A message is a row, added in the transaction of its cause. It is delivered at least once, and
those about one recording reach a peer in the order in which they were added.
"""

import uuid
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, F, OuterRef, QuerySet
from django.utils import timezone

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.db.read_tracker import Subject
from ecgarchive.archive.db.text import storable
from ecgarchive.archive.errors import ConflictError, NotFoundError
from ecgarchive.archive.models import Lease, Outgoing, Peer, Recording, User
from ecgarchive.archive.users import permissions
from ecgarchive.errors import EcgArchiveError

FIRST_PAUSE_S, LONGEST_PAUSE_S = 2, 300
KEEP_SENT = timedelta(days=7)
NOTE_SENT_AFTER = timedelta(seconds=10)

PAUSED = (
    "Nothing has been sent since the archive was restored. Unless this is a rehearsal, have the "
    "operator run `ecgarchive peer resume`."
)

_PAUSE = "outbox paused"  # the name of a lease, which no backup holds
_MAX_ERROR = 1000
_BATCH = 1000
_EPOCH, _MICROSECOND = datetime.fromtimestamp(0, UTC), timedelta(microseconds=1)


class NotYet(Exception):
    """A sender raises this to be called again after `pause_s`. It counts as no attempt."""

    def __init__(self, pause_s: float = 2) -> None:
        super().__init__()
        self.pause_s = pause_s


class DeliveryError(EcgArchiveError):
    """The peer did not take this message. Admins see the text, and the log does not."""


class UnreachableError(DeliveryError):
    """The peer takes no message at all just now, so its other messages wait too."""


def add(
    peer: Peer, kind: str, /, recording: Recording | None = None, **payload: object
) -> Outgoing:
    """Add a message, in the caller's transaction. The payload must be JSON."""
    return Outgoing.objects.create(peer=peer, kind=kind, recording=recording, payload=payload)


def _due() -> QuerySet[Outgoing]:
    return Outgoing.objects.filter(sent_at=None, next_try_at__lte=timezone.now())


def peers_with_due_messages() -> list[int]:
    waiting = Peer.objects.filter(Exists(_due().filter(peer=OuterRef("pk"))))
    if (peer_ids := list(waiting.values_list("pk", flat=True))) and is_paused():
        if (unexplained := _due().exclude(last_error=PAUSED)).exists():
            unexplained.update(last_error=PAUSED)
        return []
    return peer_ids


def pause() -> None:
    """Send nothing until `resume`, if there is any peer that the archive can call."""
    if Peer.objects.exclude(port=None).exists():
        Lease.objects.get_or_create(name=_PAUSE, defaults={"until": timezone.now()})


def is_paused() -> bool:
    return Lease.objects.filter(name=_PAUSE).exists()


@transaction.atomic
def resume() -> int:
    """End a pause, and return the number of messages that wait."""
    Lease.objects.filter(name=_PAUSE).delete()
    unsent = Outgoing.objects.filter(sent_at=None)
    unsent.filter(last_error=PAUSED).update(last_error="")
    return unsent.count()


def claim_next(peer_id: int) -> Outgoing | None:
    """Claim a peer's oldest due message that no earlier one about its recording holds up.

    If the claim is neither renewed nor ended, the message becomes due again.
    """
    earlier = Outgoing.objects.filter(
        peer=peer_id, recording=OuterRef("recording"), sent_at=None, pk__lt=OuterRef("pk")
    )
    ready = _due().filter(~Exists(earlier), peer=peer_id).order_by("pk")
    while (pk := ready.values_list("pk", flat=True).first()) is not None:
        claim = uuid.uuid4()
        if _due().filter(pk=pk).update(claim=claim, next_try_at=_in(settings.JOB_LEASE_S)):
            return Outgoing.objects.select_related("peer__site").filter(pk=pk, claim=claim).first()
    return None


def renew(message: Outgoing) -> None:
    _claimed(message).update(next_try_at=_in(settings.JOB_LEASE_S))


def mark_sent(message: Outgoing) -> None:
    done = {"sent_at": timezone.now(), "attempts": message.attempts + 1, "last_error": ""}
    _claimed(message).update(claim=None, **done)


def mark_failed(message: Outgoing, reason: str) -> None:
    """End an attempt. Each failure doubles the pause before the next, up to a limit."""
    pause_s = min(FIRST_PAUSE_S * 2 ** min(message.attempts, 20), LONGEST_PAUSE_S)
    _claimed(message).update(
        claim=None,
        attempts=message.attempts + 1,
        next_try_at=_in(pause_s),
        last_error=storable(reason[:_MAX_ERROR]),
    )


def postpone(message: Outgoing, pause_s: float) -> None:
    _claimed(message).update(claim=None, next_try_at=_in(pause_s))


def _claimed(message: Outgoing) -> QuerySet[Outgoing]:
    return Outgoing.objects.filter(pk=message.pk, claim=message.claim)


def _in(seconds: float) -> datetime:
    return timezone.now() + timedelta(seconds=seconds)


def note_sent_in_ledger(position: int) -> int:
    """Take sent results out of the ledger, so that a rebuild does not send them again.

    `position` is the time of sending up to which that is done, in microseconds as revisions are.
    """
    span = (_EPOCH + position * _MICROSECOND, timezone.now() - NOTE_SENT_AFTER)
    sent = Outgoing.objects.filter(kind=Outgoing.RESULT, sent_at__range=span).order_by("sent_at")
    due = []
    for at, pk, revision in sent.values_list("sent_at", "recording", "recording__revision")[
        :_BATCH
    ]:
        assert at
        position = (at - _EPOCH) // _MICROSECOND
        if pk and revision <= position:
            due.append(pk)
    if due:
        _rewrite_entries(due)
    return position


@transaction.atomic
def _rewrite_entries(recording_ids: Iterable[uuid.UUID | None]) -> None:
    """Nothing that DICOM peers see has changed, so their index stays good for the new revision."""
    rows = Recording.objects.filter(pk__in=list(filter(None, recording_ids)))
    locked = rows.select_for_update(no_key=True).order_by("pk")
    revisions = locked.values_list("pk", "revision", "dicom_revision")
    indexed = [pk for pk, revision, seen in revisions if revision == seen]
    rows.touch()
    rows.filter(pk__in=indexed).update(dicom_revision=F("revision"))


def forget_sent() -> None:
    old = Outgoing.objects.filter(sent_at__lt=timezone.now() - KEEP_SENT)
    Outgoing.objects.filter(pk__in=list(old.values_list("pk", flat=True)[:_BATCH])).delete()


def listed(user: User, is_sent: bool = False) -> QuerySet[Outgoing]:
    """List an admin's unsent messages from the oldest, or the sent ones from the latest."""
    rows = _visible_to(user).filter(sent_at__isnull=not is_sent)
    return rows.order_by("-sent_at", "-pk") if is_sent else rows.order_by("pk")


@transaction.atomic
def retry(user: User, message_id: int) -> Outgoing:
    """Make an unsent message due now. One that is being sent is left to that attempt."""
    message = _unsent(user, message_id)
    Outgoing.objects.filter(pk=message.pk, claim=None).update(next_try_at=timezone.now())
    _record(user, audit_log.Action.RETRY_MESSAGE, message)
    message.refresh_from_db(fields=["next_try_at"])
    return message


@transaction.atomic
def discard(user: User, message_id: int) -> None:
    """Give up a message that its peer will never take, so that later ones can follow."""
    _rewrite_entries(_visible_to(user).filter(pk=message_id).values_list("recording", flat=True))
    message = _unsent(user, message_id)
    _record(user, audit_log.Action.DISCARD_MESSAGE, message)
    message.delete()


def _visible_to(user: User) -> QuerySet[Outgoing]:
    permissions.require(user, permissions.Right.CONNECT)
    return Outgoing.objects.filter(peer__site__in=user.site_ids).select_related("peer__site")


def _unsent(user: User, message_id: int) -> Outgoing:
    rows = _visible_to(user).select_for_update(of=("self",))
    if (message := rows.filter(pk=message_id).first()) is None:
        raise NotFoundError("You have no outgoing message with this id.")
    if message.sent_at:
        raise ConflictError("The message has been sent already.")
    return message


def _record(user: User, action: audit_log.Action, message: Outgoing) -> None:
    patient_id = message.recording.patient_id if message.recording else None
    subject = Subject(message.peer.site_id, patient_id, message.recording_id)
    audit_log.record_about(user, action, [subject], peer=message.peer.name, kind=message.kind)
