"""Work out the warnings that go with a recording wherever it is shown.

Those that depend on the chart or the site's settings are not stored, so that they follow every
correction.
"""

import re
from uuid import UUID

from django.db import transaction

from ecgarchive.archive.models import Recording
from ecgarchive.archive.patients import clock, filing, identity
from ecgarchive.archive.patients.identity import Identity

OTHER_OCCUPANT = (
    "The record system has since reported the bed otherwise, so the samples may be another "
    "patient's from"
)
"""The beginning of a stored warning, which is an identity warning until an admin has decided."""

OTHER_DAY = (
    "An admin has moved another day of this stream to another chart, so this day may be that "
    "patient's too."
)
"""A stored warning of the same kind."""

_STREAM_WARNINGS = (OTHER_OCCUPANT, OTHER_DAY)

# Version 0.1.0 stored its identity warning among the others.
_STORED_IDENTITY_WARNING = re.compile(r"The file gives another [a-z ]+ than this patient's\.")


def identity_warning(recording: Recording) -> str:
    """Say how a recording's file differs from its chart, or else why it is in doubt."""
    if warning := stream_warning(recording):
        return warning
    if not recording.stated_patient or recording.patient is None:
        return ""
    match = identity.compare(Identity(**recording.stated_patient), Identity.of(recording.patient))
    return identity.describe_difference(match.differing) if match.differing else recording.doubt


def stream_warning(recording: Recording) -> str:
    found = (line for line in recording.warnings if line.startswith(_STREAM_WARNINGS))
    return "" if recording.is_confirmed else next(found, "")


def was_taken_as_another(recording: Recording) -> bool:
    """Tell whether a recording came under another patient's number, and so with their order.

    A merge or a corrected number leaves the patient the same.
    """
    assert recording.patient, "only a held recording has none"
    number = filing.usable_number(recording.site, Identity(**recording.stated_patient))
    if (number := number or recording.sent_for) in ("", recording.patient.number):
        return False
    chart = identity.find_chart(recording.site, number)
    return chart != recording.patient if chart else recording.is_confirmed


def other_warnings(recording: Recording) -> list[str]:
    stored = (line for line in recording.warnings if not _STORED_IDENTITY_WARNING.fullmatch(line))
    stored = (line for line in stored if not line.startswith(_STREAM_WARNINGS))
    return [*filter(None, [clock.warning_for(recording)]), *stored]


def all_warnings(recording: Recording) -> list[str]:
    return [*filter(None, [identity_warning(recording)]), *other_warnings(recording)]


@transaction.atomic
def add_warning(recording_id: UUID, warning: str) -> None:
    """Store a warning on a recording, unless it has that one."""
    row = Recording.objects.filter(pk=recording_id)
    for warnings in row.select_for_update(no_key=True).values_list("warnings", flat=True):
        if warning not in warnings:
            row.update(warnings=[*warnings, warning])
