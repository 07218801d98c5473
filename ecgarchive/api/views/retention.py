"""Serve site policy, legal holds, deletion, approvals and integrity checks."""

from uuid import UUID

from django.db.models import QuerySet
from drf_spectacular.utils import extend_schema
from rest_framework.generics import ListAPIView
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.defaults import JSON_OR_FORM, JsonParser
from ecgarchive.api.serializers.responses import RecordingSerializer, recording_json
from ecgarchive.api.serializers.retention import (
    AgeingSerializer,
    ApprovalRequestSerializer,
    FindingSerializer,
    ForecastSerializer,
    IntegritySerializer,
    PolicyChangeSerializer,
    PolicySerializer,
    ReasonSerializer,
)
from ecgarchive.api.strict_query import StrictQuery
from ecgarchive.archive.integrity import verification
from ecgarchive.archive.models import ApprovalRequest, Recording
from ecgarchive.archive.retention import ageing, approvals, deletion, policy
from ecgarchive.archive.users import permissions


class Policy(APIView):
    parser_classes = (JsonParser,)

    @extend_schema(responses=PolicySerializer)
    def get(self, request: Request, site: str) -> Response:
        """A site's policy: which uploads it allows, and how long it keeps data."""
        found = policy.Policy.of(policy.find_own_site(caller(request), site))
        return Response(PolicySerializer(found).data)

    @extend_schema(
        request=PolicyChangeSerializer,
        responses={200: PolicySerializer, 202: ApprovalRequestSerializer},
    )
    def patch(self, request: Request, site: str) -> Response:
        """Change a site's policy. The answer is 202 if the change waits for approval."""
        own = policy.find_own_site(caller(request), site)
        changes = PolicyChangeSerializer(data=request.data).values()
        outcome = policy.change(caller(request), own, changes)
        if isinstance(outcome, ApprovalRequest):
            return _waiting(outcome)
        return Response(PolicySerializer(outcome).data)


class AgeingDryRun(APIView):
    parser_classes = (JsonParser,)

    @extend_schema(request=AgeingSerializer, responses=ForecastSerializer)
    def post(self, request: Request, site: str) -> Response:
        """What ageing would save, under the site's policy with these changes. Nothing changes."""
        own = policy.find_own_site(caller(request), site)
        tried = policy.Policy.of(own).changed(AgeingSerializer(data=request.data).values())
        return Response(ForecastSerializer(ageing.dry_run(own, tried)).data)


class _WithReason(APIView):
    parser_classes = JSON_OR_FORM

    def reason(self, request: Request) -> str:
        permissions.require(caller(request), permissions.Right.KEEP)  # before the body is read
        return ReasonSerializer(data=request.data).values().get("reason", "")


class Delete(_WithReason):
    @extend_schema(
        request=ReasonSerializer,
        responses={200: RecordingSerializer, 202: ApprovalRequestSerializer},
    )
    def post(self, request: Request, id: UUID) -> Response:
        """Hide a recording now, and erase it at `erase_at`. With 202, it waits for approval."""
        recording = deletion.delete(caller(request), id, self.reason(request))
        return _shown(recording) if recording.deleted_at else _waiting(recording.deletion_request)


class Undelete(APIView):
    @extend_schema(request=None, responses=RecordingSerializer)
    def post(self, request: Request, id: UUID) -> Response:
        """Bring back a deleted recording that is not erased yet."""
        return _shown(deletion.undelete(caller(request), id))


class LegalHold(_WithReason):
    @extend_schema(request=ReasonSerializer, responses=RecordingSerializer)
    def post(self, request: Request, id: UUID) -> Response:
        """Place a legal hold, which stops ageing, deletion and the expiry of the lossless copy."""
        return _shown(deletion.set_legal_hold(caller(request), id, True, self.reason(request)))

    @extend_schema(request=None, responses={200: RecordingSerializer})
    def delete(self, request: Request, id: UUID) -> Response:
        """Lift the legal hold."""
        return _shown(deletion.set_legal_hold(caller(request), id, False))


class Deleted(StrictQuery, ListAPIView):
    """Deleted recordings that can still be brought back, the soonest to be erased first."""

    queryset = Recording.objects.none()
    serializer_class = RecordingSerializer

    def get_queryset(self) -> QuerySet[Recording]:
        return deletion.deleted(caller(self.request))


class Approvals(StrictQuery, ListAPIView):
    """Deletions and changes of policy that wait for a second admin, the oldest first."""

    queryset = ApprovalRequest.objects.none()
    serializer_class = ApprovalRequestSerializer

    def get_queryset(self) -> QuerySet[ApprovalRequest]:
        return approvals.pending(caller(self.request))


class Approve(APIView):
    @extend_schema(request=None, responses={204: None})
    def post(self, request: Request, id: UUID) -> Response:
        """Approve another admin's request, which carries it out."""
        approvals.approve(caller(request), [id])
        return Response(status=204)


class Withdraw(APIView):
    @extend_schema(request=None, responses={204: None})
    def post(self, request: Request, id: UUID) -> Response:
        """Withdraw a request, your own or another's."""
        approvals.withdraw(caller(request), [id])
        return Response(status=204)


class Verify(APIView):
    @extend_schema(request=None, responses=FindingSerializer(many=True))
    def post(self, request: Request, id: UUID) -> Response:
        """Check every object that a recording needs, now. An empty list means it is intact."""
        faults = verification.check_recording(caller(request), id)
        return Response(FindingSerializer(faults, many=True).data)


class Integrity(StrictQuery):
    @extend_schema(responses=IntegritySerializer)
    def get(self, request: Request) -> Response:
        """What the latest checks of the store found."""
        return Response(IntegritySerializer(verification.report(caller(request))).data)


def _shown(recording: Recording) -> Response:
    return Response(recording_json(recording))


def _waiting(request: ApprovalRequest) -> Response:
    return Response(ApprovalRequestSerializer(request).data, status=202)
