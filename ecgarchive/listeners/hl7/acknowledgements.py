"""Answer a message in the mode that its header asks for (HL7 2.5.1, section 2.9).

A message gets one answer at most. It is applied in the commit that stores it, so a commit
acknowledgement already says all that an application acknowledgement could.
"""

import re
import secrets
from collections.abc import Iterable

from django.conf import settings

from ecgarchive.listeners.hl7 import writing
from ecgarchive.listeners.hl7.errors import MessageError, RejectedError, RetryError
from ecgarchive.listeners.hl7.message import Field, Segment, Syntax

NO_HEADER = Segment("MSH", (), Syntax())

_BEFORE_2_5 = re.compile(r"2\.[0-4](\..*)?")
_MAX_ECHOED = 199


def code_for(header: Segment, error: MessageError | None) -> str | None:
    """Return MSA-1, or None if the sender wants no answer in this case."""
    if header[9].text() == "ACK":
        return None
    on_commit, on_use = header[15].text().upper(), header[16].text().upper()
    original = "AR" if isinstance(error, RejectedError | RetryError) else "AE" if error else "AA"
    if settings.HL7_ORIGINAL_ACKS or not (on_commit or on_use):
        return original
    unwanted = ("NE", "SU" if error else "ER")
    if on_commit not in unwanted and (on_commit or on_use in unwanted):
        return "CR" if isinstance(error, RejectedError) else "CE" if error else "CA"
    return original if on_use not in unwanted and (on_use or on_commit == "NE") else None


def answer(header: Segment, error: MessageError | None = None, note: str = "") -> bytes | None:
    if not (code := code_for(header, error)):
        return None
    version = header[12].text() if header[12].text().startswith("2.") else writing.VERSION
    fields: dict[int, writing.Value] = {
        3: _echo(header[5]) if header[5].text() else writing.APPLICATION,
        4: _echo(header[6]),
        5: _echo(header[3]),
        6: _echo(header[4]),
        9: ("ACK", header[9].text(2)[:3], "" if version <= "2.3" else "ACK"),
        10: secrets.token_hex(10),
        11: header[11].text()[:1] or settings.HL7_PROCESSING_ID,
        12: version[:8],
    }
    control_id = header[10].text()[:_MAX_ECHOED]
    segments = [writing.segment("MSA", {1: code, 2: control_id, 3: str(error or note)})]
    if error:
        name = error.code.name.replace("_", " ").capitalize()
        condition = (error.code.value, name, "HL70357")
        if _BEFORE_2_5.fullmatch(version):
            segments.append(writing.segment("ERR", {1: ("", "", "", condition)}))
        else:
            segments.append(writing.segment("ERR", {3: condition, 4: "E", 8: str(error)}))
    return writing.message(fields, segments)


def join_notes(notes: Iterable[str]) -> str:
    """Make one note of those on a message's parts, saying each thing once."""
    return " ".join(filter(None, dict.fromkeys(notes)))


def _echo(name: Field) -> list[str]:
    return [name.text(part)[:_MAX_ECHOED] for part in (1, 2, 3)]
