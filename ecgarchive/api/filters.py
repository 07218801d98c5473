"""Query parameters of the lists. A time range includes its start and leaves out its end."""

from django_filters import rest_framework as filters

from ecgarchive.archive.models import AuditEvent, Patient, Recording, Status


class RecordingFilter(filters.FilterSet):
    patient = filters.CharFilter("patient__number", label="The patient's record number")
    patient_id = filters.UUIDFilter()
    site = filters.CharFilter("site__name")
    status = filters.ChoiceFilter(choices=Status.choices)
    uploaded_after = filters.IsoDateTimeFilter("uploaded_at", "gte")
    uploaded_before = filters.IsoDateTimeFilter("uploaded_at", "lt")
    recorded_after = filters.IsoDateTimeFilter("recorded_at", "gte")
    recorded_before = filters.IsoDateTimeFilter("recorded_at", "lt")

    class Meta:
        model = Recording
        fields = ["codec"]


class PatientFilter(filters.FilterSet):
    site = filters.CharFilter("site__name")

    class Meta:
        model = Patient
        fields = ["number"]


class AuditFilter(filters.FilterSet):
    user = filters.CharFilter("user__username")
    site = filters.CharFilter("site__name")
    after = filters.IsoDateTimeFilter("at", "gte")
    before = filters.IsoDateTimeFilter("at", "lt")

    class Meta:
        model = AuditEvent
        fields = ["action", "patient_id", "recording_id"]
