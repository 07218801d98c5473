"""Provide what every page shares: the login, the role check, error pages and pagination."""

import logging
from collections.abc import Callable
from functools import wraps
from http import HTTPStatus
from typing import Any

from django.contrib.auth.views import redirect_to_login
from django.core.paginator import Page
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import render
from django.views.decorators.http import require_http_methods

from ecgarchive.archive.db.paging import KeysFirst
from ecgarchive.archive.errors import ConflictError, ForbiddenError, NotFoundError, RequestError
from ecgarchive.archive.models import User
from ecgarchive.archive.storage.blob_store import StoreUnavailableError
from ecgarchive.archive.users import permissions
from ecgarchive.errors import DamagedError, EcgArchiveError

log = logging.getLogger(__name__)

View = Callable[..., HttpResponseBase]

_STATUS_OF: dict[type, int] = {
    RequestError: 400,
    ForbiddenError: 403,
    NotFoundError: 404,
    ConflictError: 409,
    EcgArchiveError: 422,
}


def page(right: permissions.Right) -> Callable[[View], View]:
    """Decorate a view `(request, user, **route)` that only users with this right may see."""

    def decorate(view: View) -> View:
        @require_http_methods(["GET", "HEAD", "POST"])
        @wraps(view)
        def guarded(request: HttpRequest, **route: Any) -> HttpResponseBase:
            if not isinstance(request.user, User):
                return redirect_to_login(request.get_full_path())
            try:
                permissions.require(request.user, right)
                return view(request, request.user, **route)
            except DamagedError as error:
                log.error("Stored data is damaged: %s", request.path, exc_info=error)
                return error_page(request, 500, str(error))
            except StoreUnavailableError as error:
                log.error("The blob store is unavailable.", exc_info=error)
                return error_page(request, 503, "The blob store is unavailable; try again shortly.")
            except EcgArchiveError as error:
                status = next(n for kind, n in _STATUS_OF.items() if isinstance(error, kind))
                return error_page(request, status, str(error))

        return guarded

    return decorate


def error_page(request: HttpRequest, status: int, detail: str) -> HttpResponse:
    context = {"status": status, "title": HTTPStatus(status).phrase, "detail": detail}
    return render(request, "web/error.html", context, status=status)


def paginate(request: HttpRequest, rows: Any, size: int = 50) -> Page[Any]:
    """Return the requested page, to be passed to web/pagination.html as `page`."""
    return KeysFirst(rows, size).get_page(request.GET.get("page"))
