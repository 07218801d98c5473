"""Define the JSON of physicians' readings, and of the rows that sum a reading up."""

from rest_framework import serializers

from ecgarchive.api.serializers.record import MeasurementSerializer
from ecgarchive.api.serializers.strict import StrictInput
from ecgarchive.archive.patients import cautions
from ecgarchive.archive.reading.rows import Row
from ecgarchive.formats.interpretation import COMPARATORS


class NewMeasurementSerializer(StrictInput):
    name = serializers.CharField(max_length=100, help_text="Such as qt_interval, or any other.")
    value = serializers.FloatField()
    unit = serializers.CharField(max_length=40, allow_blank=True)
    comparator = serializers.ChoiceField(COMPARATORS, required=False)
    formula = serializers.CharField(max_length=40, required=False, allow_blank=True)


class NewVersionSerializer(StrictInput):
    """A version is whole: it takes nothing over from the one before it."""

    base_version = serializers.IntegerField(
        min_value=0, help_text="The latest version that you have seen, or 0 if there was none."
    )
    statements = serializers.ListField(child=serializers.CharField(allow_blank=True))
    measurements = NewMeasurementSerializer(many=True)
    note = serializers.CharField(allow_blank=True, default="")
    confirm = serializers.BooleanField(default=False, help_text="Otherwise it is a draft.")
    patient_id = serializers.UUIDField(
        required=False, help_text="The chart in which you saw it. 409 if it is now in another."
    )


class ContentSerializer(serializers.Serializer):
    statements = serializers.ListField(child=serializers.CharField())
    measurements = MeasurementSerializer(many=True)
    note = serializers.CharField(allow_blank=True)


class VersionSerializer(ContentSerializer):
    version = serializers.IntegerField()
    author = serializers.CharField()
    saved_at = serializers.DateTimeField()
    is_confirmed = serializers.BooleanField()


class HistorySerializer(serializers.Serializer):
    version = serializers.IntegerField(help_text="The latest, or 0. Send it as `base_version`.")
    current = ContentSerializer(help_text="The latest version, or else the file's reading.")
    versions = VersionSerializer(many=True, help_text="The latest first.")


class WorklistQuerySerializer(serializers.Serializer):
    site = serializers.CharField(required=False)
    location = serializers.CharField(required=False, help_text="Exactly as in the rows.")
    first_day = serializers.DateField(required=False, help_text="In the site's time zone.")
    last_day = serializers.DateField(required=False, help_text="It is included.")


class ReadingRowSerializer(serializers.Serializer):
    id = serializers.UUIDField(source="recording.pk")
    status = serializers.CharField(source="recording.status", help_text="Such as stored.")
    site = serializers.CharField(source="recording.site.name")
    patient = serializers.CharField(source="recording.patient.number")
    patient_id = serializers.UUIDField(source="recording.patient_id")
    patient_name = serializers.CharField(source="recording.patient.name", allow_blank=True)
    identity_warning = serializers.SerializerMethodField()
    recorded_at = serializers.DateTimeField(source="recording.recorded_at", allow_null=True)
    uploaded_at = serializers.DateTimeField(source="recording.uploaded_at")
    duration_s = serializers.FloatField(source="recording.duration_s")
    location = serializers.CharField(source="recording.location", allow_blank=True)
    accession = serializers.CharField(source="recording.accession", allow_blank=True)
    rate = MeasurementSerializer(allow_null=True)
    qtc = MeasurementSerializer(allow_null=True)
    statement = serializers.CharField(allow_blank=True, help_text="An alert, or else the first.")
    severity = serializers.CharField(allow_blank=True, help_text="Such as Abnormal ECG.")
    is_critical = serializers.BooleanField(help_text="By the cart, and not confirmed yet.")
    is_confirmed = serializers.BooleanField()
    author = serializers.CharField(allow_blank=True, help_text="Empty for a cart's reading.")
    has_draft = serializers.BooleanField(help_text="A draft is newer than the leading reading.")

    def get_identity_warning(self, row: Row) -> str:
        return cautions.identity_warning(row.recording)
