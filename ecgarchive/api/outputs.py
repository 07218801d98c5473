"""The JSON that routes answer with."""

from rest_framework import serializers

from ecgarchive.archive.models import AuditEvent, Patient, Recording, UploadedFile


class PatientSerializer(serializers.ModelSerializer):
    site = serializers.CharField(source="site.name")

    class Meta:
        model = Patient
        fields = ["id", "site", "number", "created_at"]


class _FileSerializer(serializers.ModelSerializer):
    class Meta:
        model = UploadedFile
        fields = ["name", "n_bytes", "sha256"]


class _ChannelSummarySerializer(serializers.Serializer):
    label = serializers.CharField()  # type: ignore[assignment]
    sampling_rate = serializers.FloatField()
    unit = serializers.CharField()
    n_samples = serializers.IntegerField()


class RecordingSerializer(serializers.ModelSerializer):
    patient = serializers.CharField(source="patient.number")
    patient_id = serializers.UUIDField()
    site = serializers.CharField(source="patient.site.name")
    stored_bytes = serializers.IntegerField(source="blob.n_bytes", allow_null=True)
    start_time = serializers.SerializerMethodField()
    channels = _ChannelSummarySerializer(many=True)
    files = _FileSerializer(many=True)
    options = serializers.DictField()
    warnings = serializers.ListField(child=serializers.CharField())

    class Meta:
        model = Recording
        fields = [
            *("id", "status", "error", "patient", "patient_id", "site"),
            *("uploaded_at", "stored_at", "original_bytes", "stored_bytes"),
            *("codec", "target", "options", "block_samples", "lossless"),
            *("format", "start_time", "duration_s", "channels", "files", "warnings"),
        ]

    def get_start_time(self, recording: Recording) -> str | None:
        return recording.start_time or None


class SegmentChannelSerializer(_ChannelSummarySerializer):
    gain = serializers.FloatField()
    baseline = serializers.FloatField()
    samples = serializers.ListField(child=serializers.IntegerField(allow_null=True))


class SegmentSerializer(serializers.Serializer):
    """For the schema alone: `segments` writes this form without a pass over every sample."""

    id = serializers.UUIDField()
    start_s = serializers.FloatField()
    duration_s = serializers.FloatField()
    start_time = serializers.CharField(allow_null=True)
    channels = SegmentChannelSerializer(many=True)
    annotations = serializers.ListField(child=serializers.DictField())
    quality = serializers.DictField()


class AuditEventSerializer(serializers.ModelSerializer):
    user = serializers.CharField(source="user.username", allow_null=True)
    site = serializers.CharField(source="site.name", allow_null=True)
    detail = serializers.DictField()

    class Meta:
        model = AuditEvent
        fields = ["id", "at", "user", "site", "action", "patient_id", "recording_id", "detail"]


class TallySerializer(serializers.Serializer):
    recordings = serializers.IntegerField()
    original_bytes = serializers.IntegerField()
    stored_bytes = serializers.IntegerField()
    saved_bytes = serializers.IntegerField()
    ratio_to_uploaded = serializers.FloatField(allow_null=True)


class SavingsSerializer(TallySerializer):
    kept_upload_bytes = serializers.IntegerField()
    by_site = serializers.DictField(child=TallySerializer())
    by_codec = serializers.DictField(child=TallySerializer())
