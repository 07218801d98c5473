"""Where a request comes from."""

import ipaddress
from contextlib import suppress

from django.conf import settings
from django.http import HttpRequest


def client_address(request: HttpRequest) -> str:
    """Of X-Forwarded-For only the last entry is our proxy's word; the client wrote the others."""
    if settings.SECURE_PROXY_SSL_HEADER:
        last = request.headers.get("X-Forwarded-For", "").rpartition(",")[2]
        with suppress(ValueError):
            return str(ipaddress.ip_address(last.partition("%")[0].strip()))
    return request.META.get("REMOTE_ADDR", "")
