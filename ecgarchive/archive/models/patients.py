"""Define the table of charts. A chart is one patient's entry at one site."""

import uuid
from typing import Any, Self

from django.db import models
from django.utils import timezone

from ecgarchive.archive.db import read_tracker
from ecgarchive.archive.db.text import folded, name_key, number_key
from ecgarchive.archive.models.ledger import InLedger, TrackedRows, ledger_indexes
from ecgarchive.archive.models.sites import Site


class Sex(models.TextChoices):
    FEMALE = "female"
    MALE = "male"
    OTHER = "other"


class Patient(InLedger):
    """A chart, identified by a record number at a site. Two sites may use the same number.

    A merged patient keeps its row, so that its number and id lead to the chart that it joined.
    """

    MAX_NUMBER, MAX_NAME = 100, 200
    UNTRACKED = frozenset({"search_text", "number_key", "name_key"})

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    site = models.ForeignKey(Site, models.PROTECT, related_name="patients")
    number = models.CharField(max_length=MAX_NUMBER)
    name = models.CharField(max_length=MAX_NAME, blank=True)
    birth_date = models.DateField(null=True, blank=True)
    sex = models.CharField(max_length=8, choices=Sex, blank=True)
    search_text = models.TextField(editable=False)  # number and name, folded; `save` keeps it
    created_at = models.DateTimeField(default=timezone.now)

    # What the record system has stated or cleared; see `archive.patients.registration`.
    registered_details = models.JSONField(default=list)  # of "name", "birth_date" and "sex"
    registered_at = models.DateTimeField(null=True)  # the time of its latest update
    issuer = models.CharField(max_length=MAX_NAME, blank=True, default="")  # of the number

    # For finding likely duplicates. `save` keeps the keys, which are empty until it first runs.
    number_key = models.TextField(editable=False, default="")
    name_key = models.TextField(editable=False, default="")
    distinct_from = models.JSONField(default=list)  # ids of charts that an admin says are others'

    # `merged_into` is the chart that remains today. The rest is what undoing the merge needs.
    merged_into = models.ForeignKey("self", models.PROTECT, null=True, related_name="merged")
    merged_via = models.ForeignKey("self", models.PROTECT, null=True, related_name="+")
    merged_at = models.DateTimeField(null=True)
    number_at_merge = models.CharField(max_length=MAX_NUMBER, blank=True)
    filled_by_merge = models.JSONField(default=list)  # which details it gave to `merged_via`

    objects = TrackedRows["Patient"].as_manager()

    class Meta:
        indexes = [
            models.Index(fields=["number_key", "site"], name="patient_by_number_key"),
            models.Index(
                fields=["birth_date", "name_key", "site"],
                condition=models.Q(birth_date__isnull=False),
                name="patient_by_birth",
            ),
            models.Index(
                fields=["site"], condition=~models.Q(distinct_from=[]), name="marked_distinct"
            ),
            *ledger_indexes("patient"),
        ]
        constraints = [models.UniqueConstraint(fields=["number", "site"], name="one_patient")]

    def __str__(self) -> str:
        return f"patient {self.pk}"

    def save(self, *args: Any, **options: Any) -> None:
        self.search_text = folded(f"{self.number} {self.name}")
        self.number_key, self.name_key = number_key(self.number), name_key(self.name)
        super().save(*args, **options)

    @classmethod
    def from_db(cls, *args: Any, **options: Any) -> Self:
        row = super().from_db(*args, **options)
        if "site_id" in vars(row):
            read_tracker.current().loaded.add(read_tracker.Subject(row.site_id, row.pk))
        return row
