"""Manage users and tokens. A secret appears in one response, and cannot be fetched again."""

from drf_spectacular.utils import extend_schema
from rest_framework.generics import GenericAPIView
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from ecgarchive.api.auth import caller
from ecgarchive.api.defaults import JSON_OR_FORM
from ecgarchive.api.serializers.users import (
    MemberSerializer,
    NewTokenSerializer,
    NewUserSerializer,
    SecretsSerializer,
    UserChangeSerializer,
)
from ecgarchive.api.strict_query import StrictQuery
from ecgarchive.archive.users import management, permissions


class Users(StrictQuery, GenericAPIView):
    parser_classes = JSON_OR_FORM
    filter_backends = ()

    @extend_schema(responses=MemberSerializer(many=True))
    def get(self, request: Request) -> Response:
        """The users of your sites."""
        page = self.paginate_queryset(management.members(caller(request)))  # type: ignore[arg-type]
        return self.get_paginated_response(MemberSerializer(page, many=True).data)

    @extend_schema(request=NewUserSerializer, responses={201: SecretsSerializer})
    def post(self, request: Request) -> Response:
        """Add a user to some of your sites."""
        permissions.require(caller(request), permissions.Right.MANAGE_USERS)
        login = management.add(caller(request), **NewUserSerializer(data=request.data).values())
        secrets = {"id": login.user.pk, "password": login.password, "token": login.token}
        return Response({name: value for name, value in secrets.items() if value}, status=201)


class OneUser(APIView):
    parser_classes = JSON_OR_FORM

    @extend_schema(responses=MemberSerializer)
    def get(self, request: Request, user_id: int) -> Response:
        """A user of your sites."""
        return Response(MemberSerializer(management.member(caller(request), user_id)).data)

    @extend_schema(request=UserChangeSerializer, responses=MemberSerializer)
    def patch(self, request: Request, user_id: int) -> Response:
        """Change the role or the sites. A user who gains a site loses password and tokens."""
        permissions.require(caller(request), permissions.Right.MANAGE_USERS)
        asked = UserChangeSerializer(data=request.data).values()
        changed = management.change(caller(request), user_id, asked.get("role"), asked.get("sites"))
        return Response(MemberSerializer(changed).data)


class Password(APIView):
    @extend_schema(request=None, responses=SecretsSerializer)
    def post(self, request: Request, user_id: int) -> Response:
        """Issue a new password, which ends the user's sessions. Not with single sign-on."""
        return Response(
            {"id": user_id, "password": management.reset_password(caller(request), user_id)}
        )


class Tokens(APIView):
    parser_classes = JSON_OR_FORM

    @extend_schema(request=NewTokenSerializer, responses={201: SecretsSerializer})
    def post(self, request: Request, user_id: int) -> Response:
        """Issue an additional API token."""
        permissions.require(caller(request), permissions.Right.MANAGE_USERS)
        asked = NewTokenSerializer(data=request.data).values()
        token = management.issue_token(caller(request), user_id, **asked)
        return Response({"id": user_id, "token": token}, status=201)


class RevokeToken(APIView):
    @extend_schema(request=None, responses={204: None})
    def post(self, request: Request, user_id: int, token_id: int) -> Response:
        """Revoke one token."""
        management.revoke_token(caller(request), user_id, token_id)
        return Response(status=204)


class Revoke(APIView):
    @extend_schema(request=None, responses={204: None})
    def post(self, request: Request, user_id: int) -> Response:
        """Revoke all tokens, the password, the sessions and single sign-on."""
        management.revoke(caller(request), user_id)
        return Response(status=204)
