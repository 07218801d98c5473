"""Serve the change feed, and let admins manage peers, refusals and the outbox."""

from drf_spectacular.utils import extend_schema
from rest_framework.generics import GenericAPIView
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.defaults import JSON_OR_FORM
from ecgarchive.api.serializers.exchange import (
    FeedQuerySerializer,
    FeedSerializer,
    NewPeerSerializer,
    OutboxQuerySerializer,
    OutgoingSerializer,
    PeerSerializer,
    RefusalSerializer,
)
from ecgarchive.api.strict_query import StrictQuery
from ecgarchive.archive.exchange import feed, outbox, peers
from ecgarchive.archive.users import permissions


class Changes(StrictQuery):
    other_parameters = tuple(FeedQuerySerializer().fields)

    @extend_schema(parameters=[FeedQuerySerializer], responses=FeedSerializer)
    def get(self, request: Request) -> Response:
        """What has happened to the recordings of your sites since a cursor, oldest first."""
        permissions.require(caller(request), permissions.Right.SEE_PATIENTS)
        asked = FeedQuerySerializer(data=request.query_params).values()
        return Response(FeedSerializer(feed.read(caller(request), **asked)).data)


class Peers(StrictQuery, GenericAPIView):
    parser_classes = JSON_OR_FORM
    filter_backends = ()

    @extend_schema(responses=PeerSerializer(many=True))
    def get(self, request: Request) -> Response:
        """The peers of your sites."""
        page = self.paginate_queryset(peers.listed(caller(request)))
        return self.get_paginated_response(PeerSerializer(page, many=True).data)

    @extend_schema(request=NewPeerSerializer, responses={201: PeerSerializer})
    def post(self, request: Request) -> Response:
        """Register a peer for one of your sites."""
        permissions.require(caller(request), permissions.Right.CONNECT)
        new = peers.NewPeer(**NewPeerSerializer(data=request.data).values())
        return Response(PeerSerializer(peers.add(caller(request), new)).data, status=201)


class OnePeer(APIView):
    @extend_schema(responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        """Remove a peer, together with the messages that wait for it."""
        peers.remove(caller(request), id)
        return Response(status=204)


class Refusals(StrictQuery, GenericAPIView):
    filter_backends = ()

    @extend_schema(responses=RefusalSerializer(many=True))
    def get(self, request: Request) -> Response:
        """What the listeners and the watched folder have refused, newest first."""
        page = self.paginate_queryset(peers.refusals(caller(request)))
        return self.get_paginated_response(RefusalSerializer(page, many=True).data)


class Outbox(StrictQuery, GenericAPIView):
    filter_backends = ()
    other_parameters = tuple(OutboxQuerySerializer().fields)

    @extend_schema(parameters=[OutboxQuerySerializer], responses=OutgoingSerializer(many=True))
    def get(self, request: Request) -> Response:
        """The messages that wait for peers, oldest first; or those sent, newest first."""
        permissions.require(caller(request), permissions.Right.CONNECT)
        asked = OutboxQuerySerializer(data=request.query_params).values()
        page = self.paginate_queryset(outbox.listed(caller(request), asked["sent"]))
        return self.get_paginated_response(OutgoingSerializer(page, many=True).data)


class OneMessage(APIView):
    @extend_schema(responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        """Give up a message that its peer will never take."""
        outbox.discard(caller(request), id)
        return Response(status=204)


class RetryMessage(APIView):
    @extend_schema(request=None, responses={202: OutgoingSerializer})
    def post(self, request: Request, id: int) -> Response:
        """Have an unsent message tried again now."""
        return Response(OutgoingSerializer(outbox.retry(caller(request), id)).data, status=202)
