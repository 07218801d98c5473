"""Define the tables of jobs and of leases."""

from django.db import models
from django.utils import timezone

from ecgarchive.archive.models.recordings import Recording


class Job(models.Model):
    """Work to do on a recording. This row is the queue; see `archive.jobs.job_queue`."""

    class Kind(models.TextChoices):
        COMPRESS = "compress"
        AGE = "age"
        RESTORE = "restore"  # an aged recording, from files that were sent again

    class State(models.TextChoices):
        WAITING = "waiting"
        RUNNING = "running"
        DONE = "done"
        FAILED = "failed"

    UNFINISHED = (State.WAITING, State.RUNNING)

    recording = models.ForeignKey(Recording, models.CASCADE, related_name="jobs")
    kind = models.CharField(max_length=16, choices=Kind, default=Kind.COMPRESS)
    state = models.CharField(max_length=16, choices=State, default=State.WAITING)
    attempts = models.PositiveIntegerField(default=0)
    error = models.TextField(blank=True)  # why the last attempt ended
    claim = models.UUIDField(null=True)  # new for each attempt; only its holder may write
    due_at = models.DateTimeField()  # waiting: when to notify again; running: the lease's end
    created_at = models.DateTimeField(default=timezone.now)

    class Meta:
        indexes = [models.Index(fields=["state", "due_at"], name="job_due")]

    def __str__(self) -> str:
        return f"job {self.pk}"


class Lease(models.Model):
    """A periodic task or a backup, which one process holds; see `archive.jobs.leases`.

    A row with no holder also marks an unfinished restore, or a paused outbox.
    """

    name = models.CharField(max_length=64, primary_key=True)
    holder = models.UUIDField(null=True)
    until = models.DateTimeField()
    position = models.BigIntegerField(default=0)  # where the next holder continues

    def __str__(self) -> str:
        return self.name
