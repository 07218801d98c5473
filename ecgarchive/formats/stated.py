"""Small helpers for metadata, which holds only what a file really states."""

from collections.abc import Mapping
from datetime import date
from typing import Any

SEX_BY_CODE = {1: "M", 2: "F"}
"""ISO/IEC 5218, which SCP-ECG and ISHNE follow."""

_PLACEHOLDERS = {"x", "-", "anonymous", "anonymized", "anonymised", "unknown", "n/a", "none"}


def real_details(patient: Mapping[str, str | None]) -> dict[str, str]:
    """Without the words that anonymisers leave, which would put strangers in one chart."""
    return {k: v for k, v in patient.items() if v and v.casefold() not in _PLACEHOLDERS}


def without_blanks(stated: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in stated.items() if value}


def iso_date(year: int, month: int, day: int) -> str | None:
    """None for what is not a date, or has no century."""
    try:
        return date(year, month, day).isoformat() if year >= 100 else None
    except ValueError:
        return None
