"""Define the JSON of site policy, deletion, approvals and integrity checks."""

from typing import Any

from rest_framework import serializers

from ecgarchive.api.serializers.strict import StrictInput
from ecgarchive.archive.integrity import verification
from ecgarchive.archive.models import ApprovalRequest
from ecgarchive.archive.retention import deletion, policy

_DAYS: dict[str, Any] = {"min_value": 0, "max_value": policy.MAX_DAYS}


class AgeingSerializer(StrictInput):
    ageing_after_days = serializers.IntegerField(required=False, allow_null=True, **_DAYS)
    ageing_codec = serializers.CharField(required=False)
    ageing_target = serializers.CharField(required=False, allow_blank=True)


class PolicyChangeSerializer(AgeingSerializer):
    allowed_codecs = serializers.ListField(child=serializers.CharField(), required=False)
    loosest_target = serializers.CharField(required=False, allow_blank=True)
    lossless_copy_days = serializers.IntegerField(required=False, **_DAYS)
    deletion_grace_days = serializers.IntegerField(required=False, **_DAYS)
    min_retention_days = serializers.IntegerField(required=False, **_DAYS)
    require_approval = serializers.BooleanField(required=False)
    time_zone = serializers.CharField(required=False, allow_blank=True)
    issuers = serializers.ListField(child=serializers.CharField(), required=False)
    placeholder_numbers = serializers.ListField(child=serializers.CharField(), required=False)


class PolicySerializer(PolicyChangeSerializer):
    def get_fields(self) -> dict[str, serializers.Field]:
        """Mark every field as present in a response."""
        fields = super().get_fields()
        for field in fields.values():
            field.required = True
        return fields


class ForecastSerializer(serializers.Serializer):
    codec = serializers.CharField()
    target = serializers.CharField()
    after_days = serializers.IntegerField()
    n_recordings = serializers.IntegerField()
    n_tried = serializers.IntegerField()
    lossless_bytes = serializers.IntegerField()
    aged_bytes = serializers.IntegerField()
    saved_bytes = serializers.IntegerField()


class ReasonSerializer(StrictInput):
    reason = serializers.CharField(required=False, allow_blank=True, max_length=deletion.MAX_REASON)


class ApprovalRequestSerializer(serializers.Serializer):
    id = serializers.UUIDField()
    site = serializers.CharField(source="site.name")
    kind = serializers.ChoiceField(ApprovalRequest.Kind.values)
    recording_id = serializers.UUIDField(allow_null=True)
    reason = serializers.CharField()
    changes = serializers.DictField()
    requested_at = serializers.DateTimeField()
    requested_by = serializers.CharField(allow_null=True)


class FindingSerializer(serializers.Serializer):
    part = serializers.ChoiceField([part.value for part in verification.Part])
    key = serializers.CharField()
    fault = serializers.CharField()
    recordings = serializers.ListField(child=serializers.UUIDField())
    checked_at = serializers.DateTimeField()


class IntegritySerializer(serializers.Serializer):
    n_faults = serializers.IntegerField()
    findings = FindingSerializer(many=True)
    oldest_check_at = serializers.DateTimeField(allow_null=True)
    n_orphans = serializers.IntegerField()
    orphan_bytes = serializers.IntegerField()
