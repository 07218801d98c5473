"""Show the ECG viewer. Its script fetches the samples from the segment route."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from ecgarchive.archive.errors import NotFoundError
from ecgarchive.archive.ingest import instances
from ecgarchive.archive.models import Recording, Status, User
from ecgarchive.archive.patients import cautions
from ecgarchive.archive.patients.listing import newest_first
from ecgarchive.archive.retrieval import interpretations, reads, serial
from ecgarchive.archive.users import permissions
from ecgarchive.formats import FORMATS, document, interpretation
from ecgarchive.web import live, record, sessions
from ecgarchive.web.pages import page

_OPENING = reads.Selection(length_s=10, derived=True)
_MAX_OTHERS = 100
_RESTING_S = 30
_FORMAT_NAMES = {"aecg": "HL7 aECG", "ecgz": "ecgarchive (.ecgz)"}


@dataclass(frozen=True)
class Pane:
    """One recording on the page. `setup` is what the script needs to know of it."""

    recording: Recording
    setup: Mapping[str, Any]
    findings: Mapping[str, Any]
    conflicts: Sequence[UUID]

    @property
    def readings(self) -> list[record.Reading]:
        return record.readings(self.findings, self.recording.over_read is not None)

    @property
    def acquisition(self) -> record.Facts:
        return record.acquisition(self.findings)

    @property
    def identifiers(self) -> record.Facts:
        return record.identifiers(self.findings)

    @property
    def warnings(self) -> list[str]:
        """A conflict that still stands is shown with a link instead."""
        stored = cautions.other_warnings(self.recording)
        return [each for each in stored if not (self.conflicts and each == instances.OTHER_CONTENT)]


@page(permissions.Right.READ_SAMPLES)
def show(request: HttpRequest, user: User, id: UUID) -> HttpResponse:
    recording = permissions.recording(user, id, permissions.Right.READ_SAMPLES)
    assert recording.patient, "only a held recording has none"
    context: dict[str, Any] = {"recording": recording, "patient": recording.patient}
    if recording.status == Status.LIVE or "unattended" in request.GET:
        return live.show(request, recording)
    if recording.status != Status.STORED:
        if "waiting" in request.GET:
            sessions.leave_idle(request)
        return render(request, "web/not_stored.html", context)
    if not recording.channels:
        return render(request, "web/document.html", context | {"pane": _pane(user, recording, {})})
    others = newest_first(user, recording.patient).filter(status=Status.STORED).exclude(pk=id)
    others = others.exclude(format=document.NAME)
    shown = [recording]
    if asked := request.GET.get("with"):
        try:
            shown.append(others.get(pk=UUID(asked)))
        except (ValueError, Recording.DoesNotExist):
            raise NotFoundError("This patient has no such recording to compare with.") from None
    context |= {
        "panes": [_pane(user, each, setup_of(user, each)) for each in shown],
        "compared": shown[1] if asked else None,
        "is_holter": recording.duration_s > _RESTING_S and not asked,
        "others": others[:_MAX_OTHERS],
        "earlier": serial.earlier(user, recording)[:_MAX_OTHERS],
        "formats": [
            (each.name, _FORMAT_NAMES.get(each.name, each.name.upper()))
            for each in FORMATS
            if each.write and each.name != "pdf"
        ],
    }
    return render(request, "web/viewer.html", context)


def _pane(user: User, recording: Recording, setup: Mapping[str, Any]) -> Pane:
    findings = interpretations.shown_to(user, recording) or {}
    return Pane(recording, setup, findings, instances.conflicts_shown_to(user, recording))


def setup_of(user: User, recording: Recording) -> dict[str, Any]:
    source = reads.segment(user, recording.pk, _OPENING).source  # decodes no sample
    stored = [each["label"] for each in recording.channels if each.get("derived")]
    is_from_limbs = interpretation.are_from_limb_leads(stored, recording.findings) or not stored
    return {
        "id": str(recording.pk),
        "durationS": recording.duration_s,
        "startTime": recording.start_time,
        "derivedFrom": "I and II" if is_from_limbs else "other leads",
        "hasNumberLabels": any(
            each.label.isdecimal() or each.source_label.isdecimal() for each in source.channels
        ),
        "channels": [
            {
                "index": span.channel,
                "label": channel.label,
                "isEcg": channel.is_ecg,
                "derived": channel.derived,
                "status": channel.status,
            }
            for channel, span in zip(source.channels, source.spans, strict=True)
        ],
    }
