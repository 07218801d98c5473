"""Serve charts, and let an admin decide whose each recording is."""

from typing import Any
from uuid import UUID

from django.db.models import QuerySet
from drf_spectacular.utils import extend_schema
from rest_framework.generics import ListAPIView
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.defaults import JSON_OR_FORM
from ecgarchive.api.filters import PatientFilter
from ecgarchive.api.serializers.patients import (
    CorrectionSerializer,
    DestinationSerializer,
    DistinctSerializer,
    DuplicateSerializer,
    MergedPatientSerializer,
    MergeSerializer,
)
from ecgarchive.api.serializers.responses import (
    PatientModelSerializer,
    PatientSerializer,
    RecordingSerializer,
    recording_json,
)
from ecgarchive.api.strict_query import StrictQuery
from ecgarchive.archive.models import Patient, PatientModel, Recording
from ecgarchive.archive.patients import corrections, duplicates, merging, patient_models, review
from ecgarchive.archive.users import permissions
from ecgarchive.worker.tasks import notify


class Patients(StrictQuery, ListAPIView):
    queryset = Patient.objects.none()
    serializer_class = PatientSerializer
    filterset_class = PatientFilter

    def get_queryset(self) -> QuerySet[Patient]:
        return (
            permissions.patients(caller(self.request))
            .select_related("site")
            .order_by("number", "pk")
        )


class OnePatient(APIView):
    parser_classes = JSON_OR_FORM

    @extend_schema(responses=PatientSerializer)
    def get(self, request: Request, id: UUID) -> Response:
        """A patient's chart. The id of a merged patient gives the chart that it was merged into."""
        return Response(PatientSerializer(permissions.patient(caller(request), id)).data)

    @extend_schema(request=CorrectionSerializer, responses=PatientSerializer)
    def patch(self, request: Request, id: UUID) -> Response:
        """Correct a patient's details in place."""
        permissions.require(caller(request), permissions.Right.CORRECT)
        changes = CorrectionSerializer(data=request.data).values()
        patient = corrections.correct_patient(caller(request), id, changes)
        return Response(PatientSerializer(patient).data)


class PatientModels(StrictQuery, ListAPIView):
    """What codecs have learnt about a patient, and which recordings need each model."""

    queryset = PatientModel.objects.none()
    serializer_class = PatientModelSerializer

    def get_queryset(self) -> QuerySet[PatientModel]:
        return patient_models.of_patient(caller(self.request), self.kwargs["id"])


class Merge(APIView):
    parser_classes = JSON_OR_FORM

    @extend_schema(request=MergeSerializer, responses=MergedPatientSerializer)
    def post(self, request: Request, id: UUID) -> Response:
        """Merge this patient into another of the same site, who is returned."""
        permissions.require(caller(request), permissions.Right.CORRECT)
        number = MergeSerializer(data=request.data).values()["into"]
        done = merging.merge(caller(request), id, number)
        remaining = PatientSerializer(done.remaining).data
        return Response({**remaining, "contradictions": done.contradictions})


class Merged(StrictQuery, ListAPIView):
    """The charts that were merged into this one, the latest first."""

    queryset = Patient.objects.none()
    serializer_class = PatientSerializer

    def get_queryset(self) -> QuerySet[Patient]:
        return merging.merged_into(caller(self.request), self.kwargs["id"])


class Unmerge(APIView):
    @extend_schema(request=None, responses=PatientSerializer)
    def post(self, request: Request, id: UUID) -> Response:
        """Undo the merge of this chart into another. It gets its number and recordings back."""
        return Response(PatientSerializer(merging.unmerge(caller(request), id)).data)


class Duplicates(StrictQuery, ListAPIView):
    """Pairs of charts that are probably one person's."""

    queryset = Patient.objects.none()
    serializer_class = DuplicateSerializer
    filter_backends = ()

    def get_queryset(self) -> Any:
        return duplicates.likely(caller(self.request))


class Distinct(APIView):
    parser_classes = JSON_OR_FORM

    @extend_schema(request=DistinctSerializer, responses=PatientSerializer)
    def post(self, request: Request, id: UUID) -> Response:
        """Say that another chart is a different person's, so that it is no likely duplicate."""
        permissions.require(caller(request), permissions.Right.CORRECT)
        number = DistinctSerializer(data=request.data).values()["patient"]
        return Response(
            PatientSerializer(duplicates.mark_distinct(caller(request), id, number)).data
        )


class Doubtful(StrictQuery, ListAPIView):
    """Filed recordings that would be held if they came today. `doubt` says why."""

    queryset = Recording.objects.none()
    serializer_class = RecordingSerializer

    def get_queryset(self) -> QuerySet[Recording]:
        return review.in_doubt(caller(self.request))


class Confirm(APIView):
    @extend_schema(request=None, responses=RecordingSerializer)
    def post(self, request: Request, id: UUID) -> Response:
        """Say that a doubtful recording is in the right chart."""
        return Response(recording_json(corrections.confirm(caller(request), id)))


class Release(APIView):
    parser_classes = JSON_OR_FORM

    @extend_schema(request=DestinationSerializer, responses={202: RecordingSerializer})
    def post(self, request: Request, id: UUID) -> Response:
        """Assign a held recording to a patient, and queue it."""
        recording = corrections.release(caller(request), id, _destination(request), notify)
        return Response(recording_json(recording), status=202)


class Move(APIView):
    parser_classes = JSON_OR_FORM

    @extend_schema(request=DestinationSerializer, responses=RecordingSerializer)
    def post(self, request: Request, id: UUID) -> Response:
        """Move a recording to another patient of the same site."""
        recording = corrections.move(caller(request), id, _destination(request))
        return Response(recording_json(recording))


def _destination(request: Request) -> str:
    permissions.require(caller(request), permissions.Right.CORRECT)  # before the body is read
    return DestinationSerializer(data=request.data).values()["patient"]
