"""Format logs as text or as JSON lines, and keep patient details out of them."""

import json
import logging
import re
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime

from django.db import OperationalError

_QUERY_STRING = re.compile(r"\?\S.*")

request_id: ContextVar[str] = ContextVar("request_id", default="")


class KeepPatientsOut(logging.Filter):
    """Drop query strings and exception messages, which may quote record numbers and names."""

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = _QUERY_STRING.sub("?…", record.getMessage()), None
        if record.exc_info and record.exc_info[1]:
            record.exc_text, record.exc_info = _trace(record.exc_info[1]), None
        return True


class JsonLines(logging.Formatter):
    """Write one JSON object per line.

    Of a log record's extras, only `fields` is included, because others may hold a request.
    """

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "process": record.process,
            "message": record.getMessage(),
            "request_id": request_id.get(),
            "trace": record.exc_text,
            **getattr(record, "fields", {}),
        }
        return json.dumps({name: value for name, value in line.items() if value not in ("", None)})


def describe(error: BaseException) -> str:
    """Name an error's type, and add its message only if that cannot contain patient data."""
    kind = type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        return f"{kind}: {error.strerror}"
    if isinstance(error, OperationalError):
        return f"{kind}: {str(error).strip().partition(chr(10))[0]}"
    return kind


def describe_unexpected(error: BaseException) -> str:
    """Tell a peer or an admin of an error of the archive's own, which the caller has logged."""
    return f"The archive met an error ({describe(error)}); its log has more."


def _trace(error: BaseException) -> str:
    cause = f"{_trace(error.__cause__)}\nwhich led to\n" if error.__cause__ else ""
    return cause + "".join(traceback.format_tb(error.__traceback__)) + describe(error)
