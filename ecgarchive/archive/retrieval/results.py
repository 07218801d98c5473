"""Work out what a peer is to be told of a recording, and keep track of what it has been told.

A result says what is true when it is sent, so one that has waited in the outbox never goes to a
chart that the recording has left. If the peer has it in such a chart, it is withdrawn there first.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any
from uuid import UUID

from django.db import transaction

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.db.read_tracker import Subject
from ecgarchive.archive.exchange import outbox
from ecgarchive.archive.exchange.changes import JOINED, WITHDRAW, Kind
from ecgarchive.archive.models import Outgoing, Patient, Recording, SentResult
from ecgarchive.archive.patients import cautions, clock, identity
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.retrieval import interpretations, kept_files, reads
from ecgarchive.archive.storage.scratch_files import scratch_folder
from ecgarchive.errors import SelectionError
from ecgarchive.formats import interpretation
from ecgarchive.formats.pdf import Paper, Printout

MAX_PRINTED_S = 30
MAX_DOCUMENT_BYTES = 8 * 2**20

_NO_CORRECTIONS = (Kind.STORED, Kind.CONFIRMED, JOINED)
_OF_READINGS = (*_NO_CORRECTIONS, Kind.CORRECTED)


class RefusedError(outbox.DeliveryError):
    """The peer has said that it did not take the message."""


@dataclass(frozen=True)
class Filing:
    """The chart and the order under which a peer files a recording's result."""

    recording_id: str
    number: str
    issuer: str = ""
    start_time: str = ""
    accession: str = ""
    references: Mapping[str, Sequence[str]] = field(default_factory=dict)  # see `Order`

    @property
    def start(self) -> datetime | None:
        return datetime.fromisoformat(self.start_time) if self.start_time else None


@dataclass(frozen=True)
class Result:
    subject: Subject
    filing: Filing
    patient: Identity
    reading: Mapping[str, Any] | None  # the leading one
    is_confirmed: bool
    is_corrected: bool
    warnings: Sequence[str]
    pdf: bytes


@dataclass(frozen=True)
class Withdrawal:
    subject: Subject
    filing: Filing
    patient: Identity
    is_deleted: bool  # and otherwise moved


@transaction.atomic
def prepare(message: Outgoing) -> bool:
    """Tell whether there is anything to send.

    If a withdrawal is due, the message becomes that, and the result follows as a new message. An
    admin can thus discard a withdrawal that the peer refuses.
    """
    if WITHDRAW in message.payload:
        return True
    if not (recording := _recording_of(message)):
        return False
    sent = SentResult.objects.filter(peer=message.peer, recording=recording).first()
    if not sent and _is_same_patient(message, recording):
        return False
    filed = sent.filing if sent else _presumed_filing(message, recording)
    sent = sent or SentResult.objects.create(peer=message.peer, recording=recording)
    is_deleted = recording.deleted_at is not None
    if not filed or (filed["number"] == _chart_of(recording).number and not is_deleted):
        return not (is_deleted or _is_overtaken(message))
    message.payload = {WITHDRAW: filed, "kind": Kind.DELETED if is_deleted else Kind.MOVED}
    message.save(update_fields=["payload"])
    SentResult.objects.filter(pk=sent.pk).update(filing={})
    if not is_deleted:
        outbox.add(message.peer, Outgoing.RESULT, recording, kind=Kind.MOVED)
    return True


def keep_withdrawals(recording: Recording) -> None:
    """Let the unsent withdrawals of a recording outlast its erasure."""
    for message in recording.outgoing.filter(kind=Outgoing.RESULT, sent_at=None).order_by("pk"):
        if prepare(message) and WITHDRAW in message.payload:
            Outgoing.objects.filter(pk=message.pk).update(recording=None)


def _is_overtaken(message: Outgoing) -> bool:
    """Tell whether the next message would say just the same, as both say what is true now."""
    later = Outgoing.objects.filter(
        peer=message.peer, recording=message.recording_id, sent_at=None, pk__gt=message.pk
    )
    following = later.order_by("pk").values_list("payload", flat=True).first() or {}
    return all(each.get("kind") in _OF_READINGS for each in (message.payload, following))


def _is_same_patient(message: Outgoing, recording: Recording) -> bool:
    """Tell whether only the record number has changed, which needs no first result."""
    former = message.payload.get("former_number")
    return message.payload.get("kind") == Kind.RENUMBERED or bool(
        former and identity.find_chart(recording.site, former) == recording.patient
    )


def _presumed_filing(message: Outgoing, recording: Recording) -> dict[str, Any]:
    """Say where the peer has a result of which nothing is noted, as after an import."""
    kind, former = message.payload.get("kind"), message.payload.get("former_number")
    filing = _filing_of(recording)
    if kind == Kind.MOVED and former:
        return asdict(replace(filing, number=former, references={}))
    return asdict(filing) if kind == Kind.DELETED else {}


def content_of(message: Outgoing) -> Result | Withdrawal:
    """Return what a prepared message says."""
    if WITHDRAW in message.payload:
        filing, site_id = Filing(**message.payload[WITHDRAW]), message.peer.site_id
        chart = Patient.objects.filter(site=site_id, number=filing.number).first()
        return Withdrawal(
            Subject(site_id, chart.pk if chart else None, UUID(filing.recording_id)),
            filing,
            Identity.of(chart) if chart else Identity(),
            is_deleted=message.payload["kind"] == Kind.DELETED,
        )
    recording = _recording_of(message)
    if recording is None or recording.deleted_at:
        raise outbox.NotYet(0)  # It was deleted just now, so the message must be prepared again.
    readings = interpretations.readings_of(recording)
    was_final = any(each["status"] == interpretation.CONFIRMED for each in readings[1:2])
    is_amended = bool(recording.over_read and (recording.over_read["amends"] or was_final))
    return Result(
        Subject(recording.site_id, recording.patient_id, recording.pk),
        _filing_of(recording),
        Identity.of(_chart_of(recording)),
        reading=readings[0] if readings else None,
        is_confirmed=recording.reading_status == interpretation.CONFIRMED,
        is_corrected=is_amended or message.payload.get("kind") not in _NO_CORRECTIONS,
        warnings=list(filter(None, [cautions.identity_warning(recording)])),
        pdf=_pdf_of(recording) if message.peer.gets_pdf else b"",
    )


@contextmanager
def disclosing(message: Outgoing, content: Result | Withdrawal) -> Iterator[None]:
    """Audit and note a message before it is sent, because it may arrive and go unacknowledged."""
    sent = SentResult.objects.filter(peer=message.peer, recording=message.recording_id)
    detail: dict[str, Any] = {"peer": message.peer.name, "kind": message.payload.get("kind")}
    earlier = None
    with transaction.atomic():
        if isinstance(content, Result):
            earlier = sent.values_list("filing", flat=True).first()
            if earlier and earlier["number"] != content.filing.number:
                raise outbox.NotYet(0)  # It was moved just now.
            sent.update(filing=asdict(content.filing))
            detail["with_pdf"] = bool(content.pdf)
        else:
            detail["is_withdrawal"] = True
        audit_log.record_about(None, audit_log.Action.SEND_RESULT, [content.subject], **detail)
    try:
        yield
    except RefusedError:
        if earlier is not None:
            sent.update(filing=earlier)
        raise


def _recording_of(message: Outgoing) -> Recording | None:
    rows = Recording.objects.filter(site=message.peer.site_id, outgoing=message)
    return rows.select_related("site", "patient", "order", "blob", "lossless_copy").first()


def _chart_of(recording: Recording) -> Patient:
    assert recording.patient, "nothing is announced of a held recording"
    return recording.patient


def _filing_of(recording: Recording) -> Filing:
    chart, start = _chart_of(recording), clock.zoned_start(recording)
    names = (each for each in recording.site.issuers if ":" not in each)  # not FHIR's addresses
    issuer = chart.issuer or next(names, "")
    filing = Filing(str(recording.pk), chart.number, issuer, start.isoformat() if start else "")
    if ordered := recording.ordered:  # It is left even if the chart's entry was lost.
        numbers = {key: [n] for key in ("placer", "filler") if (n := ordered[f"{key}_number"])}
        references = numbers | (recording.order.references if recording.order else {})
        return replace(filing, accession=ordered["accession"], references=references)
    if cautions.was_taken_as_another(recording):
        return filing
    stated = interpretation.identifiers_in(recording.findings)
    return replace(filing, accession=stated.get("accession", ""))


def _pdf_of(recording: Recording) -> bytes:
    """Print the beginning of a recording, or give a document's own PDF. There may be none."""
    if not recording.channels:
        if recording.documents and recording.documents[0]["n_bytes"] <= MAX_DOCUMENT_BYTES:
            found = kept_files.document_of(recording, 0)
            return b"".join(found.file.pieces) if found.is_pdf else b""
        return b""
    length_s = MAX_PRINTED_S if recording.duration_s > MAX_PRINTED_S else None
    with suppress(SelectionError), scratch_folder() as folder:
        segment = reads.select(recording, reads.Selection(length_s=length_s, derived=True))
        Printout(Paper(), segment.quality).write(segment.source, folder / "ecg.pdf")
        return (folder / "ecg.pdf").read_bytes()
    return b""
