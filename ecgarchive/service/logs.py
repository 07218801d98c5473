"""Logs as text or as JSON lines, with patient details kept out."""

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
    """Drops query strings and exceptions' messages, which may quote record numbers and names."""

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = _QUERY_STRING.sub("?…", record.getMessage()), None
        if record.exc_info and record.exc_info[1]:
            record.exc_text, record.exc_info = _trace(record.exc_info[1]), None
        return True


class JsonLines(logging.Formatter):
    """One object a line. Of a record's extras it takes only `fields`: others may hold a request."""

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
    """An error's kind, and its message only where that speaks of the machine and not the data."""
    kind = type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        return f"{kind}: {error.strerror}"
    if isinstance(error, OperationalError):
        return f"{kind}: {str(error).strip().partition(chr(10))[0]}"
    return kind


def _trace(error: BaseException) -> str:
    cause = f"{_trace(error.__cause__)}\nwhich led to\n" if error.__cause__ else ""
    return cause + "".join(traceback.format_tb(error.__traceback__)) + describe(error)
