"""Decide whose a monitor's samples are, and flag a recording that a late report contradicts."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from django.db import transaction
from django.db.models import Q

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.models import BedEvent, MonitorFeed, Patient, Recording, Site
from ecgarchive.archive.patients import beds, cautions, clock, identity
from ecgarchive.archive.patients.beds import Bed, Stay
from ecgarchive.archive.patients.filing import Doubt

_NOBODY = Doubt(
    "The monitor gives no usable record number, and the record system has not put one patient in "
    "its bed for that time."
)
_NO_BED = Doubt("The monitor gives neither a usable record number nor a single bed.")
_DISAGREEMENT = Doubt(
    "The monitor names a patient whom the record system has not in that bed, or not alone, at that "
    "time."
)


@dataclass(frozen=True)
class Verdict:
    """The record number to file under, unless there is a doubt, and the charts in the bed."""

    number: str
    doubt: Doubt | None
    occupants: tuple[str, ...]

    @property
    def key(self) -> str:
        """What stays the same for as long as the patient does."""
        return repr((self.number, self.doubt and self.occupants))


def judge(site: Site, bed: Bed, number: str, start: datetime, end: datetime) -> Verdict:
    """`number` is the one that the monitor gives, if any."""
    stays = beds.stays_in(site, bed, start, end)
    occupants = tuple(sorted({str(stay.patient.pk) for stay in stays}))
    if number:
        chart = identity.find_chart(site, number)
        is_wrong = _first_contradiction(site, bed, stays, chart, True, (start, end))
        return Verdict(number, _DISAGREEMENT if is_wrong else None, occupants)
    if not beds.holds_one_patient(site, bed):
        return Verdict("", _NO_BED, occupants)
    if not stays or _first_contradiction(site, bed, stays, stays[0].patient, False, (start, end)):
        return Verdict("", _NOBODY, occupants)
    # A merged chart's own number, so that undoing the merge gives it these samples back.
    return Verdict(stays[0].number, None, occupants)


def _first_contradiction(
    site: Site,
    bed: Bed,
    stays: list[Stay],
    chart: Patient | None,
    is_named: bool,
    span: tuple[datetime, datetime],
) -> datetime | None:
    """Return when the beds first speak against a chart, within a span that the stays touch.

    An empty bed speaks against a named patient only if the record system knows both of them.
    """
    start, end = span
    moments = [max(stay.since, start) for stay in stays if stay.patient != chart]
    absent_at: datetime | None = start
    if is_named:
        known_since = chart and beds.first_noted(chart)
        is_known = known_since and (stays or beds.is_known(site, bed))
        absent_at = max(start, known_since) if known_since and is_known else None
    for stay in stays:
        if absent_at and stay.patient == chart and stay.since <= absent_at:
            absent_at = stay.until and max(absent_at, stay.until)
    return min([*moments, *([absent_at] if absent_at and absent_at < end else [])], default=None)


def note_change(site: Site, number: str, since: datetime) -> None:
    """Follow a change of a patient's beds from that time on. Call this in its transaction.

    It is done again after the commit, for a recording that was being opened meanwhile.
    """
    if chart := identity.find_chart(site, number):
        _follow_change(site, chart, since)
        # Django cannot log the error of a `partial`, which has no name, and raises another.
        transaction.on_commit(lambda: _follow_change(site, chart, since), robust=True)


@transaction.atomic
def _follow_change(site: Site, chart: Patient, since: datetime) -> None:
    if not (feeds := MonitorFeed.objects.filter(site=site)).exists():
        return
    own = feeds.filter(recording__patient=chart, ended_at__gt=since)
    columns = ("unit", "room", "bed")
    events = BedEvent.objects.filter(Q(patient=chart) | Q(patient__merged_into=chart))
    for place in sorted({*events.values_list(*columns), *own.values_list(*columns)} - {("",) * 3}):
        in_bed = feeds.filter(**asdict(Bed(*place)))
        in_bed.exclude(monitor=None).update(checked_until=None)
        review(in_bed.filter(ended_at__gt=since))


@transaction.atomic
def review(feeds: Iterable[MonitorFeed]) -> None:
    """Give the identity warning to each filed recording that the beds now contradict."""
    for feed in feeds:
        row = Recording.objects.filter(pk=feed.pk).exclude(patient=None)
        if not (recording := row.select_for_update(no_key=True).first()):
            continue
        site, bed = recording.site, Bed(feed.unit, feed.room, feed.bed)
        span, is_named = (feed.started_at, feed.ended_at), feed.is_named or recording.is_confirmed
        stays = beds.stays_in(site, bed, *span)
        if not (at := _first_contradiction(site, bed, stays, recording.patient, is_named, span)):
            continue
        local = at.astimezone(clock.zone_of(site) or UTC)
        warning = f"{cautions.OTHER_OCCUPANT} {local.day} {local:%b %Y, %H:%M:%S %Z}."
        if warning not in recording.warnings:
            others = [w for w in recording.warnings if not w.startswith(cautions.OTHER_OCCUPANT)]
            row.update(warnings=[*others, warning], doubt=warning, is_confirmed=False)
            audit_log.record(None, audit_log.Action.DOUBT_PATIENT, recording, since=at.isoformat())
