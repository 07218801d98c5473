"""Read Django's settings from environment variables, without writing anything.

See docs/operations.md.
"""

import os
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dj_database_url

from ecgarchive.service.home import Home, SetupError


def _count(name: str, default: int) -> int:
    text = os.environ.get(name) or str(default)
    if not text.isdecimal() or int(text) == 0:
        raise SetupError(f"{name} is {text!r}; give a whole number above zero.")
    return int(text)


def _choice(name: str, default: str, *others: str) -> str:
    text = os.environ.get(name) or default
    if text not in (default, *others):
        raise SetupError(f"{name} is {text!r}; give {' or '.join((default, *others))}.")
    return text


def _database() -> dict[str, Any]:
    url = os.environ.get("DATABASE_URL")
    if not url:
        return {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": HOME.database,
            "OPTIONS": {
                # A transaction that reads and then writes fails at once unless it is IMMEDIATE.
                "transaction_mode": "IMMEDIATE",
                "timeout": 30,
                "init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; "
                "PRAGMA secure_delete=ON",
            },
        }
    try:
        if url.startswith(("postgres://", "postgresql://")):
            parsed: dict[str, Any] = {**dj_database_url.parse(url)}
            # PostgreSQL's JIT compiler takes longer than any of our queries.
            usual = {"connect_timeout": 5, "options": "-c jit=off"}
            return parsed | {"OPTIONS": usual | parsed.get("OPTIONS", {})}
    except ValueError:
        pass
    raise SetupError(
        "DATABASE_URL must look like postgresql://user:password@host:5432/name, with special "
        "characters percent-encoded. Leave it unset for SQLite."
    )


def _folder_store(root: Path) -> dict[str, Any]:
    backend = "ecgarchive.archive.storage.blob_store.FolderStore"
    return {"BACKEND": backend, "OPTIONS": {"root": root}}


def _s3_store(prefix: str) -> dict[str, Any] | None:
    names = ("bucket", "prefix", "endpoint_url", "region", "access_key_id", "secret_access_key")
    s3 = {name: text for name in names if (text := os.environ.get(prefix + name.upper()))}
    if not s3:
        return None
    needed = ["bucket"]
    if os.environ.get(f"{prefix}USE_AWS_ROLE") != "1":
        needed += ["access_key_id", "secret_access_key"]
    if unset := [prefix + name.upper() for name in needed if name not in s3]:
        raise SetupError(f"An S3 store also needs {' and '.join(unset)}.")
    if not s3.get("endpoint_url", "https://").startswith(("http://", "https://")):
        raise SetupError(f"{prefix}ENDPOINT_URL must look like https://host:9000.")
    return {"BACKEND": "ecgarchive.archive.storage.s3.S3Store", "OPTIONS": s3}


def _blob_store() -> dict[str, Any]:
    s3 = _s3_store("ECGARCHIVE_S3_")
    if s3 and not os.environ.get("ECGARCHIVE_SECRET_KEY"):
        raise SetupError(
            "With an S3 store, set ECGARCHIVE_SECRET_KEY to the same long random text on every "
            "machine, or a login would hold on one of them only."
        )
    return s3 or _folder_store(HOME.blobs)


def _mirror_store() -> dict[str, Any] | None:
    s3, folder = _s3_store("ECGARCHIVE_MIRROR_S3_"), os.environ.get("ECGARCHIVE_MIRROR_DIR")
    if s3 and folder:
        raise SetupError(
            "There can be one mirror: set ECGARCHIVE_MIRROR_DIR or the ECGARCHIVE_MIRROR_S3_ "
            "settings, but not both."
        )
    return _folder_store(Path(folder).expanduser().absolute()) if folder else s3


def _oidc() -> list[str]:
    names = [f"ECGARCHIVE_OIDC_{name}" for name in ("ISSUER", "CLIENT_ID", "CLIENT_SECRET")]
    given = [os.environ.get(name, "") for name in names]
    if any(given) and not all(given):
        raise SetupError(f"Single sign-on needs all of {', '.join(names)}.")
    issuer = urlsplit(given[0])
    is_local = issuer.scheme == "http" and issuer.hostname in ("localhost", "127.0.0.1", "::1")
    if given[0] and issuer.scheme != "https" and not is_local:
        raise SetupError(f"{names[0]} must begin with https://, unless it is on this machine.")
    return given


def _public_url() -> str:
    hosts = [host for host in _HOSTS if not host.startswith((".", "*"))]
    is_proxied = os.environ.get("ECGARCHIVE_BEHIND_TLS_PROXY") == "1"
    usual = f"https://{hosts[0]}" if hosts and is_proxied else ""
    url = os.environ.get("ECGARCHIVE_PUBLIC_URL") or usual
    if url and not url.startswith(("http://", "https://")):
        raise SetupError("ECGARCHIVE_PUBLIC_URL must look like https://ecg.example.org.")
    return url.rstrip("/")


def _tls_listeners() -> list[str]:
    if bool(TLS_CERT) != bool(TLS_KEY):
        raise SetupError("TLS needs both ECGARCHIVE_TLS_CERT and ECGARCHIVE_TLS_KEY.")
    named = os.environ.get("ECGARCHIVE_TLS_LISTENERS", "").replace(",", " ").split()
    if set(named) - {"dicom", "hl7", "none"}:
        raise SetupError("ECGARCHIVE_TLS_LISTENERS must be dicom, hl7, both of these, or none.")
    if set(named) - {"none"} and not TLS_CERT:
        raise SetupError("ECGARCHIVE_TLS_LISTENERS needs a certificate; set ECGARCHIVE_TLS_CERT.")
    return named or (["dicom", "hl7"] if TLS_CERT else [])


HOME = Home.find()
REDIS_URL = os.environ.get("REDIS_URL", "")
REDIS_PREFIX = os.environ.get("ECGARCHIVE_REDIS_PREFIX", "ecgarchive:")
if REDIS_URL and not REDIS_URL.startswith(("redis://", "rediss://")):
    raise SetupError("REDIS_URL must look like redis://host:6379/0. Leave it unset for no Redis.")
BLOB_STORE = _blob_store()
MIRROR_STORE = _mirror_store()
READ_CACHE_MIB = _count("ECGARCHIVE_READ_CACHE_MIB", 32)
WEB_PROCESSES = _count("ECGARCHIVE_WEB_PROCESSES", 2)
CLIENT_TIMEOUT_S = _count("ECGARCHIVE_CLIENT_TIMEOUT_S", 60)
# On S3, a short job spends much of its time waiting for the store.
_PER_CORE = 2 if "bucket" in BLOB_STORE["OPTIONS"] else 1
WORKER_PROCESSES = _count("ECGARCHIVE_WORKER_PROCESSES", _PER_CORE * min(4, os.cpu_count() or 1))
LONG_WORKER_PROCESSES = _count("ECGARCHIVE_LONG_WORKER_PROCESSES", 1)
METRICS_TOKEN = os.environ.get("ECGARCHIVE_METRICS_TOKEN", "")
LOG_FORMAT = _choice("ECGARCHIVE_LOG_FORMAT", "text", "json")

JOB_LEASE_S = _count("ECGARCHIVE_JOB_LEASE_S", 30)
JOB_MAX_ATTEMPTS = _count("ECGARCHIVE_JOB_MAX_ATTEMPTS", 5)
VERIFY_EVERY_DAYS = _count("ECGARCHIVE_VERIFY_EVERY_DAYS", 30)
MAX_UPLOAD_BYTES = _count("ECGARCHIVE_MAX_UPLOAD_BYTES", 32 * 2**30)
MAX_JSON_SAMPLES = _count("ECGARCHIVE_MAX_JSON_SAMPLES", 2_000_000)
MAX_COMPARE_SAMPLES = _count("ECGARCHIVE_MAX_COMPARE_SAMPLES", 250_000)
STREAM_FOLD_S = _count("ECGARCHIVE_STREAM_FOLD_S", 120)
STREAM_IDLE_S = _count("ECGARCHIVE_STREAM_IDLE_S", 600)
WATCH_SETTLE_S = _count("ECGARCHIVE_WATCH_SETTLE_S", 5)
AE_TITLE = os.environ.get("ECGARCHIVE_AE_TITLE", "").strip() or "ECGARCHIVE"
if not re.fullmatch(r"[ -\[\]-~]{1,16}", AE_TITLE):
    raise SetupError("ECGARCHIVE_AE_TITLE has up to 16 ASCII characters, without a backslash.")
TLS_CERT = os.environ.get("ECGARCHIVE_TLS_CERT", "")
TLS_KEY = os.environ.get("ECGARCHIVE_TLS_KEY", "")
TLS_CA = os.environ.get("ECGARCHIVE_TLS_CA", "")
TLS_LISTENERS = _tls_listeners()
TLS_MATCH_PEERS = _choice("ECGARCHIVE_TLS_MATCH_PEERS", "0", "1") == "1"
if TLS_MATCH_PEERS and not (TLS_CERT and TLS_CA):
    raise SetupError("ECGARCHIVE_TLS_MATCH_PEERS needs ECGARCHIVE_TLS_CERT and ECGARCHIVE_TLS_CA.")
HL7_ORIGINAL_ACKS = _choice("ECGARCHIVE_HL7_ACKS", "asked", "original") == "original"
HL7_PROCESSING_ID = _choice("ECGARCHIVE_HL7_PROCESSING_ID", "P", "T", "D")

SECRET_KEY = HOME.secret_key()
DEBUG = False
_HOSTS = os.environ.get("ECGARCHIVE_ALLOWED_HOSTS", "").replace(",", " ").split()
ALLOWED_HOSTS = ["localhost", "127.0.0.1", "[::1]", *_HOSTS]
PUBLIC_URL = _public_url()  # If it is empty, `serve` puts its own address here.
if os.environ.get("ECGARCHIVE_BEHIND_TLS_PROXY") == "1":
    SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = SECURE_SSL_REDIRECT = True
    SECURE_REDIRECT_EXEMPT = [r"^(healthz|readyz|metrics)$"]  # probes do not pass the proxy
    SECURE_HSTS_SECONDS = 365 * 24 * 3600
    SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True

DATABASES = {"default": _database() | {"CONN_MAX_AGE": 300, "CONN_HEALTH_CHECKS": True}}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
TIME_ZONE = "UTC"
USE_I18N = False

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django_filters",
    "rest_framework",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "ecgarchive.archive",
    "ecgarchive.api",
    "ecgarchive.web",
]
MIDDLEWARE = [
    "ecgarchive.api.middleware.metrics.observe",
    "ecgarchive.api.middleware.store_retries.fail_quickly",
    "ecgarchive.api.middleware.security.refuse_plain_writes",
    "django.middleware.security.SecurityMiddleware",
    "ecgarchive.web.middleware.content_security_policy",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "ecgarchive.web.sessions.keep_alive",
    "django.middleware.common.CommonMiddleware",
    "ecgarchive.api.middleware.audit.audit_requests",
    "ecgarchive.api.middleware.body_limits.guard_body",
    "ecgarchive.api.middleware.security.forbid_caching",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "ecgarchive.web.sessions.identify",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
ROOT_URLCONF = "ecgarchive.urls"
WSGI_APPLICATION = "ecgarchive.service.wsgi.application"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
MESSAGE_STORAGE = "django.contrib.messages.storage.session.SessionStorage"  # they may name patients
CSRF_FAILURE_VIEW = "ecgarchive.web.entrance.stale_form"
# Clients follow a redirected POST with a GET, and an upload would seem to succeed with 200.
APPEND_SLASH = False
STATIC_URL = "/static/"
WHITENOISE_USE_FINDERS = True  # served from the installed packages, with no collectstatic

AUTH_USER_MODEL = "archive.User"
AUTHENTICATION_BACKENDS = ["ecgarchive.web.sessions.Backend"]
LOGIN_URL = LOGOUT_REDIRECT_URL = "login"
LOGIN_REDIRECT_URL = "/"
SESSION_COOKIE_AGE = _count("ECGARCHIVE_SESSION_IDLE_S", 30 * 60)
SESSION_MAX_S = _count("ECGARCHIVE_SESSION_MAX_S", 12 * 3600)
LOGIN_WINDOW_S = _count("ECGARCHIVE_LOGIN_WINDOW_S", 15 * 60)
OIDC_ISSUER, OIDC_CLIENT_ID, OIDC_CLIENT_SECRET = _oidc()
OIDC_ONLY = _choice("ECGARCHIVE_OIDC_ONLY", "0", "1") == "1"
if OIDC_ONLY and not OIDC_ISSUER:
    raise SetupError("ECGARCHIVE_OIDC_ONLY needs single sign-on; set ECGARCHIVE_OIDC_ISSUER.")

FILE_UPLOAD_HANDLERS = ["django.core.files.uploadhandler.TemporaryFileUploadHandler"]
FILE_UPLOAD_TEMP_DIR = str(HOME.scratch)
DATA_UPLOAD_MAX_NUMBER_FILES = 500

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": [
        "ecgarchive.api.auth.BearerAuthentication",
        "rest_framework.authentication.SessionAuthentication",
    ],
    "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAuthenticated"],
    "DEFAULT_PARSER_CLASSES": ["rest_framework.parsers.MultiPartParser"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "DEFAULT_CONTENT_NEGOTIATION_CLASS": "ecgarchive.api.defaults.IgnoreAccept",
    "DEFAULT_FILTER_BACKENDS": ["django_filters.rest_framework.DjangoFilterBackend"],
    "DEFAULT_PAGINATION_CLASS": "ecgarchive.api.defaults.Pages",
    "DEFAULT_SCHEMA_CLASS": "ecgarchive.api.schema.SchemaWithProblems",
    "DEFAULT_METADATA_CLASS": None,
    "EXCEPTION_HANDLER": "ecgarchive.api.problems.handle",
    "URL_FORMAT_OVERRIDE": None,  # ?format= belongs to the segment route
}
SPECTACULAR_SETTINGS = {
    "TITLE": "ecgarchive",
    "DESCRIPTION": "Upload ECGs, and fetch any stretch of one with a report of its quality.",
    "VERSION": version("ecgarchive"),
    "ENUM_NAME_OVERRIDES": {"PatientSexEnum": "ecgarchive.archive.models.Sex"},
    "COMPONENT_SPLIT_REQUEST": True,
    "SERVE_INCLUDE_SCHEMA": False,
    "SERVE_PERMISSIONS": ["rest_framework.permissions.IsAuthenticated"],
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
    "SWAGGER_UI_SETTINGS": {"deepLinking": True, "validatorUrl": None},
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "filters": {"private": {"()": "ecgarchive.service.logs.KeepPatientsOut"}},
    "formatters": {
        "text": {"format": "%(asctime)s %(levelname)s %(name)s: %(message)s"},
        "json": {"()": "ecgarchive.service.logs.JsonLines"},
    },
    "handlers": {
        "stderr": {
            "class": "logging.StreamHandler",
            "formatter": LOG_FORMAT,
            "filters": ["private"],
        }
    },
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "django": {"handlers": [], "level": "WARNING"},
        "django.server": {"handlers": [], "propagate": True},
        "gunicorn.error": {"filters": ["private"]},
        # These two quote the values of elements, which may be a patient's details.
        "pydicom": {"propagate": False},
        "pynetdicom": {"propagate": False},
        "ecgarchive": {"level": "INFO"},
        "ecgarchive.requests": {"level": "INFO" if LOG_FORMAT == "json" else "WARNING"},
    },
}
