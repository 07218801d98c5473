"""Define the tables that describe the objects in the blob store."""

from django.db import models
from django.utils import timezone


class Mirrored(models.Model):
    """What is known of an object's copy in the mirror; see `archive.integrity.copies`."""

    mirror_checked_at = models.DateTimeField(null=True)  # null until it has been copied
    # What that check found; empty if the copy is intact.
    mirror_fault = models.TextField(blank=True, default="", db_default="")
    repaired_at = models.DateTimeField(null=True)  # when either copy was last repaired

    class Meta:
        abstract = True


class Blob(Mirrored):
    """An object in the blob store. It never changes."""

    key = models.CharField(max_length=200, unique=True)
    n_bytes = models.BigIntegerField()
    sha256 = models.CharField(max_length=64)
    checked_at = models.DateTimeField(default=timezone.now, db_index=True)
    fault = models.TextField(blank=True)  # what that check found; empty if it is intact
    backed_up_at = models.DateTimeField(null=True)  # when a backup last took an intact copy

    class Meta:
        indexes = [
            models.Index(fields=["checked_at"], condition=~models.Q(fault=""), name="faulty_blobs"),
            models.Index(fields=["mirror_checked_at", "id"], name="blobs_by_mirror_check"),
            models.Index(
                fields=["mirror_checked_at"],
                condition=~models.Q(mirror_fault=""),
                name="faulty_mirrored_blobs",
            ),
            models.Index(
                fields=["repaired_at"],
                condition=models.Q(repaired_at__isnull=False),
                name="repaired_blobs",
            ),
        ]

    def __str__(self) -> str:
        return self.key


class StoreMark(models.Model):
    """The key of the marker that ties the store to this database, in a single row.

    See `archive.storage.store_marker`.
    """

    key = models.CharField(max_length=200)
    mirror_key = models.CharField(max_length=200, blank=True, db_default="")
    mirror_place = models.JSONField(null=True)  # where the mirror was when it got its marker
    mirror_trouble = models.TextField(blank=True, db_default="")  # why it cannot be used now

    def __str__(self) -> str:
        return self.key


class MirrorRemoval(models.Model):
    """An object that was removed from the main store, and is still to go from the mirror."""

    key = models.TextField()

    def __str__(self) -> str:
        return self.key


class Discard(models.Model):
    """An object whose rows are gone, and which is still to be removed from the store."""

    key = models.CharField(max_length=200)
    # Set for a patient model, because that patient's running jobs may still read it.
    patient_id = models.UUIDField(null=True)

    def __str__(self) -> str:
        return self.key


class Orphan(models.Model):
    """An object that no row referred to at the last scan; see `archive.integrity.orphans`."""

    key = models.TextField(unique=True)
    n_bytes = models.BigIntegerField()

    def __str__(self) -> str:
        return self.key
