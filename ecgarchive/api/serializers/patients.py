"""Define the JSON of corrections, merges and likely duplicates."""

from rest_framework import serializers

from ecgarchive.api.serializers.responses import PatientSerializer
from ecgarchive.api.serializers.strict import StrictInput
from ecgarchive.archive.models import Patient, Sex
from ecgarchive.archive.patients import duplicates


class CorrectionSerializer(StrictInput):
    number = serializers.CharField(required=False, max_length=Patient.MAX_NUMBER)
    name = serializers.CharField(required=False, allow_blank=True, max_length=Patient.MAX_NAME)
    birth_date = serializers.DateField(required=False, allow_null=True)
    sex = serializers.ChoiceField(Sex.values, required=False, allow_blank=True)


class DestinationSerializer(StrictInput):
    patient = serializers.CharField(
        max_length=Patient.MAX_NUMBER, help_text="A record number. A new one creates the patient."
    )


class MergeSerializer(StrictInput):
    into = serializers.CharField(
        max_length=Patient.MAX_NUMBER, help_text="The record number of the patient who remains."
    )


class DistinctSerializer(StrictInput):
    patient = serializers.CharField(
        max_length=Patient.MAX_NUMBER, help_text="The record number of the other chart."
    )


class MergedPatientSerializer(PatientSerializer):
    contradictions = serializers.ListField(
        child=serializers.CharField(),
        help_text="The details in which the two charts differed. If any, check the merge.",
    )

    class Meta(PatientSerializer.Meta):
        fields = [*PatientSerializer.Meta.fields, "contradictions"]


class DuplicateSerializer(serializers.Serializer):
    first = PatientSerializer()
    second = PatientSerializer()
    reason = serializers.ChoiceField([duplicates.SIMILAR_NUMBER, duplicates.SAME_DETAILS])
    differing = serializers.ListField(child=serializers.CharField())
