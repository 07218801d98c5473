"""Erase a patient's name from the chart and from beside the audit log, with the last recording."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any
from uuid import UUID

from django.contrib.sessions.models import Session
from django.db.models import Max, Q
from django.utils import timezone

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.audit.audit_log import Action
from ecgarchive.archive.db import scrub
from ecgarchive.archive.db.read_tracker import Subject
from ecgarchive.archive.db.text import folded
from ecgarchive.archive.models import AuditEvent, Patient, PersonalDetail, Recording

MAX_REWRITTEN_BYTES = 256 * 2**20
"""A larger SQLite file is not rewritten unasked, because writers must wait meanwhile."""

_WORD = re.compile(r"\w{2,}|[^\W\x00-\x7f]")
_MAX_WORDS = 100


def corrections(patient_ids: Collection[UUID]) -> Iterator[tuple[UUID | None, dict[str, Any]]]:
    """Yield the chart and the whole detail of each correction of these charts, the oldest first."""
    events = AuditEvent.objects.filter(action=Action.CORRECT_PATIENT, patient_id__in=patient_ids)
    for event in events.select_related("personal").order_by("pk"):
        yield event.patient_id, event.whole_detail


def forget_with(recording: Recording, keeps_chart: bool = False) -> None:
    """Erase the patient's name, birth date and sex with a chart's last recording, or a held one.

    Call this in the transaction that erases the recording, with its chart locked. With
    `keeps_chart`, they are erased from the audit log alone.
    """
    chart_id = recording.patient_id
    charts = list(
        Patient.objects.filter(Q(pk=chart_id) | Q(merged_into=chart_id)) if chart_id else ()
    )
    ids = [chart.pk for chart in charts]
    names = [recording.stated_patient.get("name", ""), *(chart.name for chart in charts)]
    for _, detail in corrections(ids):
        names += [detail.get(side, {}).get("name", "") for side in ("before", "after")]
    rows = PersonalDetail.objects.filter(_about(ids, names))
    event_ids = sorted(rows.values_list("pk", flat=True))
    rows.delete()
    cleared = () if keeps_chart else charts
    described = [chart for chart in cleared if chart.name or chart.birth_date or chart.sex]
    for chart in described:
        chart.name, chart.birth_date, chart.sex, chart.registered_details = "", None, "", []
        chart.save()
    if event_ids or described:
        subject = Subject(recording.site_id, chart_id, recording.pk)
        audit_log.record_about(None, Action.FORGET_PATIENT, [subject], events=event_ids)


def _about(chart_ids: Collection[UUID], names: Iterable[str]) -> Q:
    """Match the charts' own events, the searches that found them, and searches for these names."""
    own = Q(event__in=AuditEvent.objects.filter(patient_id__in=chart_ids).values("pk"))
    found_by = PersonalDetail.objects.filter(own).exclude(searched="").values("searched")
    words = list(dict.fromkeys(_WORD.findall(folded(" ".join(names)))))[:_MAX_WORDS]
    named = [Q(searched__contains=word) for word in words]
    return Q(own, Q(searched__in=found_by), *named, _connector=Q.OR)


def scrub_after_erasures(seen_id: int) -> int:
    """Scrub the database's files if anything was erased since the event `seen_id`.

    Return the id to continue from, which stays the same until the scrub has succeeded.
    """
    new = AuditEvent.objects.filter(pk__gt=seen_id)
    last_id = new.aggregate(last=Max("pk", default=seen_id))["last"]
    if not new.filter(action=Action.ERASE).exists():
        return last_id
    return last_id if scrub_files(MAX_REWRITTEN_BYTES) else seen_id


def scrub_files(max_rewritten_bytes: int | None = None) -> bool:
    # An abandoned session may hold a message about a patient, or the address of a search.
    Session.objects.filter(expire_date__lt=timezone.now()).delete()
    return scrub.scrub(max_rewritten_bytes)
