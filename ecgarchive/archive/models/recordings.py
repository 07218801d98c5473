"""Define the tables of recordings and of their uploaded files."""

import uuid
from typing import Any, Self

from django.db import models
from django.db.models.functions import Coalesce
from django.utils import timezone

from ecgarchive.archive.db import read_tracker
from ecgarchive.archive.models.ledger import InLedger, TrackedRows, ledger_indexes
from ecgarchive.archive.models.patients import Patient
from ecgarchive.archive.models.sites import Site
from ecgarchive.archive.models.storage import Blob, Mirrored
from ecgarchive.archive.models.users import User


class Status(models.TextChoices):
    LIVE = "live"
    QUEUED = "queued"
    COMPRESSING = "compressing"
    STORED = "stored"
    HELD = "held"
    FAILED = "failed"


TAKEN_AT = Coalesce("recorded_at", "uploaded_at")
"""The time by which lists are sorted. An undated recording goes by its upload."""

AWAITS_READING = (
    models.Q(deleted_at=None, is_duplicate=False)
    & ~models.Q(status="held")
    & ~models.Q(reading_status="confirmed")
    & ~models.Q(format="document")
    & ~models.Q(format="stream")
)
"""Matches the recordings on the worklist. A query must have all of it to use their indexes."""

DICOM_IS_OUTDATED = ~models.Q(dicom_revision=models.F("revision"))


class Scan(models.IntegerChoices):
    """How far the search for a long recording's events is. Of those due, the highest goes first."""

    DONE = 0
    FAILED = 1
    WAITING = 2
    WANTED = 3  # by a physician who has opened it
    RUNNING = 4


SCANNED_ABOVE_S = 180
"""The events of a shorter recording are found whenever they are asked for, and never stored."""

TO_SCAN = models.Q(scan__gte=Scan.WAITING.value, duration_s__gt=SCANNED_ABOVE_S)


class Recording(InLedger):
    """An accepted upload. Its samples, annotations and quality report are in `blob`.

    A held recording has no patient, no job and no blob, only its uploaded files. A streamed one
    has no files: until it has a blob, its samples belong to its `StreamDay`.
    """

    MAX_INDEXED = 200
    UNTRACKED = frozenset(
        {"status", "error", "doubt", "is_reviewed", "is_duplicate", "recorded_at", "import_run"}
        | {"order", "has_supplement"}
        | {"accession", "location", "is_critical", "is_indexed", "dicom_revision"}
        | {"scan", "analysis_bytes", "has_decisions"}
    )

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    site = models.ForeignKey(Site, models.PROTECT, related_name="recordings", db_index=False)
    patient = models.ForeignKey(
        Patient, models.PROTECT, null=True, related_name="recordings", db_index=False
    )
    sent_for = models.CharField(max_length=Patient.MAX_NUMBER)  # the record number of the upload
    stated_patient = models.JSONField(default=dict)  # the file's `identity.Identity`
    # The chart that it was in before any merge, and returns to if the merge is undone.
    home = models.ForeignKey(Patient, models.PROTECT, null=True, related_name="+", db_index=False)
    is_confirmed = models.BooleanField(default=False)  # an admin has said that it is this patient's
    is_duplicate = models.BooleanField(default=False)  # its chart lists another of the same files
    # Why it would be held today, though it is filed; see `archive.patients.review`.
    doubt = models.TextField(blank=True)
    is_reviewed = models.BooleanField(default=False)  # `doubt` and `recorded_at` are up to date
    import_run = models.ForeignKey(
        "ImportRun", models.PROTECT, null=True, related_name="recordings", db_index=False
    )
    # The order that it answers; see `archive.patients.orders`. `ordered` keeps that order's
    # numbers, study UID and location, by which a rebuild finds it again.
    order = models.ForeignKey(
        "Order", models.SET_NULL, null=True, related_name="recordings", db_index=False
    )
    ordered = models.JSONField(null=True)
    # Null for an import. Others who sent the same files may follow their status too.
    uploader = models.ForeignKey(User, models.PROTECT, null=True, related_name="uploads")
    resenders = models.ManyToManyField(User, related_name="resent")
    fingerprint = models.CharField(max_length=64)  # of the files and of all that was asked for
    status = models.CharField(max_length=16, choices=Status, default=Status.QUEUED)
    error = models.TextField(blank=True)
    uploaded_at = models.DateTimeField(default=timezone.now, db_index=True)
    stored_at = models.DateTimeField(null=True)

    hints = models.JSONField(default=dict)  # format, rate and unit, or a stream's metadata
    codec = models.CharField(max_length=40)
    target = models.TextField(blank=True)
    options = models.JSONField(default=dict)
    block_samples = models.BigIntegerField(null=True)  # as asked; null leaves it to the codec
    lossless = models.BooleanField()

    format = models.CharField(max_length=40)
    channels = models.JSONField()
    duration_s = models.FloatField()
    start_time = models.CharField(max_length=40, blank=True)  # ISO 8601; a zone only if known
    recorded_at = models.DateTimeField(null=True, db_index=True)  # the same, as an instant
    warnings = models.JSONField(default=list)
    findings = models.JSONField(default=dict)  # see `archive.retrieval.interpretations`
    # Of the leading reading: "unconfirmed", "confirmed" or "unknown". Empty if there is no reading.
    reading_status = models.CharField(max_length=16, blank=True, default="")
    # The number of the physicians' latest `Reading`, and the latest confirmed one, which leads.
    reading_version = models.IntegerField(default=0)
    over_read = models.JSONField(null=True)  # see `archive.reading.over_reads`
    # From the file, or else from the order; see `archive.patients.search_columns`.
    accession = models.CharField(max_length=MAX_INDEXED, blank=True, default="")
    location = models.CharField(max_length=MAX_INDEXED, blank=True, default="")
    is_critical = models.BooleanField(default=False)  # the cart said so
    is_indexed = models.BooleanField(default=False)  # these three have been filled
    fhir_index = models.JSONField(default=dict)  # see `archive.retrieval.fhir_index`
    documents = models.JSONField(default=list)  # see `archive.ingest.contents`
    # A DICOM file's SOP Instance UID, and a hash of its content; see `archive.ingest.instances`.
    sop_uid = models.CharField(max_length=64, blank=True, default="")
    instance_digest = models.CharField(max_length=64, blank=True, default="")
    dicom_revision = models.BigIntegerField(null=True)  # that `archive.dicom.index` has seen
    # Its blob may say less than today's readers find in the files; see `archive.ingest.rereading`.
    needs_supplement = models.BooleanField(default=True)
    has_supplement = models.BooleanField(default=False)
    # See `archive.ingest.analysing`. The bytes are those of its LateAnalysis, if it has one.
    scan = models.SmallIntegerField(default=Scan.WAITING.value)
    analysis_bytes = models.IntegerField(default=0)
    has_decisions = models.BooleanField(default=False)  # It may have dismissals or kept strips.

    original_bytes = models.BigIntegerField()
    blob = models.OneToOneField(Blob, models.PROTECT, null=True, related_name="recording")
    model_bytes = models.BigIntegerField(default=0)  # of the patient models first stored for it
    lossless_copy = models.OneToOneField(Blob, models.PROTECT, null=True, related_name="copy_of")
    lossless_copy_until = models.DateTimeField(null=True, db_index=True)
    aged_at = models.DateTimeField(null=True)  # when a lossy blob replaced its lossless one
    resent_at = models.DateTimeField(null=True)  # when its files were sent again to undo that

    legal_hold = models.BooleanField(default=False)
    deleted_at = models.DateTimeField(null=True)
    erase_at = models.DateTimeField(null=True, db_index=True)  # until then, deletion can be undone

    objects = TrackedRows["Recording"].as_manager()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["fingerprint", "site", "sent_for"],
                condition=models.Q(deleted_at=None),
                name="one_recording",
            ),
            models.CheckConstraint(
                condition=models.Q(status="held", patient=None)
                | (~models.Q(status="held") & models.Q(patient__isnull=False)),
                name="only_held_has_no_patient",
            ),
            models.CheckConstraint(
                condition=~models.Q(status="stored", blob=None), name="stored_has_a_blob"
            ),
        ]
        indexes = [
            models.Index(fields=["status", "uploaded_at"], name="recording_status"),
            models.Index(fields=["site", "uploaded_at"], name="recording_by_site"),
            models.Index(fields=["patient", "uploaded_at"], name="recording_by_patient"),
            models.Index(fields=["id"], condition=models.Q(is_duplicate=True), name="duplicates"),
            models.Index(fields=["id"], condition=models.Q(is_reviewed=False), name="unreviewed"),
            models.Index(fields=["site"], condition=~models.Q(doubt=""), name="in_doubt"),
            models.Index(fields=["sop_uid"], name="recording_by_sop_uid"),
            models.Index(
                fields=["id"],
                condition=models.Q(needs_supplement=True, has_supplement=False),
                name="to_reread",
            ),
            models.Index(fields=["order"], condition=models.Q(order__isnull=False), name="ordered"),
            models.Index(fields=["home"], condition=models.Q(home__isnull=False), name="merged_in"),
            models.Index(
                fields=["import_run"], condition=models.Q(import_run__isnull=False), name="imported"
            ),
            models.Index(fields=["site"], condition=models.Q(legal_hold=True), name="on_hold"),
            models.Index(
                fields=["site", "uploaded_at"],
                condition=models.Q(status="stored", lossless=True),
                name="to_age",
            ),
            models.Index(fields=["accession"], name="recording_by_accession"),
            models.Index(fields=["site"], condition=models.Q(is_indexed=False), name="unindexed"),
            models.Index(
                *(models.F("is_critical").desc(), TAKEN_AT.desc(), "id", "site"),
                *("recorded_at", "uploaded_at"),  # so that a period is counted from the index alone
                condition=AWAITS_READING,
                name="worklist",
            ),
            models.Index(
                *("site", "location", models.F("is_critical").desc(), TAKEN_AT.desc()),
                *("recorded_at", "uploaded_at"),
                condition=AWAITS_READING,
                name="worklist_by_location",
            ),
            models.Index(fields=["site", "revision"], condition=DICOM_IS_OUTDATED, name="to_offer"),
            models.Index(fields=["scan"], condition=TO_SCAN, name="to_scan"),
            *ledger_indexes("recording"),
        ]

    def __str__(self) -> str:
        return f"recording {self.pk}"

    @classmethod
    def from_db(cls, *args: Any, **options: Any) -> Self:
        row = super().from_db(*args, **options)
        if vars(row).keys() >= {"site_id", "patient_id"}:
            read_tracker.current().loaded.add(
                read_tracker.Subject(row.site_id, row.patient_id, row.pk)
            )
        return row

    @property
    def senders(self) -> list[User]:
        return [*filter(None, [self.uploader]), *self.resenders.all()]

    @property
    def stored_bytes(self) -> int | None:
        """The bytes that this recording added, so that recordings sum to the archive's size."""
        if self.blob is None:
            return None
        copy_bytes = self.lossless_copy.n_bytes if self.lossless_copy else 0
        beside = self.model_bytes + copy_bytes + self.entry_bytes + self.analysis_bytes
        return self.blob.n_bytes + beside

    @property
    def exact_blob(self) -> Blob | None:
        """The blob that gives the uploaded files back, if there is one."""
        if self.lossless:
            return self.blob
        until = self.lossless_copy_until
        return self.lossless_copy if until and (self.legal_hold or until > timezone.now()) else None


class Supplement(models.Model):
    """What an earlier release's blob does not say of its files. It can be made again from it."""

    blob = models.OneToOneField(Blob, models.CASCADE, primary_key=True, related_name="+")
    content = models.BinaryField()  # see `formats.rebuilding.supplements`

    def __str__(self) -> str:
        return f"supplement of blob {self.pk}"


class UploadedFile(Mirrored):
    """One file of an upload. While `kept`, its bytes are in the blob store under `key`."""

    recording = models.ForeignKey(Recording, models.CASCADE, related_name="files")
    name = models.CharField(max_length=255)
    n_bytes = models.BigIntegerField()
    sha256 = models.CharField(max_length=64)
    key = models.CharField(max_length=200)
    kept = models.BooleanField(default=True)
    checked_at = models.DateTimeField(default=timezone.now)
    fault = models.TextField(blank=True)  # as for a Blob

    class Meta:
        ordering = ["id"]
        indexes = [
            models.Index(fields=["recording"], condition=models.Q(kept=True), name="kept_uploads")
        ]

    def __str__(self) -> str:
        return self.key
