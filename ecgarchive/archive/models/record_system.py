"""Define the tables of what the record system has said, and of what it has been told."""

from django.db import models
from django.utils import timezone

from ecgarchive.archive.models.exchange import Peer
from ecgarchive.archive.models.patients import Patient
from ecgarchive.archive.models.recordings import Recording
from ecgarchive.archive.models.sites import Site


class ReceivedMessage(models.Model):
    """The hash of a message that was applied; see `archive.exchange.inbox`."""

    sha256 = models.CharField(max_length=64, primary_key=True)
    at = models.DateTimeField(default=timezone.now, db_index=True)

    def __str__(self) -> str:
        return f"received message {self.pk}"


class FormerNumber(models.Model):
    """A record number that the record system took from a chart, for the messages that come late."""

    patient = models.ForeignKey(Patient, models.CASCADE, related_name="+")
    number = models.CharField(max_length=Patient.MAX_NUMBER)
    until = models.DateTimeField()

    class Meta:
        indexes = [models.Index(fields=["number"], name="former_by_number")]

    def __str__(self) -> str:
        return f"former number {self.pk}"


class BedEvent(models.Model):
    """A patient came to a bed, or left it. Stays follow from these; see `archive.patients.beds`.

    `patient` is the chart whose number was given, even if it is merged, so a merge changes no row.
    """

    MAX_TEXT = 100

    class Kind(models.TextChoices):
        ADMISSION = "admission"
        TRANSFER = "transfer"
        DISCHARGE = "discharge"

    site = models.ForeignKey(Site, models.PROTECT, related_name="+", db_index=False)
    patient = models.ForeignKey(Patient, models.CASCADE, related_name="bed_events")
    visit = models.CharField(max_length=MAX_TEXT, blank=True)
    kind = models.CharField(max_length=16, choices=Kind)
    unit = models.CharField(max_length=MAX_TEXT, blank=True)
    room = models.CharField(max_length=MAX_TEXT, blank=True)
    bed = models.CharField(max_length=MAX_TEXT, blank=True)
    at = models.DateTimeField()

    class Meta:
        indexes = [models.Index(fields=["site", "unit", "room", "bed", "at"], name="bed_by_time")]

    def __str__(self) -> str:
        return f"bed event {self.pk}"


class SentResult(models.Model):
    """Where a peer has filed a recording's result; see `archive.retrieval.results`."""

    peer = models.ForeignKey(Peer, models.CASCADE, related_name="+")
    recording = models.ForeignKey(Recording, models.CASCADE, related_name="+", db_index=False)
    filing = models.JSONField(default=dict)  # empty if the peer has no result, or it was withdrawn

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["recording", "peer"], name="one_sent_result")
        ]

    def __str__(self) -> str:
        return f"sent result {self.pk}"
