"""Define the tables of the audit log."""

from typing import Any, NoReturn

from django.db import models
from django.utils import timezone

from ecgarchive.archive.models.sites import Site
from ecgarchive.archive.models.users import User

_FREQUENT_ACTIONS = ("view", "upload", "read_segment", "read_summary")


class AuditEvent(models.Model):
    """Who did what to which recording, and when. It outlives what it points to."""

    class Action(models.TextChoices):
        UPLOAD = "upload"
        REPEAT_UPLOAD = "repeat_upload"
        CLOSE_STREAM = "close_stream"
        RETRY = "retry"
        READ_SEGMENT = "read_segment"
        READ_QUALITY = "read_quality"
        READ_SUMMARY = "read_summary"
        READ_EVENTS = "read_events"
        READ_HOLTER_REPORT = "read_holter_report"
        DISMISS_EVENT = "dismiss_event"
        UNDO_DISMISSAL = "undo_dismissal"
        KEEP_STRIP = "keep_strip"
        CHANGE_STRIP = "change_strip"
        REMOVE_STRIP = "remove_strip"
        READ_ORIGINAL = "read_original"
        EXPORT = "export"
        COMPARE = "compare"
        READ_FINDINGS = "read_findings"
        DRAFT_READING = "draft_reading"
        CONFIRM_READING = "confirm_reading"
        HOLD = "hold"
        RELEASE = "release"
        MOVE = "move"
        CORRECT_PATIENT = "correct_patient"
        MERGE_PATIENTS = "merge_patients"
        UNMERGE_PATIENTS = "unmerge_patients"
        MARK_DISTINCT = "mark_distinct"
        DOUBT_PATIENT = "doubt_patient"
        CONFIRM_PATIENT = "confirm_patient"
        CHANGE_POLICY = "change_policy"
        AGE = "age"
        RESTORE_LOSSLESS = "restore_lossless"
        REQUEST_APPROVAL = "request_approval"
        APPROVE = "approve"
        WITHDRAW_REQUEST = "withdraw_request"
        DROP_LOSSLESS_COPY = "drop_lossless_copy"
        PLACE_LEGAL_HOLD = "place_legal_hold"
        LIFT_LEGAL_HOLD = "lift_legal_hold"
        DELETE = "delete"
        UNDELETE = "undelete"
        ERASE = "erase"
        FORGET_PATIENT = "forget_patient"
        BACK_UP = "back_up"
        RESTORE = "restore"
        REBUILD = "rebuild"
        ADD_USER = "add_user"
        CHANGE_USER = "change_user"
        RESET_PASSWORD = "reset_password"
        ISSUE_TOKEN = "issue_token"
        REVOKE_TOKEN = "revoke_token"
        REVOKE_USER = "revoke_user"
        LINK_USER = "link_user"
        ORDER = "order"
        SEND_RESULT = "send_result"
        ADD_PEER = "add_peer"
        REMOVE_PEER = "remove_peer"
        RETRY_MESSAGE = "retry_message"
        DISCARD_MESSAGE = "discard_message"
        COMMIT_STORAGE = "commit_storage"
        LOGIN = "login"
        FAILED_LOGIN = "failed_login"
        VIEW = "view"
        READ_AUDIT = "read_audit"
        REFUSAL = "refusal"

    class Credential(models.TextChoices):
        TOKEN = "token"
        PASSWORD = "password"
        OIDC = "oidc"
        PEER = "peer"  # `issued_by` names it

    at = models.DateTimeField(default=timezone.now)
    user = models.ForeignKey(User, models.PROTECT, null=True, related_name="+")
    site = models.ForeignKey(Site, models.PROTECT, null=True, related_name="+", db_index=False)
    action = models.CharField(max_length=32, choices=Action)
    patient_id = models.UUIDField(null=True, db_index=True)
    recording_id = models.UUIDField(null=True, db_index=True)
    detail = models.JSONField(default=dict)

    # These are nullable so that SQLite can add them without rebuilding the table, which would drop
    # its triggers. The first four say where a request came from; see `read_tracker.Origin`.
    address = models.TextField(null=True)  # noqa: DJ001
    credential = models.TextField(null=True, choices=Credential)  # noqa: DJ001
    token_id = models.BigIntegerField(null=True)
    issued_by = models.TextField(null=True)  # noqa: DJ001
    personal_sha256 = models.TextField(null=True)  # noqa: DJ001

    class Meta:
        indexes = [
            models.Index(fields=["site", "at"], name="audit_by_site"),
            models.Index(
                fields=["action", "at"],
                condition=~models.Q(action__in=_FREQUENT_ACTIONS),
                name="audit_by_action",
            ),
        ]

    def __str__(self) -> str:
        return f"audit event {self.pk}"

    def save(self, *args: Any, **options: Any) -> None:
        options["force_insert"] = True
        super().save(*args, **options)

    def delete(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("Audit events are never deleted.")

    @property
    def whole_detail(self) -> dict[str, Any]:
        """The detail together with its personal part, unless that has been erased."""
        personal = getattr(self, "personal", None) if self.personal_sha256 else None
        return self.detail | personal.values if personal else self.detail


class PersonalDetail(models.Model):
    """The part of an event's detail that names a patient, and so must be erasable.

    The event holds the hash of `salt` and `values`, which reveals nothing once this row is gone.
    """

    event = models.OneToOneField(
        AuditEvent,
        models.DO_NOTHING,
        primary_key=True,
        related_name="personal",
        db_constraint=False,
    )
    salt = models.CharField(max_length=32)
    values = models.JSONField()
    searched = models.TextField(default="")  # the words of a search by the first release, folded

    def __str__(self) -> str:
        return f"personal detail of audit event {self.pk}"


class AuditSeal(models.Model):
    """The hash of the audit log up to and including one event; see `archive.audit.chain`."""

    event_id = models.BigIntegerField(primary_key=True)
    sha256 = models.CharField(max_length=64)

    def __str__(self) -> str:
        return f"seal of audit event {self.pk}"


class AuditTally(models.Model):
    """The number of like events in a block of sealed ones; see `archive.audit.listing`."""

    after_id = models.BigIntegerField()
    last_id = models.BigIntegerField(db_index=True)
    site = models.ForeignKey(Site, models.PROTECT, null=True, related_name="+", db_index=False)
    user = models.ForeignKey(User, models.PROTECT, null=True, related_name="+", db_index=False)
    action = models.CharField(max_length=32)
    address = models.TextField(null=True)  # noqa: DJ001
    token_id = models.BigIntegerField(null=True)
    issued_by = models.TextField(null=True)  # noqa: DJ001
    n_events = models.IntegerField()
    earliest = models.DateTimeField()
    latest = models.DateTimeField()

    def __str__(self) -> str:
        return f"tally of audit events up to {self.last_id}"
