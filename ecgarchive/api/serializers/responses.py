"""Define the JSON that the routes answer with."""

from functools import cache
from typing import Any

from django.db.models import prefetch_related_objects
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from ecgarchive.api.renderers.segments import progress_json
from ecgarchive.api.serializers.quality import (
    BlockErrorsSerializer,
    BriefQualityReportSerializer,
    QualityReportSerializer,
)
from ecgarchive.api.serializers.record import (
    AcquisitionSerializer,
    DocumentSerializer,
    IdentifiersSerializer,
    MeasurementSerializer,
    OrderSerializer,
    ReadingSerializer,
)
from ecgarchive.archive.integrity import protection
from ecgarchive.archive.models import AuditEvent, Patient, PatientModel, Recording, UploadedFile
from ecgarchive.archive.patients import cautions
from ecgarchive.archive.retrieval.live import progress_of

_STATUS_HELP = "What the file says is wrong with the channel, such as `lead off` or `test data`."
_SKEW_HELP = "How much later than its place on the time axis each sample was taken."


@extend_schema_field({"oneOf": [{"type": "string"}, {"type": "number"}]})
class OptionValueField(serializers.JSONField):
    pass


class RowSerializer(serializers.ModelSerializer):
    def get_fields(self) -> dict[str, serializers.Field]:
        """Mark every field as present. The schema would call one with a default optional."""
        fields = super().get_fields()
        for name in fields.keys() - self._declared_fields.keys():
            fields[name].required = True
        return fields


class PatientSerializer(RowSerializer):
    site = serializers.CharField(source="site.name")

    class Meta:
        model = Patient
        fields = ["id", "site", "number", "name", "birth_date", "sex", "created_at"]


class PatientModelSerializer(RowSerializer):
    version = serializers.IntegerField(min_value=1)  # the column's range differs by database
    n_bytes = serializers.IntegerField(source="blob.n_bytes")
    sha256 = serializers.CharField(source="blob.sha256")
    options = serializers.DictField(child=OptionValueField())

    class Meta:
        model = PatientModel
        fields = [
            *("id", "codec", "options", "lead", "sampling_rate", "version", "n_bytes", "sha256"),
            *("created_at", "trained_on", "retired", "recordings"),
        ]


class UploadedFileSerializer(RowSerializer):
    class Meta:
        model = UploadedFile
        fields = ["name", "n_bytes", "sha256"]


class ChannelSummarySerializer(serializers.Serializer):
    label = serializers.CharField()  # type: ignore[assignment]
    sampling_rate = serializers.FloatField()
    unit = serializers.CharField()
    n_samples = serializers.IntegerField()


class UploadedChannelSerializer(ChannelSummarySerializer):
    lossy_before_upload = serializers.CharField(
        source="lossy",
        allow_blank=True,
        help_text="What had altered the uploaded samples, if anything. The recording's "
        "`lossless` says whether the archive keeps them exactly.",
    )
    status = serializers.ListField(
        child=serializers.CharField(), default=list, help_text=_STATUS_HELP
    )
    derived = serializers.BooleanField(default=False)
    skew_s = serializers.FloatField(default=0, help_text=_SKEW_HELP)

    def to_representation(self, instance: dict[str, Any]) -> dict[str, Any]:
        """A list has hundreds of channels, whose rows are JSON already, so no field is asked."""
        return {
            name: instance[name] for name in ("label", "sampling_rate", "unit", "n_samples")
        } | {
            "lossy_before_upload": instance["lossy"],
            "status": instance.get("status", []),
            "derived": instance.get("derived", False),
            "skew_s": instance.get("skew_s", 0.0),
        }


class StatedPatientSerializer(serializers.Serializer):
    number = serializers.CharField(required=False)
    name = serializers.CharField(required=False)
    birth_date = serializers.CharField(required=False)
    sex = serializers.CharField(required=False)
    issuer = serializers.CharField(required=False)


class CopiesSerializer(serializers.Serializer):
    intact = serializers.IntegerField(help_text="How many stores hold all of it, undamaged.")
    configured = serializers.IntegerField(help_text="2 if the archive has a mirror, otherwise 1.")
    backed_up = serializers.BooleanField(help_text="A backup holds all of it.")
    damaged = serializers.BooleanField(help_text="No copy is intact: send its files again.")


class LiveSerializer(serializers.Serializer):
    """How far a streamed recording has come, until it is stored."""

    stream = serializers.UUIDField(help_text="The id that its sender uses.")
    is_open = serializers.BooleanField(help_text="It still takes pieces.")
    duration_s = serializers.FloatField(help_text="The whole recording's length so far.")
    newest_sample_at = serializers.DateTimeField(allow_null=True, help_text="When that arrived.")
    age_s = serializers.FloatField(allow_null=True, help_text="How long ago that was.")
    continued_in = serializers.UUIDField(allow_null=True, help_text="The next day's recording.")


class RecordingSerializer(RowSerializer):
    patient = serializers.CharField(source="patient.number", allow_null=True)
    patient_id = serializers.UUIDField(allow_null=True)
    site = serializers.CharField(source="site.name")
    stated_patient = StatedPatientSerializer()
    stored_bytes = serializers.IntegerField(allow_null=True)
    start_time = serializers.SerializerMethodField()
    channels = UploadedChannelSerializer(many=True)
    files = UploadedFileSerializer(many=True)
    documents = DocumentSerializer(many=True)
    options = serializers.DictField(child=OptionValueField())
    copies = serializers.SerializerMethodField()
    live = serializers.SerializerMethodField()
    warnings = serializers.SerializerMethodField()
    identity_warning = serializers.SerializerMethodField(
        help_text="How the file's patient differs from the chart's. It is also first in `warnings`."
    )
    doubt = serializers.CharField(
        allow_blank=True, help_text="Why it would be held if it came today, until an admin decides."
    )
    is_duplicate = serializers.BooleanField(
        help_text="Its chart has the same upload under another id, and lists only that one."
    )

    class Meta:
        model = Recording
        fields = [
            *("id", "status", "error", "patient", "patient_id", "site"),
            *("sent_for", "stated_patient", "identity_warning", "doubt", "is_duplicate"),
            *("uploaded_at", "stored_at", "original_bytes", "stored_bytes", "model_bytes"),
            *("codec", "target", "options", "block_samples", "lossless"),
            *("format", "start_time", "recorded_at", "duration_s", "channels", "files"),
            *("documents", "warnings", "copies", "live"),
            *("aged_at", "lossless_copy_until", "legal_hold", "deleted_at", "erase_at"),
        ]

    def get_start_time(self, recording: Recording) -> str | None:
        return recording.start_time or None

    def get_warnings(self, recording: Recording) -> list[str]:
        damage = [protection.DAMAGE_WARNING] if protection.is_damaged(recording) else []
        return [*cautions.all_warnings(recording), *damage]

    @extend_schema_field(CopiesSerializer)
    def get_copies(self, recording: Recording) -> dict[str, Any]:
        return vars(protection.of(recording))

    @extend_schema_field(LiveSerializer(allow_null=True))
    def get_live(self, recording: Recording) -> dict[str, Any] | None:
        progress = progress_of(recording)
        return progress_json(progress) if progress else None

    def get_identity_warning(self, recording: Recording) -> str:
        return cautions.identity_warning(recording)


def recording_json(recording: Recording) -> dict[str, Any]:
    prefetch_related_objects([recording], "files")  # Two of the fields need them.
    return _recording_serializer().to_representation(recording)


@cache
def _recording_serializer() -> RecordingSerializer:
    """Return one shared serializer, because building its fields takes far longer than using it."""
    return RecordingSerializer()


class RecordingDetailSerializer(RecordingSerializer):
    """A recording in detail. Only physicians get what its file says around the samples."""

    statements = serializers.ListField(child=serializers.CharField(), required=False)
    measurements = MeasurementSerializer(many=True, required=False)
    device = serializers.CharField(required=False)
    readings = ReadingSerializer(many=True, required=False, help_text="The leading one first.")
    identifiers = IdentifiersSerializer(required=False)
    acquisition = AcquisitionSerializer(required=False)
    order = OrderSerializer(required=False, help_text="The order that it answers, if any.")
    has_median_beats = serializers.BooleanField(required=False)
    title = serializers.CharField(required=False, help_text="That of an Encapsulated PDF.")
    conflicts = serializers.ListField(
        child=serializers.UUIDField(),
        required=False,
        help_text="Recordings with the same SOP Instance UID and other content. Absent if none.",
    )

    class Meta(RecordingSerializer.Meta):
        fields = [*RecordingSerializer.Meta.fields, "statements", "measurements", "device"]
        fields += ["readings", "identifiers", "acquisition", "has_median_beats", "title"]
        fields += ["order", "conflicts"]


class SamplesField(serializers.ListField):
    child = serializers.IntegerField(allow_null=True)


class TraceSerializer(serializers.Serializer):
    label = serializers.CharField()  # type: ignore[assignment]
    sampling_rate = serializers.FloatField()
    unit = serializers.CharField()
    gain = serializers.FloatField()
    baseline = serializers.FloatField()
    samples = SamplesField()


class SegmentChannelSerializer(ChannelSummarySerializer, TraceSerializer):
    lossy = serializers.CharField(
        allow_blank=True, help_text="What altered these samples, here or before the upload."
    )
    derived = serializers.BooleanField()
    status = serializers.ListField(child=serializers.CharField(), help_text=_STATUS_HELP)
    skew_s = serializers.FloatField(help_text=_SKEW_HELP)


class AnnotationSerializer(serializers.Serializer):
    onset_s = serializers.FloatField(help_text="From the segment's `start_s`.")
    code = serializers.CharField(help_text="A short symbol, such as a beat's label.")
    text = serializers.CharField()
    duration_s = serializers.FloatField(allow_null=True)
    channel = serializers.IntegerField(
        allow_null=True, help_text="An index into the segment's `channels`, if it is of one there."
    )
    annotator = serializers.CharField(help_text="The set that it belongs to, such as WFDB's atr.")
    subtype = serializers.IntegerField(help_text="WFDB's field.")
    number = serializers.IntegerField(help_text="WFDB's field.")


class SegmentSerializer(serializers.Serializer):
    """A stretch of integer samples: physical = (sample - baseline) / gain, in `unit`."""

    # For the schema alone: `segments` writes this form without a pass over every sample.

    id = serializers.UUIDField(allow_null=True)
    start_s = serializers.FloatField()
    duration_s = serializers.FloatField()
    start_time = serializers.CharField(allow_null=True)
    channels = SegmentChannelSerializer(many=True)
    annotations = AnnotationSerializer(many=True)
    identity_warning = serializers.CharField(allow_blank=True)
    quality = QualityReportSerializer()
    live = LiveSerializer(required=False)


class MedianBeatsSerializer(serializers.Serializer):
    """The file's own median beats, and their fiducial points. Both are empty if it has none."""

    channels = SegmentChannelSerializer(many=True)
    annotations = AnnotationSerializer(many=True)


class ComparedCodecSerializer(serializers.Serializer):
    """A codec that refuses the target has only `codec` and `refused`."""

    codec = serializers.CharField()
    refused = serializers.CharField(allow_null=True)
    target = serializers.CharField(required=False)
    stored_bytes = serializers.IntegerField(required=False)
    model_bytes = serializers.IntegerField(required=False)
    bit_rate = serializers.FloatField(required=False)
    ratio = serializers.FloatField(required=False, allow_null=True)
    correction_share = serializers.FloatField(required=False)
    worst_block = BlockErrorsSerializer(required=False)
    r_peaks_lost = serializers.IntegerField(required=False)
    r_peaks_added = serializers.IntegerField(required=False)
    r_peaks_moved = serializers.IntegerField(required=False)
    quality = BriefQualityReportSerializer(required=False)


class ComparisonSerializer(serializers.Serializer):
    """Size and quality of several codecs on one stretch."""

    start_s = serializers.FloatField()
    duration_s = serializers.FloatField()
    leads = serializers.ListField(child=serializers.CharField())
    against = serializers.ChoiceField(["original samples", "decoded samples"])
    note = serializers.CharField(allow_null=True)
    ratio_base = serializers.CharField(allow_null=True)
    base_bytes = serializers.FloatField(allow_null=True)
    results = ComparedCodecSerializer(many=True)


class TriedCodecSerializer(ComparedCodecSerializer):
    """A codec that refuses the target has only `codec` and `refused`."""

    decoded = serializers.ListField(
        child=SamplesField(), required=False, help_text="The samples of each of `channels`."
    )


class TrialResultSerializer(ComparisonSerializer):
    """A comparison on a file, with the first seconds of the stretch as sent and as decoded."""

    results = TriedCodecSerializer(many=True)
    channels = TraceSerializer(many=True)


class CodecOptionSerializer(serializers.Serializer):
    """A choice has `choices`; a number has `minimum` and `maximum`."""

    name = serializers.CharField()
    help = serializers.CharField()
    type = serializers.ChoiceField(["choice", "integer", "number"])
    default = OptionValueField()
    choices = serializers.ListField(child=serializers.CharField(), required=False)
    minimum = serializers.FloatField(required=False)
    maximum = serializers.FloatField(required=False)


class CodecSerializer(serializers.Serializer):
    name = serializers.CharField()
    summary = serializers.CharField()
    lossless = serializers.BooleanField()
    default_target = serializers.CharField()
    accepts_bit_rate = serializers.BooleanField()
    uses_patient_model = serializers.BooleanField()
    options = CodecOptionSerializer(many=True)


class AuditEventSerializer(RowSerializer):
    user = serializers.CharField(source="user.username", allow_null=True)
    site = serializers.CharField(source="site.name", allow_null=True)
    detail = serializers.DictField(
        source="whole_detail", help_text="Its members depend on `action`."
    )
    token_id = serializers.IntegerField(allow_null=True)  # the column's range differs by database

    class Meta:
        model = AuditEvent
        fields = ["id", "at", "user", "site", "action", "patient_id", "recording_id", "detail"]
        fields += ["address", "credential", "token_id", "issued_by"]


class TallySerializer(serializers.Serializer):
    n_recordings = serializers.IntegerField()
    original_bytes = serializers.IntegerField()
    stored_bytes = serializers.IntegerField()
    saved_bytes = serializers.IntegerField()
    compression_ratio_uploaded_bytes = serializers.FloatField(allow_null=True)
    blob_bytes = serializers.IntegerField()
    model_bytes = serializers.IntegerField()
    kept_upload_bytes = serializers.IntegerField()


class SavingsLineSerializer(TallySerializer):
    """Has the field that `by` names. A patient's line also has `site` and `patient_id`."""

    # For the schema alone.

    site = serializers.CharField(required=False)
    codec = serializers.CharField(required=False)
    day = serializers.DateField(required=False)
    month = serializers.CharField(required=False, help_text="Such as 2024-05.")
    patient = serializers.CharField(required=False, allow_null=True)
    patient_id = serializers.UUIDField(required=False, allow_null=True)


class SavingsSerializer(TallySerializer):
    by_site = serializers.DictField(child=TallySerializer())
    by_codec = serializers.DictField(child=TallySerializer())
