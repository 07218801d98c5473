"""Announce what has happened to a recording: in the change feed, and to peers that get results."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from uuid import UUID

from django.db.models import Exists, OuterRef

from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.models import (
    Change,
    ImportedRecording,
    Outgoing,
    Peer,
    Recording,
    StreamDay,
)
from ecgarchive.formats.interpretation import CONFIRMED

Kind = Change.Kind

JOINED = "joined"
"""The `kind` of a result that is sent because the recording's order has come after it."""

WITHDRAW = "withdraw"
"""The key of a result's payload that makes it a withdrawal; see `archive.retrieval.results`."""

_RECEIVERS = Peer.objects.filter(gets_results=True)
_ANNOUNCED = ("site", "patient", "import_run", "format", "reading_status")
_STORED = CachedQuery(
    lambda: Recording.objects.only(*_ANNOUNCED).annotate(
        is_awaited=Exists(_RECEIVERS.filter(site=OuterRef("site")))
        & ~Exists(ImportedRecording.objects.filter(recording=OuterRef("pk")))
    )
)


def announce_stored(recording_id: UUID) -> None:
    """Announce a recording in the transaction that has stored it, in whatever chart it is now.

    Storing what `ecgarchive import` brought sends no result, since those ECGs are old. One that
    a later import has refiled belongs to no run, but is still noted as imported.
    """
    recording: Any = _STORED.find(recording_id)
    _entry(recording, Kind.STORED).save(force_insert=True)
    if recording.is_awaited and not recording.import_run_id:
        send_results([recording], {"kind": Kind.STORED.value})


def announce(recording: Recording, kind: Kind | str, former_number: str = "") -> None:
    """Announce a later change. Call this in its transaction, after the recording's row was written.

    Each peer of the site that gets results is sent a message of the kind "result". Its payload has
    `kind`, and if the recording has moved or its chart was renumbered, `former_number`.

    Nothing is announced of a recording until it is stored, nor of a deleted one except its
    deletion.
    """
    announce_each([recording], kind, former_number)


def announce_each(
    recordings: Iterable[Recording], kind: Kind | str, former_number: str = ""
) -> None:
    """Announce the same change of several recordings of one site."""
    kind = Kind(kind)
    known = [
        each
        for each in recordings
        if each.blob_id and (kind == Kind.DELETED or not each.deleted_at)
    ]
    if known:
        Change.objects.bulk_create(_entry(each, kind) for each in known)
        former = {"former_number": former_number} if former_number else {}
        send_results(known, {"kind": kind.value} | former)


def _entry(recording: Recording, kind: Kind) -> Change:
    assert recording.patient_id, "a stored recording has a chart"
    return Change(
        site_id=recording.site_id,
        kind=kind,
        recording_id=recording.pk,
        patient_id=recording.patient_id,
    )


def send_results(recordings: Sequence[Recording], payload: Mapping[str, str]) -> None:
    """Add results for one site's recordings to the outbox, and so to their ledger entries."""
    if not (recordings := list(filter(_has_result, recordings))):
        return
    if peer_ids := list(_RECEIVERS.filter(site=recordings[0].site_id).values_list("pk", flat=True)):
        Recording.objects.filter(pk__in=[each.pk for each in recordings]).touch()
        Outgoing.objects.bulk_create(
            Outgoing(peer_id=peer_id, kind=Outgoing.RESULT, recording=each, payload=payload)
            for peer_id in peer_ids
            for each in recordings
        )


def _has_result(recording: Recording) -> bool:
    """Nobody has ordered a stream or is due to read it, so it is no preliminary ECG result."""
    return recording.format != StreamDay.FORMAT or recording.reading_status == CONFIRMED
