"""Add the tables and columns of version 0.2.0."""

import uuid

import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

from ecgarchive.archive.migrations._operations import Additions


class Migration(migrations.Migration):
    dependencies = [("archive", "0004_list_indexes")]
    operations = [
        Additions(
            migrations.CreateModel(
                name="ApprovalRequest",
                fields=[
                    ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                    (
                        "site",
                        models.ForeignKey(
                            on_delete=models.PROTECT, related_name="+", to="archive.site"
                        ),
                    ),
                    (
                        "kind",
                        models.CharField(
                            choices=[("delete", "Delete"), ("change_policy", "Change Policy")],
                            max_length=16,
                        ),
                    ),
                    (
                        "recording",
                        models.OneToOneField(
                            null=True,
                            on_delete=models.CASCADE,
                            related_name="deletion_request",
                            to="archive.recording",
                        ),
                    ),
                    ("reason", models.TextField(blank=True)),
                    ("changes", models.JSONField(default=dict)),
                    ("before", models.JSONField(default=dict)),
                    ("requested_at", models.DateTimeField(default=django.utils.timezone.now)),
                    (
                        "requested_by",
                        models.ForeignKey(
                            null=True,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to=settings.AUTH_USER_MODEL,
                        ),
                    ),
                    ("possible_requesters", models.JSONField(default=list)),
                ],
            ),
            migrations.CreateModel(
                name="AuditSeal",
                fields=[
                    ("event_id", models.BigIntegerField(primary_key=True, serialize=False)),
                    ("sha256", models.CharField(max_length=64)),
                ],
            ),
            migrations.CreateModel(
                name="AuditTally",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    ("after_id", models.BigIntegerField()),
                    ("last_id", models.BigIntegerField(db_index=True)),
                    (
                        "site",
                        models.ForeignKey(
                            db_index=False,
                            null=True,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to="archive.site",
                        ),
                    ),
                    (
                        "user",
                        models.ForeignKey(
                            db_index=False,
                            null=True,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to=settings.AUTH_USER_MODEL,
                        ),
                    ),
                    ("action", models.CharField(max_length=32)),
                    ("address", models.TextField(null=True)),
                    ("token_id", models.BigIntegerField(null=True)),
                    ("issued_by", models.TextField(null=True)),
                    ("n_events", models.IntegerField()),
                    ("earliest", models.DateTimeField()),
                    ("latest", models.DateTimeField()),
                ],
            ),
            migrations.CreateModel(
                name="BedEvent",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to="archive.site",
                        ),
                    ),
                    (
                        "patient",
                        models.ForeignKey(
                            on_delete=models.CASCADE,
                            related_name="bed_events",
                            to="archive.patient",
                        ),
                    ),
                    ("visit", models.CharField(blank=True, max_length=100)),
                    (
                        "kind",
                        models.CharField(
                            choices=[
                                ("admission", "Admission"),
                                ("transfer", "Transfer"),
                                ("discharge", "Discharge"),
                            ],
                            max_length=16,
                        ),
                    ),
                    ("unit", models.CharField(blank=True, max_length=100)),
                    ("room", models.CharField(blank=True, max_length=100)),
                    ("bed", models.CharField(blank=True, max_length=100)),
                    ("at", models.DateTimeField()),
                ],
                options={
                    "indexes": [
                        models.Index(
                            fields=["site", "unit", "room", "bed", "at"], name="bed_by_time"
                        )
                    ],
                },
            ),
            migrations.CreateModel(
                name="Change",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to="archive.site",
                        ),
                    ),
                    (
                        "kind",
                        models.CharField(
                            choices=[
                                ("stored", "Stored"),
                                ("confirmed", "Confirmed"),
                                ("corrected", "Corrected"),
                                ("moved", "Moved"),
                                ("renumbered", "Renumbered"),
                                ("deleted", "Deleted"),
                                ("restored", "Restored"),
                            ],
                            max_length=16,
                        ),
                    ),
                    ("recording_id", models.UUIDField()),
                    ("patient_id", models.UUIDField()),
                    ("at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("position", models.BigIntegerField(null=True)),
                ],
                options={
                    "indexes": [
                        models.Index(fields=["position", "id"], name="change_by_position"),
                        models.Index(fields=["site", "position"], name="change_by_site"),
                    ],
                },
            ),
            migrations.CreateModel(
                name="DicomInstance",
                fields=[
                    (
                        "recording",
                        models.OneToOneField(
                            on_delete=models.CASCADE,
                            primary_key=True,
                            related_name="+",
                            serialize=False,
                            to="archive.recording",
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to="archive.site",
                        ),
                    ),
                    ("chart_id", models.UUIDField(null=True)),
                    ("study_uid", models.CharField(blank=True, max_length=64)),
                    ("study_date", models.CharField(blank=True, max_length=8)),
                    ("study_time", models.CharField(blank=True, max_length=16)),
                    ("study_id", models.CharField(blank=True, max_length=16)),
                    ("study_description", models.CharField(blank=True, max_length=64)),
                    ("accession", models.CharField(blank=True, max_length=64)),
                    ("referrer", models.CharField(blank=True, max_length=200)),
                    ("series_uid", models.CharField(blank=True, max_length=64)),
                    ("series_number", models.CharField(blank=True, max_length=12)),
                    ("series_description", models.CharField(blank=True, max_length=64)),
                    ("modality", models.CharField(blank=True, max_length=16)),
                    ("sop_uid", models.CharField(blank=True, max_length=64)),
                    ("sop_class", models.CharField(blank=True, max_length=64)),
                    ("instance_number", models.CharField(blank=True, max_length=12)),
                    ("content_date", models.CharField(blank=True, max_length=8)),
                    ("content_time", models.CharField(blank=True, max_length=16)),
                ],
                options={
                    "indexes": [
                        models.Index(fields=["study_uid", "site"], name="instance_by_study"),
                        models.Index(fields=["series_uid", "site"], name="instance_by_series"),
                        models.Index(fields=["sop_uid", "site"], name="instance_by_uid"),
                        models.Index(
                            fields=["accession", "site"],
                            name="instance_by_accession",
                            opclasses=["varchar_pattern_ops", "int8_ops"],
                        ),
                        models.Index(fields=["study_date", "site"], name="instance_by_date"),
                    ],
                },
            ),
            migrations.CreateModel(
                name="Dismissal",
                fields=[
                    ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                    ("start_s", models.FloatField()),
                    ("duration_s", models.FloatField()),
                    ("author", models.TextField()),
                    ("at", models.DateTimeField(default=django.utils.timezone.now)),
                    (
                        "recording",
                        models.ForeignKey(
                            on_delete=models.CASCADE,
                            related_name="dismissals",
                            to="archive.recording",
                        ),
                    ),
                    ("source", models.CharField(max_length=16)),
                    ("kind", models.TextField()),
                ],
                options={
                    "ordering": ["start_s", "at"],
                },
            ),
            migrations.CreateModel(
                name="Erasure",
                fields=[
                    ("revision", models.BigIntegerField(default=1)),
                    ("pending", models.BigIntegerField(default=1)),
                    ("written_revision", models.BigIntegerField(default=0)),
                    ("mirrored_revision", models.BigIntegerField(default=0)),
                    ("entry_bytes", models.IntegerField(default=0)),
                    ("id", models.UUIDField(primary_key=True, serialize=False)),
                ],
                options={
                    "indexes": [
                        models.Index(
                            condition=models.Q(("pending__gt", 0)),
                            fields=["pending", "id"],
                            name="erasure_pending",
                        ),
                        models.Index(
                            condition=models.Q(
                                ("mirrored_revision__lt", models.F("written_revision"))
                            ),
                            fields=["written_revision"],
                            name="erasure_unmirrored",
                        ),
                    ],
                },
            ),
            migrations.CreateModel(
                name="FormerNumber",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "patient",
                        models.ForeignKey(
                            on_delete=models.CASCADE, related_name="+", to="archive.patient"
                        ),
                    ),
                    ("number", models.CharField(max_length=100)),
                    ("until", models.DateTimeField()),
                ],
                options={
                    "indexes": [models.Index(fields=["number"], name="former_by_number")],
                },
            ),
            migrations.CreateModel(
                name="ImportRun",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            on_delete=models.PROTECT, related_name="+", to="archive.site"
                        ),
                    ),
                    ("request_key", models.CharField(max_length=64)),
                    ("started_at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("finished_at", models.DateTimeField(null=True)),
                ],
            ),
            migrations.CreateModel(
                name="LateAnalysis",
                fields=[
                    (
                        "recording",
                        models.OneToOneField(
                            on_delete=models.CASCADE,
                            primary_key=True,
                            related_name="+",
                            serialize=False,
                            to="archive.recording",
                        ),
                    ),
                    ("content", models.BinaryField()),
                    ("is_exact", models.BooleanField()),
                ],
            ),
            migrations.CreateModel(
                name="MirrorRemoval",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    ("key", models.TextField()),
                ],
            ),
            migrations.CreateModel(
                name="MonitorFeed",
                fields=[
                    (
                        "recording",
                        models.OneToOneField(
                            on_delete=models.CASCADE,
                            primary_key=True,
                            related_name="+",
                            serialize=False,
                            to="archive.recording",
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to="archive.site",
                        ),
                    ),
                    ("monitor", models.UUIDField(null=True, unique=True)),
                    ("unit", models.CharField(blank=True, max_length=100)),
                    ("room", models.CharField(blank=True, max_length=100)),
                    ("bed", models.CharField(blank=True, max_length=100)),
                    ("started_at", models.DateTimeField()),
                    ("ended_at", models.DateTimeField()),
                    ("is_named", models.BooleanField()),
                    ("stated", models.CharField(max_length=64)),
                    ("verdict", models.CharField(max_length=64)),
                    ("last_message", models.CharField(max_length=64)),
                    ("checked_until", models.DateTimeField(null=True)),
                    ("tracks", models.JSONField()),
                ],
                options={
                    "indexes": [
                        models.Index(fields=["site", "unit", "room", "bed"], name="feed_by_bed")
                    ],
                },
            ),
            migrations.CreateModel(
                name="Order",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.PROTECT,
                            related_name="orders",
                            to="archive.site",
                        ),
                    ),
                    (
                        "patient",
                        models.ForeignKey(
                            on_delete=models.PROTECT, related_name="orders", to="archive.patient"
                        ),
                    ),
                    (
                        "home",
                        models.ForeignKey(
                            null=True,
                            on_delete=models.PROTECT,
                            related_name="+",
                            to="archive.patient",
                        ),
                    ),
                    ("placer_number", models.CharField(blank=True, max_length=200)),
                    ("filler_number", models.CharField(blank=True, max_length=200)),
                    ("accession", models.CharField(blank=True, max_length=64)),
                    ("procedure_id", models.CharField(blank=True, max_length=64)),
                    ("step_id", models.CharField(blank=True, max_length=64)),
                    ("description", models.TextField(blank=True)),
                    ("modality", models.CharField(default="ECG", max_length=16)),
                    ("start_at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("location", models.TextField(blank=True)),
                    ("referrer", models.TextField(blank=True)),
                    ("study_uid", models.CharField(blank=True, max_length=64)),
                    ("references", models.JSONField(default=dict)),
                    (
                        "state",
                        models.CharField(
                            choices=[
                                ("scheduled", "Scheduled"),
                                ("cancelled", "Cancelled"),
                                ("done", "Done"),
                            ],
                            default="scheduled",
                            max_length=16,
                        ),
                    ),
                    ("message_at", models.DateTimeField(null=True)),
                    ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ],
                options={
                    "indexes": [
                        models.Index(fields=["site", "state", "start_at"], name="order_by_start"),
                        models.Index(fields=["placer_number"], name="order_by_placer"),
                        models.Index(fields=["filler_number"], name="order_by_filler"),
                        models.Index(fields=["accession"], name="order_by_accession"),
                        models.Index(fields=["study_uid"], name="order_by_study"),
                    ],
                },
            ),
            migrations.CreateModel(
                name="Outgoing",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "peer",
                        models.ForeignKey(
                            on_delete=models.CASCADE, related_name="outgoing", to="archive.peer"
                        ),
                    ),
                    ("kind", models.CharField(max_length=16)),
                    (
                        "recording",
                        models.ForeignKey(
                            null=True,
                            on_delete=models.CASCADE,
                            related_name="outgoing",
                            to="archive.recording",
                        ),
                    ),
                    ("payload", models.JSONField(default=dict)),
                    ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("attempts", models.PositiveIntegerField(default=0)),
                    ("claim", models.UUIDField(null=True)),
                    ("next_try_at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("last_error", models.TextField(blank=True)),
                    ("sent_at", models.DateTimeField(null=True)),
                ],
                options={
                    "indexes": [
                        models.Index(
                            condition=models.Q(("sent_at", None)),
                            fields=["peer", "id"],
                            name="unsent",
                        ),
                        models.Index(
                            condition=models.Q(("sent_at__isnull", False)),
                            fields=["sent_at"],
                            name="sent",
                        ),
                    ],
                },
            ),
            migrations.CreateModel(
                name="Peer",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            on_delete=models.PROTECT, related_name="peers", to="archive.site"
                        ),
                    ),
                    ("name", models.CharField(max_length=100)),
                    (
                        "protocol",
                        models.CharField(
                            choices=[("dicom", "DICOM"), ("hl7", "HL7")], max_length=8
                        ),
                    ),
                    ("host", models.CharField(blank=True, max_length=253)),
                    ("port", models.PositiveIntegerField(null=True)),
                    ("uses_tls", models.BooleanField(default=False)),
                    ("gets_results", models.BooleanField(default=False)),
                    ("gets_pdf", models.BooleanField(default=False)),
                    ("last_contact_at", models.DateTimeField(null=True)),
                ],
                options={
                    "constraints": [
                        models.UniqueConstraint(fields=("name", "protocol"), name="one_peer")
                    ],
                },
            ),
            migrations.CreateModel(
                name="PersonalDetail",
                fields=[
                    (
                        "event",
                        models.OneToOneField(
                            db_constraint=False,
                            on_delete=models.DO_NOTHING,
                            primary_key=True,
                            related_name="personal",
                            serialize=False,
                            to="archive.auditevent",
                        ),
                    ),
                    ("salt", models.CharField(max_length=32)),
                    ("values", models.JSONField()),
                    ("searched", models.TextField(default="")),
                ],
            ),
            migrations.CreateModel(
                name="Reading",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "recording",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.CASCADE,
                            related_name="readings",
                            to="archive.recording",
                        ),
                    ),
                    ("version", models.IntegerField()),
                    ("author", models.CharField(max_length=150)),
                    ("saved_at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("is_confirmed", models.BooleanField()),
                    ("statements", models.JSONField()),
                    ("measurements", models.JSONField()),
                    ("note", models.TextField(blank=True)),
                ],
                options={
                    "constraints": [
                        models.UniqueConstraint(fields=("recording", "version"), name="one_reading")
                    ],
                },
            ),
            migrations.CreateModel(
                name="ReceivedMessage",
                fields=[
                    ("sha256", models.CharField(max_length=64, primary_key=True, serialize=False)),
                    ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
                ],
            ),
            migrations.CreateModel(
                name="Refusal",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "site",
                        models.ForeignKey(
                            null=True, on_delete=models.PROTECT, related_name="+", to="archive.site"
                        ),
                    ),
                    ("at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("protocol", models.CharField(max_length=8)),
                    ("sender", models.CharField(blank=True, max_length=100)),
                    ("address", models.CharField(blank=True, max_length=64)),
                    ("subject", models.CharField(blank=True, max_length=200)),
                    ("reason", models.TextField()),
                ],
            ),
            migrations.CreateModel(
                name="SentResult",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "peer",
                        models.ForeignKey(
                            on_delete=models.CASCADE, related_name="+", to="archive.peer"
                        ),
                    ),
                    (
                        "recording",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.CASCADE,
                            related_name="+",
                            to="archive.recording",
                        ),
                    ),
                    ("filing", models.JSONField(default=dict)),
                ],
                options={
                    "constraints": [
                        models.UniqueConstraint(
                            fields=("recording", "peer"), name="one_sent_result"
                        )
                    ],
                },
            ),
            migrations.CreateModel(
                name="StreamDay",
                fields=[
                    (
                        "recording",
                        models.OneToOneField(
                            on_delete=models.CASCADE,
                            primary_key=True,
                            related_name="stream_day",
                            serialize=False,
                            to="archive.recording",
                        ),
                    ),
                    ("stream", models.UUIDField(db_index=True)),
                    ("number", models.IntegerField(default=0)),
                    ("key", models.CharField(blank=True, max_length=200)),
                    (
                        "state",
                        models.CharField(
                            choices=[
                                ("open", "Open"),
                                ("closed", "Closed"),
                                ("sealed", "Sealed"),
                                ("done", "Done"),
                            ],
                            default="open",
                            max_length=8,
                        ),
                    ),
                    ("last_piece_at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("newest_sample_at", models.DateTimeField(null=True)),
                    ("due_at", models.DateTimeField(default=django.utils.timezone.now)),
                    ("n_samples", models.BigIntegerField(default=0)),
                    ("n_bytes", models.BigIntegerField(default=0)),
                ],
                options={
                    "indexes": [models.Index(fields=["state", "key"], name="stream_by_state")],
                },
            ),
            migrations.CreateModel(
                name="StreamPart",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "day",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.CASCADE,
                            related_name="parts",
                            to="archive.streamday",
                        ),
                    ),
                    (
                        "blob",
                        models.OneToOneField(
                            on_delete=models.PROTECT, related_name="stream_part", to="archive.blob"
                        ),
                    ),
                    ("start_s", models.IntegerField()),
                    ("stop_s", models.IntegerField()),
                ],
                options={
                    "indexes": [models.Index(fields=["day", "stop_s"], name="part_by_time")],
                },
            ),
            migrations.CreateModel(
                name="StreamPiece",
                fields=[
                    (
                        "id",
                        models.BigAutoField(
                            auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                        ),
                    ),
                    (
                        "day",
                        models.ForeignKey(
                            db_index=False,
                            on_delete=models.CASCADE,
                            related_name="pieces",
                            to="archive.streamday",
                        ),
                    ),
                    ("start_s", models.FloatField()),
                    ("stop_s", models.FloatField()),
                    ("content", models.BinaryField()),
                    (
                        "part",
                        models.ForeignKey(
                            db_index=False,
                            null=True,
                            on_delete=models.SET_NULL,
                            to="archive.streampart",
                        ),
                    ),
                ],
                options={
                    "indexes": [
                        models.Index(fields=["day", "stop_s"], name="piece_by_time"),
                        models.Index(
                            condition=models.Q(("part__isnull", False)),
                            fields=["part"],
                            name="folded_pieces",
                        ),
                    ],
                },
            ),
            migrations.CreateModel(
                name="Strip",
                fields=[
                    ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                    ("start_s", models.FloatField()),
                    ("duration_s", models.FloatField()),
                    ("author", models.TextField()),
                    ("at", models.DateTimeField(default=django.utils.timezone.now)),
                    (
                        "recording",
                        models.ForeignKey(
                            on_delete=models.CASCADE, related_name="strips", to="archive.recording"
                        ),
                    ),
                    ("leads", models.JSONField()),
                    ("caption", models.CharField(blank=True, max_length=200)),
                ],
                options={
                    "ordering": ["start_s", "at"],
                },
            ),
            migrations.CreateModel(
                name="Supplement",
                fields=[
                    (
                        "blob",
                        models.OneToOneField(
                            on_delete=models.CASCADE,
                            primary_key=True,
                            related_name="+",
                            serialize=False,
                            to="archive.blob",
                        ),
                    ),
                    ("content", models.BinaryField()),
                ],
            ),
            migrations.AlterField(
                "auditevent",
                "action",
                models.CharField(
                    choices=[
                        ("upload", "Upload"),
                        ("repeat_upload", "Repeat Upload"),
                        ("close_stream", "Close Stream"),
                        ("retry", "Retry"),
                        ("read_segment", "Read Segment"),
                        ("read_quality", "Read Quality"),
                        ("read_summary", "Read Summary"),
                        ("read_events", "Read Events"),
                        ("read_holter_report", "Read Holter Report"),
                        ("dismiss_event", "Dismiss Event"),
                        ("undo_dismissal", "Undo Dismissal"),
                        ("keep_strip", "Keep Strip"),
                        ("change_strip", "Change Strip"),
                        ("remove_strip", "Remove Strip"),
                        ("read_original", "Read Original"),
                        ("export", "Export"),
                        ("compare", "Compare"),
                        ("read_findings", "Read Findings"),
                        ("draft_reading", "Draft Reading"),
                        ("confirm_reading", "Confirm Reading"),
                        ("hold", "Hold"),
                        ("release", "Release"),
                        ("move", "Move"),
                        ("correct_patient", "Correct Patient"),
                        ("merge_patients", "Merge Patients"),
                        ("unmerge_patients", "Unmerge Patients"),
                        ("mark_distinct", "Mark Distinct"),
                        ("doubt_patient", "Doubt Patient"),
                        ("confirm_patient", "Confirm Patient"),
                        ("change_policy", "Change Policy"),
                        ("age", "Age"),
                        ("restore_lossless", "Restore Lossless"),
                        ("request_approval", "Request Approval"),
                        ("approve", "Approve"),
                        ("withdraw_request", "Withdraw Request"),
                        ("drop_lossless_copy", "Drop Lossless Copy"),
                        ("place_legal_hold", "Place Legal Hold"),
                        ("lift_legal_hold", "Lift Legal Hold"),
                        ("delete", "Delete"),
                        ("undelete", "Undelete"),
                        ("erase", "Erase"),
                        ("forget_patient", "Forget Patient"),
                        ("back_up", "Back Up"),
                        ("restore", "Restore"),
                        ("rebuild", "Rebuild"),
                        ("add_user", "Add User"),
                        ("change_user", "Change User"),
                        ("reset_password", "Reset Password"),
                        ("issue_token", "Issue Token"),
                        ("revoke_token", "Revoke Token"),
                        ("revoke_user", "Revoke User"),
                        ("link_user", "Link User"),
                        ("order", "Order"),
                        ("send_result", "Send Result"),
                        ("add_peer", "Add Peer"),
                        ("remove_peer", "Remove Peer"),
                        ("retry_message", "Retry Message"),
                        ("discard_message", "Discard Message"),
                        ("commit_storage", "Commit Storage"),
                        ("login", "Login"),
                        ("failed_login", "Failed Login"),
                        ("view", "View"),
                        ("read_audit", "Read Audit"),
                        ("refusal", "Refusal"),
                    ],
                    max_length=32,
                ),
            ),
            migrations.AddField("auditevent", "address", models.TextField(null=True)),
            migrations.AddField(
                "auditevent",
                "credential",
                models.TextField(
                    choices=[
                        ("token", "Token"),
                        ("password", "Password"),
                        ("oidc", "Oidc"),
                        ("peer", "Peer"),
                    ],
                    null=True,
                ),
            ),
            migrations.AddField("auditevent", "token_id", models.BigIntegerField(null=True)),
            migrations.AddField("auditevent", "issued_by", models.TextField(null=True)),
            migrations.AddField("auditevent", "personal_sha256", models.TextField(null=True)),
            migrations.AddField("blob", "mirror_checked_at", models.DateTimeField(null=True)),
            migrations.AddField(
                "blob", "mirror_fault", models.TextField(blank=True, db_default="", default="")
            ),
            migrations.AddField("blob", "repaired_at", models.DateTimeField(null=True)),
            migrations.AddField("blob", "backed_up_at", models.DateTimeField(null=True)),
            migrations.AlterField(
                "job",
                "kind",
                models.CharField(
                    choices=[("compress", "Compress"), ("age", "Age"), ("restore", "Restore")],
                    default="compress",
                    max_length=16,
                ),
            ),
            migrations.AddField("patient", "revision", models.BigIntegerField(default=1)),
            migrations.AddField("patient", "pending", models.BigIntegerField(default=1)),
            migrations.AddField("patient", "written_revision", models.BigIntegerField(default=0)),
            migrations.AddField("patient", "mirrored_revision", models.BigIntegerField(default=0)),
            migrations.AddField("patient", "entry_bytes", models.IntegerField(default=0)),
            migrations.AddField("patient", "registered_details", models.JSONField(default=list)),
            migrations.AddField("patient", "registered_at", models.DateTimeField(null=True)),
            migrations.AddField(
                "patient", "issuer", models.CharField(blank=True, default="", max_length=200)
            ),
            migrations.AddField(
                "patient", "number_key", models.TextField(default="", editable=False)
            ),
            migrations.AddField(
                "patient", "name_key", models.TextField(default="", editable=False)
            ),
            migrations.AddField("patient", "distinct_from", models.JSONField(default=list)),
            migrations.AddField(
                "patient",
                "merged_via",
                models.ForeignKey(
                    null=True, on_delete=models.PROTECT, related_name="+", to="archive.patient"
                ),
            ),
            migrations.AddField("patient", "merged_at", models.DateTimeField(null=True)),
            migrations.AddField(
                "patient", "number_at_merge", models.CharField(blank=True, max_length=100)
            ),
            migrations.AddField("patient", "filled_by_merge", models.JSONField(default=list)),
            migrations.AddField("recording", "revision", models.BigIntegerField(default=1)),
            migrations.AddField("recording", "pending", models.BigIntegerField(default=1)),
            migrations.AddField("recording", "written_revision", models.BigIntegerField(default=0)),
            migrations.AddField(
                "recording", "mirrored_revision", models.BigIntegerField(default=0)
            ),
            migrations.AddField("recording", "entry_bytes", models.IntegerField(default=0)),
            migrations.AddField(
                "recording",
                "home",
                models.ForeignKey(
                    db_index=False,
                    null=True,
                    on_delete=models.PROTECT,
                    related_name="+",
                    to="archive.patient",
                ),
            ),
            migrations.AddField("recording", "is_confirmed", models.BooleanField(default=False)),
            migrations.AddField("recording", "is_duplicate", models.BooleanField(default=False)),
            migrations.AddField("recording", "doubt", models.TextField(blank=True)),
            migrations.AddField("recording", "is_reviewed", models.BooleanField(default=False)),
            migrations.AddField(
                "recording",
                "import_run",
                models.ForeignKey(
                    db_index=False,
                    null=True,
                    on_delete=models.PROTECT,
                    related_name="recordings",
                    to="archive.importrun",
                ),
            ),
            migrations.AddField(
                "recording",
                "order",
                models.ForeignKey(
                    db_index=False,
                    null=True,
                    on_delete=models.SET_NULL,
                    related_name="recordings",
                    to="archive.order",
                ),
            ),
            migrations.AddField("recording", "ordered", models.JSONField(null=True)),
            migrations.AlterField(
                "recording",
                "status",
                models.CharField(
                    choices=[
                        ("live", "Live"),
                        ("queued", "Queued"),
                        ("compressing", "Compressing"),
                        ("stored", "Stored"),
                        ("held", "Held"),
                        ("failed", "Failed"),
                    ],
                    default="queued",
                    max_length=16,
                ),
            ),
            migrations.AddField(
                "recording",
                "reading_status",
                models.CharField(blank=True, default="", max_length=16),
            ),
            migrations.AddField("recording", "reading_version", models.IntegerField(default=0)),
            migrations.AddField("recording", "over_read", models.JSONField(null=True)),
            migrations.AddField(
                "recording", "accession", models.CharField(blank=True, default="", max_length=200)
            ),
            migrations.AddField(
                "recording", "location", models.CharField(blank=True, default="", max_length=200)
            ),
            migrations.AddField("recording", "is_critical", models.BooleanField(default=False)),
            migrations.AddField("recording", "is_indexed", models.BooleanField(default=False)),
            migrations.AddField("recording", "fhir_index", models.JSONField(default=dict)),
            migrations.AddField("recording", "documents", models.JSONField(default=list)),
            migrations.AddField(
                "recording", "sop_uid", models.CharField(blank=True, default="", max_length=64)
            ),
            migrations.AddField(
                "recording",
                "instance_digest",
                models.CharField(blank=True, default="", max_length=64),
            ),
            migrations.AddField("recording", "dicom_revision", models.BigIntegerField(null=True)),
            migrations.AddField("recording", "needs_supplement", models.BooleanField(default=True)),
            migrations.AddField("recording", "has_supplement", models.BooleanField(default=False)),
            migrations.AddField("recording", "scan", models.SmallIntegerField(default=2)),
            migrations.AddField("recording", "analysis_bytes", models.IntegerField(default=0)),
            migrations.AddField("recording", "has_decisions", models.BooleanField(default=False)),
            migrations.AddField("recording", "resent_at", models.DateTimeField(null=True)),
            migrations.AddField("site", "revision", models.BigIntegerField(default=1)),
            migrations.AddField("site", "pending", models.BigIntegerField(default=1)),
            migrations.AddField("site", "written_revision", models.BigIntegerField(default=0)),
            migrations.AddField("site", "mirrored_revision", models.BigIntegerField(default=0)),
            migrations.AddField("site", "entry_bytes", models.IntegerField(default=0)),
            migrations.AddField(
                "site", "min_retention_days", models.PositiveIntegerField(default=0)
            ),
            migrations.AddField("site", "require_approval", models.BooleanField(default=False)),
            migrations.AddField("site", "time_zone", models.CharField(blank=True, max_length=64)),
            migrations.AddField("site", "issuers", models.JSONField(default=list)),
            migrations.AddField("site", "placeholder_numbers", models.JSONField(default=list)),
            migrations.AddField(
                "storemark",
                "mirror_key",
                models.CharField(blank=True, db_default="", max_length=200),
            ),
            migrations.AddField("storemark", "mirror_place", models.JSONField(null=True)),
            migrations.AddField(
                "storemark", "mirror_trouble", models.TextField(blank=True, db_default="")
            ),
            migrations.AddField(
                "token", "issued_by", models.CharField(blank=True, db_default="", max_length=150)
            ),
            migrations.AddField(
                "uploadedfile", "mirror_checked_at", models.DateTimeField(null=True)
            ),
            migrations.AddField(
                "uploadedfile",
                "mirror_fault",
                models.TextField(blank=True, db_default="", default=""),
            ),
            migrations.AddField("uploadedfile", "repaired_at", models.DateTimeField(null=True)),
            migrations.AddField(
                "user",
                "password_set_by",
                models.CharField(blank=True, db_default="", max_length=150),
            ),
        ),
    ]
