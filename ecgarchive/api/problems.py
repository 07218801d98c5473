"""Report every error as an RFC 9457 problem document."""

import errno
import logging
from collections.abc import Mapping
from enum import StrEnum, auto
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
    FaultyCopyError,
    ForbiddenError,
    NotFoundError,
    OverlapError,
    RequestError,
    StreamClosedError,
    TooLargeError,
)
from ecgarchive.archive.storage.blob_store import StoreUnavailableError
from ecgarchive.errors import (
    CodecError,
    DamagedError,
    EcgArchiveError,
    FormatError,
    RecordingError,
    SelectionError,
    TargetError,
)

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"


class Code(StrEnum):
    """A problem's cause, for programs. docs/api.md says what each means, and that never changes."""

    INVALID_REQUEST = auto()
    NOT_AUTHENTICATED = auto()
    FORBIDDEN = auto()
    NOT_FOUND = auto()
    METHOD_NOT_ALLOWED = auto()
    CONFLICT = auto()
    FAULTY_COPY = auto()
    OVERLAP = auto()
    STREAM_CLOSED = auto()
    LENGTH_REQUIRED = auto()
    TOO_LARGE = auto()
    UNSUPPORTED_MEDIA_TYPE = auto()
    BAD_FORMAT = auto()
    BAD_CODEC = auto()
    BAD_TARGET = auto()
    BAD_SELECTION = auto()
    UNPROCESSABLE = auto()
    DAMAGED = auto()
    SERVER_ERROR = auto()
    UNAVAILABLE = auto()
    DISK_FULL = auto()


_USUAL_CODE = {
    401: Code.NOT_AUTHENTICATED,
    403: Code.FORBIDDEN,
    404: Code.NOT_FOUND,
    405: Code.METHOD_NOT_ALLOWED,
    411: Code.LENGTH_REQUIRED,
    413: Code.TOO_LARGE,
    415: Code.UNSUPPORTED_MEDIA_TYPE,
    500: Code.SERVER_ERROR,
    503: Code.UNAVAILABLE,
    507: Code.DISK_FULL,
}
_ANSWER_TO: dict[type, tuple[int, Code]] = {
    RequestError: (400, Code.INVALID_REQUEST),
    ForbiddenError: (403, Code.FORBIDDEN),
    NotFoundError: (404, Code.NOT_FOUND),
    ConflictError: (409, Code.CONFLICT),
    FaultyCopyError: (409, Code.FAULTY_COPY),
    OverlapError: (409, Code.OVERLAP),
    StreamClosedError: (409, Code.STREAM_CLOSED),
    TooLargeError: (413, Code.TOO_LARGE),
    FormatError: (422, Code.BAD_FORMAT),
    RecordingError: (422, Code.BAD_FORMAT),
    DamagedError: (422, Code.BAD_FORMAT),  # of an uploaded .ecgz
    CodecError: (422, Code.BAD_CODEC),
    TargetError: (422, Code.BAD_TARGET),
    SelectionError: (422, Code.BAD_SELECTION),
    EcgArchiveError: (422, Code.UNPROCESSABLE),
}


def problem(status: int, detail: str, code: Code | None = None, **members: object) -> JsonResponse:
    document = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": code or _USUAL_CODE.get(status, Code.INVALID_REQUEST),
        "detail": detail,
    }
    return JsonResponse(document | members, status=status, content_type=MEDIA_TYPE)


def handle(error: Exception, context: Mapping[str, Any]) -> HttpResponse | None:
    """Handle an exception for Django REST framework. Unhandled ones reach `server_error`."""
    if isinstance(error, DamagedError) and context["request"].method != "POST":
        log.error("Stored data is damaged: %s", context["request"].path, exc_info=error)
        return problem(500, str(error), Code.DAMAGED)
    if isinstance(error, EcgArchiveError):
        status, code = next(_ANSWER_TO[kind] for kind in type(error).mro() if kind in _ANSWER_TO)
        return problem(status, str(error), code)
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
        response = problem(usual.status_code, f"{usual.data['detail']}{_way_out(error, context)}")
    if challenge := usual.get("WWW-Authenticate"):
        response["WWW-Authenticate"] = challenge
    return response


def _way_out(error: Exception, context: Mapping[str, Any]) -> str:
    if isinstance(error, exceptions.NotAuthenticated):
        return " Send `Authorization: Bearer TOKEN`, or log in at /login/."
    if isinstance(error, exceptions.UnsupportedMediaType):
        return f" Send {' or '.join(each.media_type for each in context['view'].parser_classes)}."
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
