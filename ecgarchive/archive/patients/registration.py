"""Apply what the record system says of a patient: details, merges and new record numbers.

Its word outranks any file's. Call these in a transaction. Each returns a note for the sender if
it had a reason to change nothing, and otherwise "".
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from django.db.models import Q

from ecgarchive.archive.errors import ConflictError, RequestError
from ecgarchive.archive.exchange.changes import WITHDRAW
from ecgarchive.archive.models import FormerNumber, Outgoing, Patient, Recording, SentResult, Site
from ecgarchive.archive.patients import charts, corrections, identity, merging
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.patients.issuers import comparable

STALE = "A later message about this patient has been applied, so the chart has not changed."
MERGED = "This record number was merged into another, whose details have not changed."


@dataclass(frozen=True)
class Registration:
    """What the record system knew at the time `at`.

    `details` has those of `name`, `birth_date` and `sex` that it states. An empty one is cleared.
    """

    site: Site
    number: str
    issuer: str
    details: Mapping[str, Any]
    at: datetime

    @property
    def identity(self) -> Identity:
        return Identity(**{key: str(value) for key, value in self.details.items() if value})


def under_present_number(patient: Registration) -> Registration:
    """Lead a message that was overtaken by a new record number to the chart that it meant.

    The old number may have been someone else's all along, so no detail may speak against that.
    """

    def fits(chart: Patient | None) -> bool:
        return bool(chart and not identity.compare(patient.identity, Identity.of(chart)).differing)

    given_up = FormerNumber.objects.filter(
        number=patient.number, patient__site=patient.site, until__gte=patient.at
    )
    former = given_up.select_related("patient").order_by("until", "pk").first()
    if (
        former
        and fits(former.patient)
        and not fits(identity.find_chart(patient.site, patient.number))
    ):
        return replace(patient, number=former.patient.number)
    return patient


def update(patient: Registration) -> str:
    """Set a chart's details. An unknown patient gets a chart, for the recordings to come."""
    chart = _lock_chart(patient)
    if chart.number != patient.number:
        if _is_stranger(patient, chart):
            raise ConflictError(
                "This record number was merged into the chart of a patient with other details. "
                "If it now belongs to someone else, an admin must undo that merge first."
            )
        return MERGED
    if _is_stale(patient, chart):
        return STALE
    chart.registered_at = patient.at
    _describe(chart, patient, patient.details)
    return ""


def chart_for_order(patient: Registration) -> Patient:
    """Return the locked chart. An order's details outrank a file's, but not those of an update."""
    chart = _lock_chart(patient)
    unknown = {k: v for k, v in patient.details.items() if k not in chart.registered_details}
    if chart.number == patient.number and (unknown or not chart.issuer):
        _describe(chart, patient, unknown)
    return chart


def check_order(patient: Registration, chart: Patient) -> None:
    """Refuse a stranger's order, which a cart would show with the chart's details."""
    is_settled = "birth_date" in chart.registered_details and not _is_stale(patient, chart)
    if (is_settled or chart.number != patient.number) and _is_stranger(patient, chart):
        raise ConflictError(
            "The order's PID has another birth date, and another name or sex, than the chart. If "
            "the chart is wrong, update it with an A08 and send the order again."
        )


def _lock_chart(patient: Registration) -> Patient:
    """Two issuers may give one number to two people, unless the site has named both as its own."""
    chart, _ = charts.lock_or_create(patient.site, patient.number)
    if (
        chart.number == patient.number
        and _are_two_issuers(patient, chart.issuer)
        and identity.compare(patient.identity, Identity.of(chart)).differing
    ):
        raise RequestError(
            "The chart with this record number is from another issuer, and has other details. "
            "Name the site's issuers, so that the archive can tell which numbers are its own."
        )
    return chart


def _are_two_issuers(patient: Registration, other: str) -> bool:
    issuers = {comparable(each) for each in (patient.issuer, other) if each}
    return not patient.site.issuers and len(issuers) > 1


def _is_stranger(patient: Registration, chart: Patient) -> bool:
    """Tell whether the details fit neither the chart nor the merged one that had this number."""
    known = [Identity.of(each) for each in (chart, *chart.merged.filter(number=patient.number))]
    matches = [identity.compare(patient.identity, each) for each in known if each.has_details]
    return bool(matches) and all(
        each.is_other_patient and identity.BIRTH_DATE in each.differing for each in matches
    )


def _is_stale(patient: Registration, chart: Patient) -> bool:
    return chart.registered_at is not None and patient.at < chart.registered_at


def _describe(chart: Patient, patient: Registration, details: Mapping[str, Any]) -> None:
    before = Identity.of(chart)
    chart.registered_details = sorted({*chart.registered_details, *details})
    chart.issuer = patient.issuer or chart.issuer
    corrections.correct_chart(None, chart, details)
    if (after := Identity.of(chart)) != before:
        _doubt_confirmed(chart, before, after)


def _doubt_confirmed(chart: Patient, before: Identity, after: Identity) -> None:
    """The review passes over what an admin has confirmed, but that was for the earlier details."""
    for pk, stated in chart.recordings.filter(is_confirmed=True).values_list(
        "pk", "stated_patient"
    ):
        old, new = (identity.compare(Identity(**stated), each) for each in (before, after))
        if new.is_other_patient and set(new.differing) - set(old.differing):
            doubt = identity.describe_difference(new.differing)
            Recording.objects.filter(pk=pk).update(doubt=doubt)


def merge(patient: Registration, old_number: str, old_issuer: str) -> str:
    """Merge the chart of `old_number` into the patient's.

    Either is opened if it is unknown, so that the old number leads on and the merge can be undone.
    """
    if _is_foreign(patient, old_number, old_issuer) or old_number == patient.number:
        return update(patient)
    old, new = (
        Patient.objects.get_or_create(site=patient.site, number=number)[0]
        for number in (old_number, patient.number)
    )
    duplicate, remaining = charts.lock_all(old.merged_into or old, new.merged_into or new)
    if duplicate != remaining and (old.merged_into or new.merged_into):
        raise ConflictError(
            "One of the two charts has already been merged into a third. Undo that merge, or merge "
            "the charts that remain."
        )
    _refuse_stale(patient, old)
    _refuse_foreign(patient, old, old_issuer)
    if duplicate == remaining and not old.merged_into:  # They were merged the other way round.
        corrections.correct_chart(None, remaining, {"number": patient.number})
    if duplicate != remaining:
        # The charts are compared as they were, or the update could hide that they contradict.
        if not Identity.of(remaining).has_details:
            update(patient)
            remaining.refresh_from_db()
        merging.merge_charts(None, duplicate, remaining)
    update(patient)
    _follow_in_results(remaining, old_number, patient)
    return ""


def merge_into_present_number(patient: Registration, old_number: str, old_issuer: str) -> str:
    """Merge as `merge` does, also if a new number for the remaining chart has overtaken this."""
    present = under_present_number(patient)
    return merge(patient if present.number == old_number else present, old_number, old_issuer)


def renumber(patient: Registration, old_number: str, old_issuer: str) -> str:
    """Give the chart of `old_number` the patient's number. The old one is free again.

    If a cart was quicker and has opened a chart for the new number, the two are merged.
    """
    is_foreign = _is_foreign(patient, old_number, old_issuer)
    old = Patient.objects.filter(site=patient.site, number=old_number).first()
    if is_foreign or old is None or old_number == patient.number:
        return update(patient)
    new = identity.find_chart(patient.site, patient.number)
    _refuse_stale(patient, old)
    _refuse_foreign(patient, old, old_issuer)
    if new and new != (old.merged_into or old):
        # A cart may have mistyped one detail. If the record system stated it, it may be a twin's.
        n_allowed = 0 if new.registered_details and old.registered_details else 1
        if len(merging.contradictions(old, new)) > n_allowed:
            raise ConflictError("Another patient at this site has the new record number.")
    if new or old.merged_into:
        return merge(patient, old_number, old_issuer)
    (chart,) = charts.lock_all(old)
    corrections.correct_chart(None, chart, {"number": patient.number})
    FormerNumber.objects.create(patient=chart, number=old_number, until=patient.at)
    _follow_in_results(chart, old_number, patient)
    return update(patient)


def _refuse_stale(patient: Registration, old: Patient) -> None:
    """Refusing shows the message to the admins, because no later update makes up for it."""
    if not old.merged_into and _is_stale(patient, old):
        raise ConflictError(
            "A later message still uses the old record number, so the charts have not changed."
        )


def _refuse_foreign(patient: Registration, old: Patient, old_issuer: str) -> None:
    if _are_two_issuers(replace(patient, issuer=old_issuer or patient.issuer), old.issuer):
        raise RequestError(
            "The chart with the old record number is from another issuer. Name the site's "
            "issuers, so that the archive can tell which numbers are its own."
        )


def _is_foreign(patient: Registration, old_number: str, old_issuer: str) -> bool:
    """Tell whether the old number is another issuer's. If that is in doubt, nothing is merged."""
    if not _are_two_issuers(patient, old_issuer):
        return False
    if old_number != patient.number and identity.find_chart(patient.site, old_number):
        raise RequestError(
            "The two record numbers are from different issuers. Name the site's issuers, so that "
            "the archive can tell whether both are its own."
        )
    return True


def _follow_in_results(chart: Patient, old_number: str, patient: Registration) -> None:
    """The record system has moved its results itself, so none is to be withdrawn for that.

    A withdrawal that still waits must now go to the new number.
    """
    waiting = Outgoing.objects.filter(peer__site=patient.site, sent_at=None)
    affected = Q(recording__patient=chart), Q(recording__in=waiting.values("recording"))
    for which in affected:
        for sent in SentResult.objects.filter(which):
            if sent.filing.get("number") == old_number:
                Recording.objects.filter(pk=sent.recording_id).touch()
                sent.filing |= {"number": patient.number}
                sent.save()
    for message in waiting.filter(payload__has_key=WITHDRAW):
        if message.payload[WITHDRAW]["number"] == old_number:
            Recording.objects.filter(outgoing=message).touch()
            message.payload[WITHDRAW]["number"] = patient.number
            message.save(update_fields=["payload"])
