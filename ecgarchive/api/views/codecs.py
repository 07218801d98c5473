"""List the codecs, and try them on a file."""

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.serializers.requests import (
    CompareQuerySerializer,
    UploadSerializer,
)
from ecgarchive.api.serializers.responses import (
    CodecSerializer,
    TrialResultSerializer,
)
from ecgarchive.api.strict_query import StrictQuery
from ecgarchive.archive.ingest import codec_trials
from ecgarchive.archive.users import permissions
from ecgarchive.codecs import all_codecs

_HINTS = ("format", "sampling_rate", "unit")


class Codecs(StrictQuery):
    @extend_schema(responses=CodecSerializer(many=True))
    def get(self, request: Request) -> Response:
        """Every codec, with its default target and its options."""
        return Response([codec.describe() for codec in all_codecs()])


class TrialSerializer(CompareQuerySerializer, UploadSerializer):
    patient = site = codec = options = block_samples = uploads = None  # type: ignore[assignment]
    codecs = serializers.ListField(
        child=serializers.CharField(allow_blank=True),
        required=False,
        help_text="Names, separated by commas. Default: all.",
    )


class Trial(APIView):
    @extend_schema(request=TrialSerializer, responses=TrialResultSerializer)
    def post(self, request: Request) -> Response:
        """Size, quality and traces of several codecs on a file, which is not archived."""
        permissions.require(caller(request), permissions.Right.UPLOAD)  # before the body is read
        body = TrialSerializer(data=request.data)
        selection, asked = body.selection(), body.validated_data
        files = body.incoming_files()
        hints = {name: asked[name] for name in _HINTS if name in asked}
        return Response(
            codec_trials.compare(
                caller(request), files, selection, asked.get("codecs"), asked.get("target"), hints
            )
        )
