"""Take a recording while it is being made: the routes under streams/."""

from uuid import UUID

from django.http import HttpResponseBase, JsonResponse
from django.urls import reverse
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.defaults import JsonParser
from ecgarchive.api.problems import problem
from ecgarchive.api.serializers.responses import RecordingSerializer, recording_json
from ecgarchive.api.serializers.streams import (
    OpeningSerializer,
    PieceReceiptSerializer,
    PieceSerializer,
    parse_piece,
)
from ecgarchive.archive.streams import bundles, requests

_JSON = "application/json"
_PARSERS = {_JSON: parse_piece, bundles.MEDIA_TYPE: bundles.piece_in}
_MAX_PIECE_BYTES = 2**23


class Streams(APIView):
    parser_classes = (JsonParser,)

    @extend_schema(request=OpeningSerializer, responses={201: RecordingSerializer})
    def post(self, request: Request) -> HttpResponseBase:
        """Open a stream. Its id is that of its first recording, whose status is `live`."""
        requests.require_sender(caller(request))
        form = OpeningSerializer(data=request.data)
        asked = form.opening()
        recording = requests.open_stream(caller(request), form.validated_data.get("site"), asked)
        location = reverse("recording", args=[recording.pk])
        return Response(recording_json(recording), status=201, headers={"Location": location})


class Pieces(APIView):
    @extend_schema(
        request={_JSON: PieceSerializer, bundles.MEDIA_TYPE: OpenApiTypes.BINARY},
        responses=PieceReceiptSerializer,
    )
    def post(self, request: Request, id: UUID) -> HttpResponseBase:
        """Add samples, in any order. They are durable on return, and a repeat changes nothing."""
        user, media_type = caller(request), request._request.content_type
        requests.require_sender(user)
        if not (parse := _PARSERS.get(media_type or "")):
            return problem(415, f"Send {' or '.join(_PARSERS)}.")
        body = request._request.read(_MAX_PIECE_BYTES + 1)
        if len(body) > _MAX_PIECE_BYTES:
            return problem(413, f"A piece has at most {_MAX_PIECE_BYTES:,} bytes; send less.")
        receipt = requests.append(user, id, parse(body))
        return JsonResponse(vars(receipt))


class Close(APIView):
    @extend_schema(request=None, responses={202: RecordingSerializer})
    def post(self, request: Request, id: UUID) -> Response:
        """Close a stream. Its last recording, which is returned, goes on to `stored`."""
        return Response(recording_json(requests.close(caller(request), id)), status=202)
