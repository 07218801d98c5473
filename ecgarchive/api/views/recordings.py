"""Upload, list and read recordings: the routes under recordings/."""

from dataclasses import asdict, replace
from typing import Any, TypeVar
from uuid import UUID

from django.conf import settings
from django.db.models import QuerySet
from django.http import HttpResponseBase
from django.urls import reverse
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework.generics import ListAPIView
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.filters import RecordingFilter
from ecgarchive.api.renderers import downloads, quality, segments
from ecgarchive.api.serializers.quality import QualityReportSerializer
from ecgarchive.api.serializers.requests import (
    CompareQuerySerializer,
    DocumentQuerySerializer,
    ExportQuerySerializer,
    MedianBeatsQuerySerializer,
    SegmentQuerySerializer,
    SelectionSerializer,
    UploadSerializer,
)
from ecgarchive.api.serializers.responses import (
    ComparisonSerializer,
    MedianBeatsSerializer,
    RecordingDetailSerializer,
    RecordingSerializer,
    SegmentSerializer,
    recording_json,
)
from ecgarchive.api.serializers.summary import SummarySerializer
from ecgarchive.api.strict_query import StrictQuery
from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.ingest import instances, resumable, uploads
from ecgarchive.archive.jobs import job_queue
from ecgarchive.archive.models import Recording
from ecgarchive.archive.patients import cautions, repeats
from ecgarchive.archive.retrieval import interpretations, kept_files, reads, summaries
from ecgarchive.archive.users import permissions
from ecgarchive.worker.tasks import notify

Answer = TypeVar("Answer", bound=HttpResponseBase)


class Recordings(StrictQuery, ListAPIView):
    queryset = Recording.objects.none()
    serializer_class = RecordingSerializer
    filterset_class = RecordingFilter

    def get_queryset(self) -> QuerySet[Recording]:
        visible = repeats.listed_for(caller(self.request)).order_by("-uploaded_at", "pk")
        joined = visible.select_related("site", "patient", "blob", "lossless_copy")
        return joined.prefetch_related("files", "patient_models__blob")

    @extend_schema(
        request=UploadSerializer, responses={202: RecordingSerializer, 200: RecordingSerializer}
    )
    def post(self, request: Request) -> Response:
        """Upload one recording. 202: it is on durable storage. 200: it was sent before."""
        permissions.require(caller(request), permissions.Right.UPLOAD)  # before the body is read
        form = UploadSerializer(data=request.data)
        upload = form.upload()
        with resumable.assembled(caller(request), form.validated_data.get("uploads", ())) as files:
            upload = replace(upload, files=[*upload.files, *files])
            receipt = uploads.accept(caller(request), upload, notify)
        described = recording_json(receipt.recording)
        return Response(
            described | {"warnings": [*described["warnings"], *receipt.notes]},
            status=200 if receipt.is_repeat else 202,
            headers={"Location": reverse("recording", args=[receipt.recording.pk])},
        )


class RecordingStatus(APIView):
    @extend_schema(responses=RecordingDetailSerializer)
    def get(self, request: Request, id: UUID) -> Response:
        """A recording's status, sizes and description. Physicians also get its interpretation."""
        recording = permissions.recording(caller(request), id)
        found = interpretations.shown_to(caller(request), recording) or {}
        conflicts = instances.conflicts_shown_to(caller(request), recording)
        flagged = {"conflicts": conflicts} if conflicts else {}
        return Response({**recording_json(recording), **found, **flagged})


class Retry(APIView):
    @extend_schema(request=None, responses={202: RecordingSerializer})
    def post(self, request: Request, id: UUID) -> Response:
        """Queue a failed recording again."""
        recording = job_queue.retry(caller(request), id, notify)
        return Response(recording_json(recording), status=202)


def _warned(response: Answer, recording: Recording) -> Answer:
    if warning := cautions.identity_warning(recording):
        response["ECG-Identity-Warning"] = warning
    return response


# No docstring, because the schema would give it as the description of these routes.
class WithWarning(APIView):
    def finalize_response(self, request: Request, response: Any, *args: Any, **route: Any) -> Any:
        if response.status_code == 200:
            _warned(response, permissions.recording(caller(request), route["id"]))
        return super().finalize_response(request, response, *args, **route)


class Segment(APIView):
    @extend_schema(
        parameters=[SegmentQuerySerializer],
        responses={
            (200, "application/json"): SegmentSerializer,
            **{(200, media_type): OpenApiTypes.BINARY for media_type in segments.FILE_TYPES},
        },
    )
    def get(self, request: Request, id: UUID) -> HttpResponseBase:
        """A stretch of samples, with the quality of the blocks that it touches."""
        query = SegmentQuerySerializer(data=request.query_params)
        selection, form = query.selection(), query.validated_data["format"]
        limit = settings.MAX_JSON_SAMPLES if form == "json" else None
        segment = reads.segment(
            caller(request), id, selection, limit, deidentified=query.deidentified(), format=form
        )
        return _warned(segments.render(segment, form, query.paper()), segment.recording)


class Quality(WithWarning):
    @extend_schema(parameters=[SelectionSerializer], responses=QualityReportSerializer)
    def get(self, request: Request, id: UUID) -> HttpResponseBase:
        """How the stored samples differ from the uploaded ones, per lead and per block."""
        selection = SelectionSerializer(data=request.query_params).selection()
        report = reads.quality(caller(request), id, selection)
        return downloads.download(quality.json_pieces(report), "application/json")


class Summary(WithWarning):
    @extend_schema(responses=SummarySerializer)
    def get(self, request: Request, id: UUID) -> Response:
        """Heart-rate trend, amplitude overview, moments worth a look, and a thumbnail."""
        return Response(asdict(summaries.summary(caller(request), id)))


class Original(WithWarning):
    @extend_schema(
        responses={
            (200, "application/octet-stream"): OpenApiTypes.BINARY,
            (200, "application/zip"): OpenApiTypes.BINARY,
        }
    )
    def get(self, request: Request, id: UUID) -> HttpResponseBase:
        """The uploaded file byte for byte, or a zip of them if several. Lossless only."""
        if ExportQuerySerializer(data=request.query_params).deidentified():
            raise RequestError(
                "The original files cannot be de-identified; use segment/ or export/."
            )
        return downloads.originals(reads.originals(caller(request), id), f"{id}.zip")


class LossyOriginal(WithWarning):
    @extend_schema(
        responses={
            (200, "application/octet-stream"): OpenApiTypes.BINARY,
            (200, "application/zip"): OpenApiTypes.BINARY,
        }
    )
    def get(self, request: Request, id: UUID) -> HttpResponseBase:
        """A lossy recording's files with the decoded samples put in, or else its side files."""
        permissions.recording(caller(request), id, permissions.Right.READ_SAMPLES)
        if request.query_params:
            raise RequestError("This route takes no parameter, and cannot de-identify its files.")
        return downloads.lossy_originals(kept_files.lossy_originals(caller(request), id), str(id))


class Document(WithWarning):
    @extend_schema(
        parameters=[DocumentQuerySerializer],
        responses={
            (200, "application/pdf"): OpenApiTypes.BINARY,
            (200, "application/octet-stream"): OpenApiTypes.BINARY,
        },
    )
    def get(self, request: Request, id: UUID, number: int) -> HttpResponseBase:
        """One of a recording's `documents`, counted from 0. Any but a PDF is an attachment."""
        is_download = DocumentQuerySerializer(data=request.query_params).values()["download"]
        found = kept_files.document(caller(request), id, number, as_uploaded=is_download)
        return downloads.document(found, is_download)


class MedianBeats(WithWarning):
    @extend_schema(parameters=[MedianBeatsQuerySerializer], responses=MedianBeatsSerializer)
    def get(self, request: Request, id: UUID) -> HttpResponseBase:
        """The median beats that the file holds, which are exact under every codec."""
        derived = MedianBeatsQuerySerializer(data=request.query_params).values()["derived"]
        return segments.median_beats(summaries.median_beats(caller(request), id, derived))


class Export(WithWarning):
    @extend_schema(
        parameters=[ExportQuerySerializer],
        responses={(200, "application/octet-stream"): OpenApiTypes.BINARY},
    )
    def get(self, request: Request, id: UUID) -> HttpResponseBase:
        """The recording as a .ecgz that holds its patient models and decodes with no archive."""
        deidentified = ExportQuerySerializer(data=request.query_params).deidentified()
        pieces = reads.export(caller(request), id, deidentified)
        name = f"{segments.file_stem(id, deidentified)}.ecgz"
        return downloads.download(pieces, "application/octet-stream", name)


class Compare(WithWarning):
    @extend_schema(parameters=[CompareQuerySerializer], responses=ComparisonSerializer)
    def get(self, request: Request, id: UUID) -> Response:
        """Size and quality of several codecs on a stretch of the recording. Nothing is stored."""
        query = CompareQuerySerializer(data=request.query_params)
        selection, asked = query.selection(), query.validated_data
        compared = reads.compare(
            caller(request), id, selection, asked.get("codecs"), asked.get("target")
        )
        return Response(compared.to_json())
