from collections.abc import Callable

from django.conf import settings
from django.http import HttpRequest, HttpResponseBase

from ecgarchive.api.problems import problem

Handler = Callable[[HttpRequest], HttpResponseBase]


def limit_body(inner: Handler) -> Handler:
    """Django sets no limit on files, and takes a body of unstated length for an empty one."""

    def handler(request: HttpRequest) -> HttpResponseBase:
        length = request.headers.get("Content-Length", "")
        if not length and "Transfer-Encoding" in request.headers:
            return problem(411, "Send the body with a Content-Length, not in chunks.")
        if length.isdecimal() and int(length) > settings.MAX_UPLOAD_BYTES:
            return problem(
                413,
                f"The upload is over this archive's limit of {settings.MAX_UPLOAD_BYTES:,} bytes "
                "(ECGARCHIVE_MAX_UPLOAD_BYTES).",
            )
        return inner(request)

    return handler


def forbid_caching(inner: Handler) -> Handler:
    """A cached copy of patient data would be read with no check and no audit."""

    def handler(request: HttpRequest) -> HttpResponseBase:
        response = inner(request)
        response.setdefault("Cache-Control", "no-store")
        return response

    return handler
