"""Rebuild the recordings, with their files, blobs, patient models, jobs and erasures."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import Max
from django.utils import timezone

from ecgarchive.archive.ledger import entries, keys, writing
from ecgarchive.archive.models import (
    Blob,
    Discard,
    Job,
    LateAnalysis,
    ModelUse,
    Outgoing,
    Patient,
    PatientModel,
    Peer,
    Protocol,
    Reading,
    Recording,
    SentResult,
    Status,
    UploadedFile,
    User,
)
from ecgarchive.archive.models.ledger import BACKLOG, OUTDATED
from ecgarchive.archive.patients import clock, orders, search_columns
from ecgarchive.archive.rebuild import charts, streams
from ecgarchive.archive.rebuild.reading import Found, Ledger
from ecgarchive.archive.retention import deletion, discards

_NEVER_CHECKED = datetime(1970, 1, 1, tzinfo=UTC)  # so that the scheduled check begins with them


@dataclass
class Counts:
    n_added: int = 0
    n_updated: int = 0
    n_erased: int = 0


class Recordings:
    """Nothing here may give a row a new revision until every entry has been applied."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self.counts = ledger, Counts()
        self._uploads = {found.key for store in ledger.stores for found in store.list("uploads/")}
        self._erased: list[UUID] = []
        self._clashing: list[Found] = []

    def rebuild(self) -> None:
        for shard in self._ledger.shards(keys.RECORDINGS):
            rows = Recording.objects.in_bulk([UUID(id) for id in shard])
            with transaction.atomic():
                for id, candidates in shard.items():
                    if candidates[0].revision == keys.ERASED:
                        self._erased.append(UUID(id))
                    elif found := self._ledger.read_if_newer(candidates, rows.get(UUID(id))):
                        with found.applying():
                            self._apply(found, may_wait=True)
        for recording_id in self._erased:  # Their files may have been sent again since.
            row = Recording.objects.filter(pk=recording_id, deleted_at=None)
            row.update_untracked(deleted_at=timezone.now())
        for found in self._clashing:
            with transaction.atomic(), found.applying():
                self._apply(found, may_wait=False)
        self._follow_merges()
        orders.follow_rebuilt_charts()
        for recording_id in self._erased:
            self._erase(recording_id)
        streams.adopt_parts(self._ledger.stores)
        _discard_unused_models()
        _keep_what_is_needed()

    def _apply(self, found: Found, may_wait: bool) -> None:
        entry = found.entry
        site = charts.find_site(self._ledger, entry["site"])
        new = Recording(site=site, **entries.values_for(Recording, entry), **found.columns)
        if _clashes(new):
            if may_wait:  # The other may turn out to be deleted.
                self._clashing.append(found)
                return
            new.fingerprint = hashlib.sha256(f"{new.fingerprint}{new.pk}".encode()).hexdigest()
        if new.patient_id:
            new.patient = charts.find_chart(
                self._ledger, site, new.patient_id, entry["chart_number"]
            )
        if new.home_id and not Patient.objects.filter(pk=new.home_id).exists():
            new.home = None
        old = Recording.objects.select_related("blob", "lossless_copy").filter(pk=new.pk).first()
        new.uploader = User.objects.filter(username=entry["uploader"] or "", sites=site).first()
        new.import_run_id = old.import_run_id if old else None
        new.blob, new.lossless_copy = _blob(entry["blob"]), _blob(entry["lossless_copy"])
        new.status = Status.STORED if new.blob else Status.QUEUED if new.patient else Status.HELD
        streams.resume(new, old)
        if new.status == Status.QUEUED and new.deleted_at:  # It had failed, and was given up.
            new.status = Status.FAILED
        new.error = new.error if new.status in (Status.HELD, Status.FAILED) else ""
        new.recorded_at = clock.recorded_at(new)
        vars(new).update(search_columns.of(orders.with_order(new, new.findings)))
        new.has_decisions = any(map(entry.get, entries.DECISIONS))
        if old and old.revision == OUTDATED and old.legal_hold and not new.legal_hold:
            new.legal_hold, new.revision, new.pending = True, new.revision + 1, BACKLOG
        new.overwrite()
        self._set_files(new, entry["files"])
        _set_models(new, entry["models"])
        _set_readings(new, entry.get("readings", []))
        _set_decisions(new, entry)
        _set_jobs(new)
        if old or "unsent" in entry:
            _set_results(new, entry)
        streams.set_day(new)
        LateAnalysis.objects.filter(recording=new).delete()  # It is made and counted again.
        for blob in {old.blob, old.lossless_copy} - {new.blob, new.lossless_copy} if old else ():
            if blob:
                discards.discard(blob)
        self.counts.n_added += old is None
        self.counts.n_updated += old is not None

    def _set_files(self, recording: Recording, files: list[entries.Entry]) -> None:
        recording.files.all().delete()
        UploadedFile.objects.bulk_create(
            UploadedFile(
                recording=recording,
                kept=recording.blob is None or file["key"] in self._uploads,
                checked_at=_NEVER_CHECKED,
                **file,
            )
            for file in files
        )

    def _follow_merges(self) -> None:
        """Finish any merge whose chart has a new entry, but not all of whose recordings have."""
        behind = Recording.objects.filter(patient__merged_into__isnull=False)
        for pk, merged, remaining in list(
            behind.values_list("pk", "patient", "patient__merged_into")
        ):
            Recording.objects.filter(pk=pk, home=None).update(home=merged)
            Recording.objects.filter(pk=pk).update(patient=remaining)

    @transaction.atomic
    def _erase(self, recording_id: UUID) -> None:
        if recording := Recording.objects.filter(pk=recording_id).first():
            # The chart's entry has what this erasure left of it, and all that has come since.
            deletion.remove(recording, keeps_chart=True)
            self.counts.n_erased += 1
        else:
            writing.note_erasure(recording_id)


def _clashes(recording: Recording) -> bool:
    same = Recording.objects.filter(
        site=recording.site, fingerprint=recording.fingerprint, sent_for=recording.sent_for
    )
    return (
        not recording.deleted_at and same.filter(deleted_at=None).exclude(pk=recording.pk).exists()
    )


def _blob(stated: dict[str, Any] | None) -> Blob | None:
    if stated is None:
        return None
    return Blob.objects.get_or_create(
        key=stated["key"], defaults=stated | {"checked_at": _NEVER_CHECKED}
    )[0]


def _set_models(recording: Recording, stated: list[entries.Entry]) -> None:
    """Link a recording to its models. The one that a model was trained on says what it is now.

    Until that recording's entry is read, or if it was erased, the model counts as retired.
    """
    ModelUse.objects.filter(recording=recording).delete()
    for each in stated:
        model = PatientModel(blob=_blob(each["blob"]), **entries.values_for(PatientModel, each))
        is_own = model.trained_on_id == recording.pk
        if is_own or not PatientModel.objects.filter(pk=model.pk).exists():
            assert recording.patient
            model.patient, model.trained_on = recording.patient, recording
            model.retired = model.retired or not is_own
            others = PatientModel.objects.filter(patient=model.patient, slot=model.slot)
            if others.filter(version=model.version).exclude(pk=model.pk).exists():
                model.version = others.aggregate(last=Max("version"))["last"] + 1
            model._state.adding = False  # It may replace an older state of itself.
            model.save()
        ModelUse.objects.create(recording=recording, model=model)


def _set_readings(recording: Recording, stated: list[entries.Entry]) -> None:
    recording.readings.all().delete()
    Reading.objects.bulk_create(
        Reading(recording=recording, **entries.values_for(Reading, each)) for each in stated
    )


def _set_decisions(recording: Recording, entry: entries.Entry) -> None:
    for name, table in entries.DECISIONS.items():
        table.objects.filter(recording=recording).delete()
        stated = entry.get(name, [])
        table.objects.bulk_create(table(**entries.values_for(table, each)) for each in stated)


def _set_results(recording: Recording, entry: entries.Entry) -> None:
    """A peer that has been removed since gets nothing."""
    recording.outgoing.filter(kind=Outgoing.RESULT, sent_at=None).delete()
    SentResult.objects.filter(recording=recording).delete()
    for peer in Peer.objects.filter(site=recording.site, protocol=Protocol.HL7, gets_results=True):
        if (filing := entry.get("filings", {}).get(peer.name)) is not None:
            SentResult.objects.create(peer=peer, recording=recording, filing=filing)
        for name, payload in entry.get("unsent", []):
            if name == peer.name:
                recording.outgoing.create(peer=peer, kind=Outgoing.RESULT, payload=payload)


def _set_jobs(recording: Recording) -> None:
    """Queue what is unfinished. A recording that had failed is tried again, unless deleted."""
    recording.jobs.all().delete()
    is_resent = recording.resent_at and not recording.files.filter(kept=False).exists()
    if recording.status == Status.QUEUED:
        Job.objects.create(recording=recording, due_at=timezone.now())
    elif recording.aged_at and is_resent:
        Job.objects.create(recording=recording, kind=Job.Kind.RESTORE, due_at=timezone.now())


@transaction.atomic
def _discard_unused_models() -> None:
    for model in list(PatientModel.objects.filter(recordings=None).select_related("blob")):
        model.delete()
        if not model.blob.patient_models.exists():
            discards.discard(model.blob)


def _keep_what_is_needed() -> None:
    """An older database may have given up objects that the store's entries still refer to."""
    for needed in (Blob.objects.all(), UploadedFile.objects.filter(kept=True)):
        Discard.objects.filter(key__in=needed.values("key")).delete()
