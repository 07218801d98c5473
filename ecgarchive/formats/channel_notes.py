"""Keep the channel properties that DICOM and aECG lack as JSON in a private field."""

import json
import math
import re
from dataclasses import replace
from typing import Any

from ecgarchive.recording import CHANNEL_STATUSES, MICROVOLTS_PER_UNIT, ChannelInfo

_KINDS = {"label": str, "unit": str, "lossy": str, "derived": bool, "is_ecg": bool, "adc_bits": int}


def write_note(channel: ChannelInfo, **more: float) -> str:
    return json.dumps({name: getattr(channel, name) for name in _KINDS} | more)


def parse_note(text: str) -> dict[str, Any]:
    """Empty if it is not a note of ours."""
    try:
        note = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    fits = isinstance(note, dict) and all(type(note.get(n)) is kind for n, kind in _KINDS.items())
    return note if fits else {}


def apply_note(channel: ChannelInfo, note: dict[str, Any]) -> ChannelInfo:
    """The channel as its note describes it. A voltage stays as the format itself states it."""
    if not note:
        return channel
    described = {name: note[name] for name in _KINDS}
    if channel.unit in MICROVOLTS_PER_UNIT or note["unit"] in MICROVOLTS_PER_UNIT:
        del described["unit"]
    return replace(channel, source_label="", **described)


def parse_status(text: str) -> tuple[str, ...]:
    """The statuses that a text lists with commas or plus signs. Other words are left out."""
    return tuple(
        word for word in map(str.strip, re.split("[,+]", text)) if word in CHANNEL_STATUSES
    )


def undo_decimal_rounding(number: float) -> float:
    """Undo the rounding of a reciprocal written in decimal: 1 / 0.00277777777778 is 360."""
    short = float(f"{number:.7g}")
    return short if math.isclose(short, number, rel_tol=2e-12) else number
