"""Run OpenID Connect's authorization code flow with PKCE, using Authlib."""

import logging
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote_plus

import requests
from authlib.common.errors import AuthlibBaseError
from authlib.integrations.django_client import OAuth
from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from joserfc.errors import JoseError

from ecgarchive.archive.users import accounts
from ecgarchive.errors import EcgArchiveError
from ecgarchive.service.logs import describe

log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_ALGORITHMS = [f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_NOT_VERIFIED = "The sign-on was cancelled, has expired or could not be verified. Log in again."
_NOT_UNDERSTOOD = "The sign-on provider's answer is not OpenID Connect. Tell the operator."
# Authlib raises any of these for an answer of another shape, such as a proxy's error page.
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RuntimeError, OverflowError)


class SignOnError(EcgArchiveError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def redirect_to_provider(request: HttpRequest) -> HttpResponse:
    with _provider() as provider:
        callback = request.build_absolute_uri(reverse("oidc-callback"))
        return provider.authorize_redirect(request, callback)


def verify_subject(request: HttpRequest) -> str:
    """Check the ID token's signature, issuer, audience, nonce and time, and return its subject."""
    expected = {
        "iss": {"essential": True, "values": [settings.OIDC_ISSUER]},
        "aud": {"essential": True, "values": [settings.OIDC_CLIENT_ID]},
    }
    with _provider() as provider:
        token = provider.authorize_access_token(request, claims_options=expected)
        # Without an ID token, `userinfo` would be whatever the answer held, unchecked.
        subject = token.get("userinfo", {}).get("sub") if "id_token" in token else None
    if not isinstance(subject, str) or not accounts.is_subject(subject):
        raise SignOnError(403, _NOT_VERIFIED)
    return subject


def _client_secret_basic(
    client: Any, method: str, uri: str, headers: dict[str, str], body: str
) -> tuple[str, dict[str, str], str]:
    """Form-encode the id and the secret before joining them (RFC 6749, 2.3.1), unlike Authlib."""
    pair = f"{quote_plus(client.client_id)}:{quote_plus(client.client_secret)}"
    headers["Authorization"] = f"Basic {b64encode(pair.encode()).decode()}"
    return uri, headers, body


@contextmanager
def _provider() -> Iterator[Any]:
    """Build the provider's client for each request, so that a withdrawn key is dropped at once.

    Sign-ons are rare, so the cost is small.
    """
    if not settings.OIDC_ISSUER:
        raise SignOnError(404, "This archive has no single sign-on. Log in with a password.")
    provider = OAuth().register(
        "provider",
        client_id=settings.OIDC_CLIENT_ID,
        client_secret=settings.OIDC_CLIENT_SECRET,
        server_metadata_url=f"{settings.OIDC_ISSUER.rstrip('/')}/.well-known/openid-configuration",
        client_kwargs={
            "scope": "openid",
            "code_challenge_method": "S256",
            "token_endpoint_auth_method": _client_secret_basic,
            "default_timeout": _TIMEOUT_S,
        },
    )
    try:
        # Providers may list `none` as well, and Authlib takes any algorithm that they list.
        provider.load_server_metadata()["id_token_signing_alg_values_supported"] = _ALGORITHMS
        yield provider
    except requests.RequestException as error:
        log.error("The sign-on provider is unavailable.", exc_info=error)
        raise SignOnError(503, "The sign-on provider does not answer. Try again shortly.") from None
    except (AuthlibBaseError, JoseError) as error:
        log.warning("A sign-on was refused: %s, %.60r", type(error).__name__, error.error)
        raise SignOnError(403, _NOT_VERIFIED) from None
    except _MALFORMED as error:
        log.error("An answer of the sign-on provider is malformed (%s).", describe(error))
        raise SignOnError(503, _NOT_UNDERSTOOD) from None
