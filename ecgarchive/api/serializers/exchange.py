"""Define the JSON of the change feed, peers, refusals and the outbox."""

from rest_framework import serializers

from ecgarchive.api.serializers.strict import Input, StrictInput
from ecgarchive.archive.exchange import feed
from ecgarchive.archive.models import Change, Protocol


class FeedQuerySerializer(Input):
    cursor = serializers.IntegerField(
        default=0,
        min_value=0,
        max_value=feed.MAX_CURSOR,
        help_text="That of the last answer. Default: the beginning.",
    )
    limit = serializers.IntegerField(default=100, min_value=1, max_value=1000)


class ChangeSerializer(serializers.Serializer):
    cursor = serializers.CharField(source="position")
    kind = serializers.CharField(help_text=f"One of {', '.join(Change.Kind.values)}.")
    at = serializers.DateTimeField()
    site = serializers.CharField(source="site.name")
    recording_id = serializers.UUIDField()
    patient_id = serializers.UUIDField(help_text="Its chart just after the change.")


class FeedSerializer(serializers.Serializer):
    results = ChangeSerializer(many=True, source="changes")
    cursor = serializers.CharField(help_text="Send this with the next request.")
    has_more = serializers.BooleanField(help_text="Whether to ask again at once.")


class NewPeerSerializer(StrictInput):
    name = serializers.CharField(help_text="Its AE title, or the first component of MSH-3.")
    protocol = serializers.ChoiceField(Protocol.values)
    site = serializers.CharField(required=False, help_text="Needed from admins of several.")
    address = serializers.CharField(default="", allow_blank=True, help_text="HOST or HOST:PORT.")
    uses_tls = serializers.BooleanField(default=False, help_text="Call it over TLS.")
    gets_results = serializers.BooleanField(
        default=None, allow_null=True, help_text="Default: if it is an HL7 peer with a port."
    )
    gets_pdf = serializers.BooleanField(default=False)


class PeerSerializer(serializers.Serializer):
    id = serializers.IntegerField()
    name = serializers.CharField()
    protocol = serializers.ChoiceField(Protocol.values)
    site = serializers.CharField(source="site.name")
    address = serializers.CharField(allow_blank=True)
    uses_tls = serializers.BooleanField()
    gets_results = serializers.BooleanField()
    gets_pdf = serializers.BooleanField()
    last_contact_at = serializers.DateTimeField(allow_null=True)


class RefusalSerializer(serializers.Serializer):
    id = serializers.IntegerField()
    at = serializers.DateTimeField()
    site = serializers.CharField(source="site.name", allow_null=True, help_text="Null if unknown.")
    protocol = serializers.CharField(help_text="dicom, hl7 or folder.")
    sender = serializers.CharField(allow_blank=True)
    address = serializers.CharField(allow_blank=True)
    subject = serializers.CharField(allow_blank=True)
    reason = serializers.CharField()


class OutboxQuerySerializer(Input):
    sent = serializers.BooleanField(default=False, help_text="List those sent in the last week.")


class OutgoingSerializer(serializers.Serializer):
    id = serializers.IntegerField()
    peer_id = serializers.IntegerField()
    peer = serializers.CharField(source="peer.name")
    site = serializers.CharField(source="peer.site.name")
    kind = serializers.CharField()
    recording_id = serializers.UUIDField(allow_null=True)
    created_at = serializers.DateTimeField()
    attempts = serializers.IntegerField()
    next_try_at = serializers.DateTimeField()
    last_error = serializers.CharField(allow_blank=True)
    sent_at = serializers.DateTimeField(allow_null=True)
