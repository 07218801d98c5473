"""Compare a recording with the previous ECG of its chart."""

from uuid import UUID

from drf_spectacular.utils import extend_schema
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.serializers.requests import SerialQuerySerializer
from ecgarchive.api.serializers.serial import SerialComparisonSerializer, comparison_json
from ecgarchive.archive.retrieval import serial


class SerialComparison(APIView):
    @extend_schema(parameters=[SerialQuerySerializer], responses=SerialComparisonSerializer)
    def get(self, request: Request, id: UUID) -> Response:
        """Median beats of this ECG and the previous one, and the changes in their measurements."""
        asked = SerialQuerySerializer(data=request.query_params).values()
        compared = serial.compare(caller(request), id, asked.get("previous"))
        return Response(comparison_json(compared))
