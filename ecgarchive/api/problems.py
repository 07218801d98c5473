"""Every error as an RFC 9457 problem document."""

import errno
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from django.conf import settings
from django.core.exceptions import RequestDataTooBig, TooManyFilesSent
from django.db import OperationalError
from django.http import HttpRequest, HttpResponse, JsonResponse
from rest_framework import exceptions
from rest_framework.views import exception_handler

from ecgarchive.archive.errors import (
    ConflictError,
    CutShortError,
    ForbiddenError,
    NotFoundError,
    RequestError,
    TooLargeError,
)
from ecgarchive.archive.store import StoreUnavailableError
from ecgarchive.errors import DamagedError, EcgArchiveError

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
_STATUS_OF = {
    CutShortError: 400,
    TooLargeError: 413,
    RequestError: 400,
    ForbiddenError: 403,
    NotFoundError: 404,
    ConflictError: 409,
}


def problem(status: int, detail: str, **members: object) -> JsonResponse:
    document = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail,
    }
    return JsonResponse(document | members, status=status, content_type=MEDIA_TYPE)


def handle(error: Exception, context: Mapping[str, Any]) -> HttpResponse | None:
    """Django REST framework's hook. What it leaves unhandled reaches `server_error`."""
    if isinstance(error, DamagedError) and context["request"].method != "POST":
        log.error("Stored data is damaged: %s", context["request"].path, exc_info=error)
        return problem(500, str(error))
    if isinstance(error, EcgArchiveError):
        return problem(_STATUS_OF.get(type(error), 422), str(error))
    if isinstance(error, OperationalError):
        log.error("The database is unavailable.", exc_info=error)
        return problem(503, "The database is unavailable; try again shortly.")
    if isinstance(error, StoreUnavailableError):
        log.error("The blob store is unavailable.", exc_info=error)
        return problem(503, "The blob store is unavailable; try again shortly.")
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        log.error("The disk is full.", exc_info=error)
        return problem(507, "The archive's disk is full. Keep the files and send them again later.")
    usual = exception_handler(error, dict(context))
    if usual is None:
        return None
    if isinstance(error, exceptions.ValidationError):
        response = problem(400, _sentences(error.detail), errors=error.detail)
    else:
        response = problem(usual.status_code, f"{usual.data['detail']}{_way_out(error)}")
    if challenge := usual.get("WWW-Authenticate"):
        response["WWW-Authenticate"] = challenge
    return response


def _way_out(error: Exception) -> str:
    if isinstance(error, exceptions.NotAuthenticated):
        return " Send `Authorization: Bearer TOKEN`, or log in at /login/."
    if isinstance(error, exceptions.UnsupportedMediaType):
        return " Send multipart/form-data."
    return ""


def _sentences(detail: object) -> str:
    if isinstance(detail, dict):
        return " ".join(f"{name}: {_sentences(inner)}" for name, inner in detail.items())
    if isinstance(detail, list):
        return " ".join(map(_sentences, detail))
    return str(detail)


def bad_request(request: HttpRequest, exception: Exception) -> HttpResponse:
    if isinstance(exception, TooManyFilesSent):
        return problem(413, f"An upload has at most {settings.DATA_UPLOAD_MAX_NUMBER_FILES} files.")
    if isinstance(exception, RequestDataTooBig):
        return problem(413, "A form field is too large; send recordings as files.")
    return problem(
        400, f"The request was refused: {exception}".replace(" ALLOWED_", " ECGARCHIVE_ALLOWED_")
    )


def not_found(request: HttpRequest, exception: Exception) -> HttpResponse:
    return problem(
        404, "There is no such route or id. Routes end in a slash; /api/v1/docs/ lists them."
    )


def server_error(request: HttpRequest) -> HttpResponse:
    return problem(500, "The archive met an error, which is in its log. Try again.")
