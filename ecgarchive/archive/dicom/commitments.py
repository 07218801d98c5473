"""Decide for which instances a peer may delete its own copy."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from django.utils import timezone

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.db.text import storable
from ecgarchive.archive.dicom import instances
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.exchange import outbox
from ecgarchive.archive.ingest.instances import with_uid_of
from ecgarchive.archive.integrity import copies, protection
from ecgarchive.archive.models import Job, Outgoing, Peer, Recording, Status
from ecgarchive.archive.storage.blob_store import mirror_store
from ecgarchive.formats import document

Reference = tuple[str, str]
"""An instance's SOP Class UID and SOP Instance UID."""

PATIENCE = timedelta(minutes=15)
"""How long a report waits for instances that are still being compressed or mirrored."""

# Failure reasons (PS3.3 C.14.1.1).
PROCESSING_FAILURE, NO_SUCH_INSTANCE, CLASS_CONFLICT = 0x0110, 0x0112, 0x0119
CLASS_NOT_SUPPORTED, NOT_PROVEN_YET = 0x0122, 0x0213

_LONGEST_PAUSE_S = 30


@dataclass(frozen=True)
class Report:
    transaction_uid: str
    committed: dict[Reference, list[Recording]]
    failed: dict[Reference, int]


def request(peer: Peer, transaction_uid: str, references: Sequence[Reference]) -> None:
    """Put a request into the outbox. Its report is made when it is sent."""
    if peer.port is None:
        raise ConflictError(
            "The peer has no address for the report. Register it with --address HOST:PORT."
        )
    listed = [[storable(uid) for uid in each] for each in dict.fromkeys(references)]
    outbox.add(peer, "commitment", transaction_uid=storable(transaction_uid), instances=listed)


def judge(message: Outgoing) -> Report:
    """Make the report as things stand now, or raise `outbox.NotYet`.

    Where a peer has given one UID to different ECGs, all of them must be proven.
    """
    found = {
        (class_uid, uid): _recordings(message.peer, uid)
        for class_uid, uid in message.payload["instances"]
    }
    reasons = {each: _objection(each[0], recordings) for each, recordings in found.items()}
    _wait_if_unproven(message, reasons)
    for each, recordings in found.items():
        reasons[each] = reasons[each] or max(map(_read_through, recordings))
    _wait_if_unproven(message, reasons)
    committed = {each: recordings for each, recordings in found.items() if not reasons[each]}
    failed = {each: reason for each, reason in reasons.items() if reason}
    return Report(message.payload["transaction_uid"], committed, failed)


def audit(report: Report) -> None:
    """Call this just before the report is sent."""
    recordings = [each for same in report.committed.values() for each in same]
    action = audit_log.Action.COMMIT_STORAGE
    audit_log.record_each(None, action, recordings, transaction_uid=report.transaction_uid)


def _wait_if_unproven(message: Outgoing, reasons: dict[Reference, int]) -> None:
    waited = timezone.now() - message.created_at
    if NOT_PROVEN_YET in reasons.values() and waited < PATIENCE:
        raise outbox.NotYet(min(waited.total_seconds() / 4, _LONGEST_PAUSE_S) + 0.5)


def _recordings(peer: Peer, uid: str) -> list[Recording]:
    """A lossy, failed or damaged upload of an instance does not count against a sound one."""
    same = with_uid_of(Recording(site_id=peer.site_id, sop_uid=uid)).exclude(instance_digest="")
    found = list(same.select_related("patient", "blob", "lossless_copy")) if uid else []
    best = {each.instance_digest: _soundness(each) for each in sorted(found, key=_soundness)}
    return [each for each in found if _soundness(each) == best[each.instance_digest]]


def _soundness(recording: Recording) -> tuple[bool, bool]:
    is_damaged = bool(recording.blob and recording.blob.fault)
    return recording.lossless, not (is_damaged or recording.status == Status.FAILED)


def _objection(class_uid: str, recordings: Sequence[Recording]) -> int:
    """Return the failure reason that the database alone gives, or 0."""
    if class_uid not in instances.STORAGE_CLASSES:
        return CLASS_NOT_SUPPORTED
    if not recordings:
        return NO_SUCH_INSTANCE
    is_pdf = class_uid == instances.ENCAPSULATED_PDF
    if any((each.format == document.NAME) != is_pdf for each in recordings):
        return CLASS_CONFLICT
    if any(each.status in (Status.HELD, Status.FAILED) or not each.lossless for each in recordings):
        return PROCESSING_FAILURE
    return 0 if all(map(_has_every_copy, recordings)) else NOT_PROVEN_YET


def _has_every_copy(recording: Recording) -> bool:
    """A faulty copy is left to `_read_through`, which may repair it."""
    chart = recording.patient
    if recording.blob is None or chart is None:
        return False
    if any(row.written_revision != row.revision for row in (recording, chart)):
        return False
    if recording.blob.fault:
        return not mirror_store() or recording.mirrored_revision == recording.revision
    protected = protection.of(recording)
    return protected.intact == protected.configured


def _read_through(recording: Recording) -> int:
    """Check each copy of the blob again, because it may have been stored long ago."""
    assert recording.blob
    mirror = mirror_store()
    try:
        is_intact = copies.check_main(recording.blob)
        is_intact = is_intact and (not mirror or copies.check_mirror(recording.blob, mirror))
    except OSError:
        return NOT_PROVEN_YET
    if is_intact:
        return 0
    is_being_repaired = recording.jobs.filter(kind=Job.Kind.RESTORE, state__in=Job.UNFINISHED)
    return NOT_PROVEN_YET if is_being_repaired.exists() else PROCESSING_FAILURE
