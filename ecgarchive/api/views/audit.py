"""Serve the audit log."""

from django.http import HttpResponseBase
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.generics import ListAPIView
from rest_framework.request import Request
from rest_framework.response import Response

from ecgarchive.api.auth import caller
from ecgarchive.api.filters import AuditFilter
from ecgarchive.api.renderers import downloads
from ecgarchive.api.serializers.responses import AuditEventSerializer
from ecgarchive.api.serializers.strict import Input
from ecgarchive.api.strict_query import StrictQuery
from ecgarchive.archive.audit import export, listing
from ecgarchive.archive.models import AuditEvent
from ecgarchive.archive.users import permissions

_MEDIA_TYPES = {
    export.Format.CSV: "text/csv; charset=utf-8",
    export.Format.JSONL: "application/x-ndjson",
}


class Audit(StrictQuery, ListAPIView):
    """Who uploaded and who read what, newest first."""

    queryset = AuditEvent.objects.none()
    serializer_class = AuditEventSerializer
    filterset_class = AuditFilter

    def list(self, request: Request) -> Response:
        visible = permissions.audit_events(caller(request))
        where = AuditFilter(request.query_params, visible).lookups()
        events = listing.newest_first(caller(request), visible, where)
        page = self.paginate_queryset(events)  # type: ignore[arg-type]
        return self.get_paginated_response(AuditEventSerializer(page, many=True).data)


class ExportQuerySerializer(Input):
    format = serializers.ChoiceField([each.value for each in export.Format], default="jsonl")
    cursor = serializers.IntegerField(
        default=0,
        min_value=0,
        max_value=export.MAX_CURSOR,
        help_text="The id of the last event that you have.",
    )
    limit = serializers.IntegerField(
        required=False, min_value=1, max_value=2**31 - 1, help_text="Default: all events."
    )


class Export(StrictQuery):
    other_parameters = tuple(ExportQuerySerializer().fields)

    @extend_schema(
        parameters=[ExportQuerySerializer],
        responses={
            (200, "application/x-ndjson"): OpenApiTypes.STR,
            (200, "text/csv"): OpenApiTypes.STR,
        },
    )
    def get(self, request: Request) -> HttpResponseBase:
        """The events of your sites after a cursor, oldest first, with their hashes."""
        events = permissions.audit_events(caller(request))
        asked = ExportQuerySerializer(data=request.query_params).values()
        format = export.Format(asked["format"])
        pieces = export.pieces(events, format, asked["cursor"], asked.get("limit"))
        name = f"audit-after-{asked['cursor']}.{format}"
        return downloads.download(pieces, _MEDIA_TYPES[format], name)
