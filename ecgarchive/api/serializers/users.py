"""Define the JSON of users and tokens."""

from rest_framework import serializers

from ecgarchive.api.serializers.strict import StrictInput
from ecgarchive.archive.models import Role
from ecgarchive.archive.users import accounts


def _days() -> serializers.IntegerField:
    return serializers.IntegerField(
        required=False,
        min_value=1,
        max_value=accounts.MAX_TOKEN_DAYS,
        help_text="Until the token expires. Default: it does not.",
    )


class NewTokenSerializer(StrictInput):
    days = _days()


class NewUserSerializer(StrictInput):
    name = serializers.CharField()
    role = serializers.ChoiceField(Role.values)
    sites = serializers.ListField(
        child=serializers.CharField(), default=list, help_text="Needed from admins of several."
    )
    token_days = _days()


class UserChangeSerializer(StrictInput):
    role = serializers.ChoiceField(Role.values, required=False)
    sites = serializers.ListField(child=serializers.CharField(), required=False, allow_empty=False)


class TokenSerializer(serializers.Serializer):
    id = serializers.IntegerField()
    created_at = serializers.DateTimeField()
    expires_at = serializers.DateTimeField(allow_null=True)
    issued_by = serializers.CharField(help_text="A user, `command line`, or empty if unknown.")


class MemberSerializer(serializers.Serializer):
    id = serializers.IntegerField(source="user.pk")
    name = serializers.CharField(source="user.username")
    role = serializers.CharField(source="user.role")
    sites = serializers.ListField(child=serializers.CharField())
    manageable = serializers.BooleanField()
    has_password = serializers.BooleanField(source="user.has_usable_password")
    single_sign_on = serializers.BooleanField(source="user.oidc_issuer")
    tokens = TokenSerializer(many=True)


class SecretsSerializer(serializers.Serializer):
    """A new user's secrets, which are shown only once."""

    id = serializers.IntegerField(help_text="The user's.")
    password = serializers.CharField(required=False)
    token = serializers.CharField(required=False)
