import uuid

import django.contrib.auth.validators
import django.db.models.deletion
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="User",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("password", models.CharField(max_length=128, verbose_name="password")),
                (
                    "last_login",
                    models.DateTimeField(blank=True, null=True, verbose_name="last login"),
                ),
                (
                    "username",
                    models.CharField(
                        max_length=150,
                        unique=True,
                        validators=[django.contrib.auth.validators.UnicodeUsernameValidator()],
                    ),
                ),
                (
                    "role",
                    models.CharField(
                        choices=[
                            ("uploader", "Uploader"),
                            ("physician", "Physician"),
                            ("admin", "Admin"),
                        ],
                        max_length=16,
                    ),
                ),
                ("is_active", models.BooleanField(default=True)),
                ("oidc_issuer", models.CharField(blank=True, max_length=255)),
                ("oidc_subject", models.CharField(blank=True, max_length=255)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="Discard",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.CharField(max_length=200)),
                ("patient_id", models.UUIDField(null=True)),
            ],
        ),
        migrations.CreateModel(
            name="Lease",
            fields=[
                ("name", models.CharField(max_length=64, primary_key=True, serialize=False)),
                ("holder", models.UUIDField(null=True)),
                ("until", models.DateTimeField()),
                ("position", models.BigIntegerField(default=0)),
            ],
        ),
        migrations.CreateModel(
            name="LoginAttempt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name_digest", models.CharField(max_length=64)),
                ("address", models.CharField(max_length=64)),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="Orphan",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.TextField(unique=True)),
                ("n_bytes", models.BigIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="Site",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=100, unique=True)),
                ("allowed_codecs", models.JSONField(default=list)),
                ("loosest_target", models.TextField(blank=True)),
                ("lossless_copy_days", models.PositiveIntegerField(default=0)),
                ("ageing_after_days", models.PositiveIntegerField(null=True)),
                ("ageing_codec", models.CharField(default="beat", max_length=40)),
                ("ageing_target", models.TextField(blank=True)),
                ("deletion_grace_days", models.PositiveIntegerField(default=30)),
            ],
        ),
        migrations.CreateModel(
            name="StoreMark",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.CharField(max_length=200)),
            ],
        ),
        migrations.CreateModel(
            name="Blob",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.CharField(max_length=200, unique=True)),
                ("n_bytes", models.BigIntegerField()),
                ("sha256", models.CharField(max_length=64)),
                (
                    "checked_at",
                    models.DateTimeField(db_index=True, default=django.utils.timezone.now),
                ),
                ("fault", models.TextField(blank=True)),
            ],
            options={
                "indexes": [
                    models.Index(
                        condition=models.Q(("fault", ""), _negated=True),
                        fields=["checked_at"],
                        name="faulty_blobs",
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Patient",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("number", models.CharField(max_length=100)),
                ("name", models.CharField(blank=True, max_length=200)),
                ("birth_date", models.DateField(blank=True, null=True)),
                (
                    "sex",
                    models.CharField(
                        blank=True,
                        choices=[("female", "Female"), ("male", "Male"), ("other", "Other")],
                        max_length=8,
                    ),
                ),
                ("search_text", models.TextField(editable=False)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "merged_into",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="merged",
                        to="archive.patient",
                    ),
                ),
                (
                    "site",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="patients",
                        to="archive.site",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="PatientModel",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("slot", models.CharField(max_length=64)),
                ("version", models.PositiveIntegerField()),
                ("retired", models.BooleanField(default=False)),
                ("codec", models.CharField(max_length=40)),
                ("options", models.JSONField(default=dict)),
                ("lead", models.TextField()),
                ("sampling_rate", models.FloatField()),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "blob",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="patient_models",
                        to="archive.blob",
                    ),
                ),
                (
                    "patient",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="patient_models",
                        to="archive.patient",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="ModelUse",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "model",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="archive.patientmodel",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Recording",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("sent_for", models.CharField(max_length=100)),
                ("stated_patient", models.JSONField(default=dict)),
                ("fingerprint", models.CharField(max_length=64)),
                (
                    "status",
                    models.CharField(
                        choices=[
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
                ("error", models.TextField(blank=True)),
                (
                    "uploaded_at",
                    models.DateTimeField(db_index=True, default=django.utils.timezone.now),
                ),
                ("stored_at", models.DateTimeField(null=True)),
                ("hints", models.JSONField(default=dict)),
                ("codec", models.CharField(max_length=40)),
                ("target", models.TextField(blank=True)),
                ("options", models.JSONField(default=dict)),
                ("block_samples", models.BigIntegerField(null=True)),
                ("lossless", models.BooleanField()),
                ("format", models.CharField(max_length=40)),
                ("channels", models.JSONField()),
                ("duration_s", models.FloatField()),
                ("start_time", models.CharField(blank=True, max_length=40)),
                ("recorded_at", models.DateTimeField(db_index=True, null=True)),
                ("warnings", models.JSONField(default=list)),
                ("findings", models.JSONField(default=dict)),
                ("original_bytes", models.BigIntegerField()),
                ("model_bytes", models.BigIntegerField(default=0)),
                ("lossless_copy_until", models.DateTimeField(db_index=True, null=True)),
                ("aged_at", models.DateTimeField(null=True)),
                ("legal_hold", models.BooleanField(default=False)),
                ("deleted_at", models.DateTimeField(null=True)),
                ("erase_at", models.DateTimeField(db_index=True, null=True)),
                (
                    "blob",
                    models.OneToOneField(
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="recording",
                        to="archive.blob",
                    ),
                ),
                (
                    "lossless_copy",
                    models.OneToOneField(
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="copy_of",
                        to="archive.blob",
                    ),
                ),
                (
                    "patient",
                    models.ForeignKey(
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="recordings",
                        to="archive.patient",
                    ),
                ),
                (
                    "resenders",
                    models.ManyToManyField(related_name="resent", to=settings.AUTH_USER_MODEL),
                ),
                (
                    "uploader",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="uploads",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
                (
                    "site",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="recordings",
                        to="archive.site",
                    ),
                ),
            ],
        ),
        migrations.AddField(
            model_name="patientmodel",
            name="recordings",
            field=models.ManyToManyField(
                related_name="patient_models", through="archive.ModelUse", to="archive.recording"
            ),
        ),
        migrations.AddField(
            model_name="patientmodel",
            name="trained_on",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT,
                related_name="trained_models",
                to="archive.recording",
            ),
        ),
        migrations.AddField(
            model_name="modeluse",
            name="recording",
            field=models.ForeignKey(
                db_index=False,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="+",
                to="archive.recording",
            ),
        ),
        migrations.CreateModel(
            name="Job",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=[("compress", "Compress"), ("age", "Age")],
                        default="compress",
                        max_length=16,
                    ),
                ),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("waiting", "Waiting"),
                            ("running", "Running"),
                            ("done", "Done"),
                            ("failed", "Failed"),
                        ],
                        default="waiting",
                        max_length=16,
                    ),
                ),
                ("attempts", models.PositiveIntegerField(default=0)),
                ("error", models.TextField(blank=True)),
                ("claim", models.UUIDField(null=True)),
                ("due_at", models.DateTimeField()),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "recording",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="jobs",
                        to="archive.recording",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="ImportedRecording",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("folder_key", models.CharField(db_index=True, max_length=64)),
                ("names", models.JSONField()),
                ("stamp", models.CharField(max_length=64)),
                (
                    "recording",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="archive.recording",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="ResumableUpload",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("name", models.CharField(max_length=255)),
                ("n_bytes", models.BigIntegerField()),
                ("sha256", models.CharField(blank=True, max_length=64)),
                ("received_bytes", models.BigIntegerField(default=0)),
                ("is_used", models.BooleanField(default=False)),
                ("expires_at", models.DateTimeField(db_index=True)),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="AuditEvent",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "action",
                    models.CharField(
                        choices=[
                            ("upload", "Upload"),
                            ("repeat_upload", "Repeat Upload"),
                            ("retry", "Retry"),
                            ("read_segment", "Read Segment"),
                            ("read_quality", "Read Quality"),
                            ("read_summary", "Read Summary"),
                            ("read_original", "Read Original"),
                            ("export", "Export"),
                            ("compare", "Compare"),
                            ("read_findings", "Read Findings"),
                            ("hold", "Hold"),
                            ("release", "Release"),
                            ("move", "Move"),
                            ("correct_patient", "Correct Patient"),
                            ("merge_patients", "Merge Patients"),
                            ("change_policy", "Change Policy"),
                            ("age", "Age"),
                            ("drop_lossless_copy", "Drop Lossless Copy"),
                            ("place_legal_hold", "Place Legal Hold"),
                            ("lift_legal_hold", "Lift Legal Hold"),
                            ("delete", "Delete"),
                            ("undelete", "Undelete"),
                            ("erase", "Erase"),
                            ("back_up", "Back Up"),
                            ("restore", "Restore"),
                            ("add_user", "Add User"),
                            ("change_user", "Change User"),
                            ("reset_password", "Reset Password"),
                            ("issue_token", "Issue Token"),
                            ("revoke_token", "Revoke Token"),
                            ("revoke_user", "Revoke User"),
                            ("link_user", "Link User"),
                            ("login", "Login"),
                            ("failed_login", "Failed Login"),
                            ("view", "View"),
                            ("read_audit", "Read Audit"),
                            ("refusal", "Refusal"),
                        ],
                        max_length=32,
                    ),
                ),
                ("patient_id", models.UUIDField(db_index=True, null=True)),
                ("recording_id", models.UUIDField(db_index=True, null=True)),
                ("detail", models.JSONField(default=dict)),
                (
                    "user",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
                (
                    "site",
                    models.ForeignKey(
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="archive.site",
                    ),
                ),
            ],
        ),
        migrations.AddField(
            model_name="user",
            name="sites",
            field=models.ManyToManyField(related_name="users", to="archive.site"),
        ),
        migrations.CreateModel(
            name="Token",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("sha256", models.CharField(max_length=64, unique=True)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("expires_at", models.DateTimeField(null=True)),
                ("revoked_at", models.DateTimeField(null=True)),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="tokens",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="UploadedFile",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=255)),
                ("n_bytes", models.BigIntegerField()),
                ("sha256", models.CharField(max_length=64)),
                ("key", models.CharField(max_length=200)),
                ("kept", models.BooleanField(default=True)),
                ("checked_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("fault", models.TextField(blank=True)),
                (
                    "recording",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="files",
                        to="archive.recording",
                    ),
                ),
            ],
            options={
                "ordering": ["id"],
            },
        ),
        migrations.CreateModel(
            name="UploadPart",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("offset", models.BigIntegerField()),
                ("n_bytes", models.BigIntegerField()),
                ("sha256", models.CharField(max_length=64)),
                ("key", models.CharField(max_length=200, unique=True)),
                (
                    "upload",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="parts",
                        to="archive.resumableupload",
                    ),
                ),
            ],
        ),
        migrations.AddConstraint(
            model_name="patientmodel",
            constraint=models.UniqueConstraint(
                fields=("patient", "slot", "version"), name="one_version"
            ),
        ),
        migrations.AddConstraint(
            model_name="modeluse",
            constraint=models.UniqueConstraint(fields=("recording", "model"), name="one_use"),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["state", "due_at"], name="job_due"),
        ),
        migrations.AddIndex(
            model_name="recording",
            index=models.Index(fields=["status", "uploaded_at"], name="recording_status"),
        ),
        migrations.AddIndex(
            model_name="recording",
            index=models.Index(fields=["site", "uploaded_at"], name="recording_by_site"),
        ),
        migrations.AddIndex(
            model_name="recording",
            index=models.Index(fields=["patient", "uploaded_at"], name="recording_by_patient"),
        ),
        migrations.AddConstraint(
            model_name="recording",
            constraint=models.UniqueConstraint(
                condition=models.Q(("deleted_at", None)),
                fields=("fingerprint", "site", "sent_for"),
                name="one_recording",
            ),
        ),
        migrations.AddConstraint(
            model_name="recording",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("patient", None), ("status", "held")),
                    models.Q(
                        models.Q(("status", "held"), _negated=True), ("patient__isnull", False)
                    ),
                    _connector="OR",
                ),
                name="only_held_has_no_patient",
            ),
        ),
        migrations.AddConstraint(
            model_name="recording",
            constraint=models.CheckConstraint(
                condition=models.Q(("blob", None), ("status", "stored"), _negated=True),
                name="stored_has_a_blob",
            ),
        ),
        migrations.AddConstraint(
            model_name="patient",
            constraint=models.UniqueConstraint(fields=("number", "site"), name="one_patient"),
        ),
        migrations.AddIndex(
            model_name="auditevent",
            index=models.Index(fields=["site", "at"], name="audit_by_site"),
        ),
        migrations.AddConstraint(
            model_name="user",
            constraint=models.UniqueConstraint(
                condition=models.Q(("oidc_subject", ""), _negated=True),
                fields=("oidc_issuer", "oidc_subject"),
                name="one_user_for_a_subject",
            ),
        ),
        migrations.AddIndex(
            model_name="uploadedfile",
            index=models.Index(
                condition=models.Q(("kept", True)), fields=["recording"], name="kept_uploads"
            ),
        ),
    ]
