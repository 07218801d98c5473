"""Review the recordings that are already filed, by today's rules and their site's settings.

Nothing is moved. A recording that would be held if it came today gets a `doubt`, which lists it
for the admins until one of them moves or confirms it.
"""

from collections import Counter
from itertools import groupby
from uuid import UUID

from django.db import transaction
from django.db.models import QuerySet

from ecgarchive.archive.models import Patient, Recording, User
from ecgarchive.archive.patients import cautions, charts, clock, filing, identity, orders, repeats
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.users import permissions

_BATCH = 500


def request(recordings: QuerySet[Recording]) -> None:
    """Have recordings reviewed again, because something that the review reads has changed.

    The first batch is done after the commit, so that a small change shows at once.
    """
    if recordings.filter(is_reviewed=True).update(is_reviewed=False):
        transaction.on_commit(lambda: _review(recordings), robust=True)


def run_due() -> None:
    _review(Recording.objects.all())
    for patient_id in repeats.outdated_charts():
        _review_in_chart(patient_id, [])


def in_doubt(user: User) -> QuerySet[Recording]:
    """List the filed recordings that today's rules would have held."""
    own = permissions.recordings(user, permissions.Right.CORRECT)
    joined = own.exclude(doubt="").select_related("site", "patient", "blob", "lossless_copy")
    return joined.prefetch_related("files").order_by("patient", "uploaded_at", "pk")


def n_waiting(user: User) -> int:
    return permissions.recordings(user, permissions.Right.CORRECT).filter(is_reviewed=False).count()


def _review(recordings: QuerySet[Recording]) -> None:
    # In the order of their index, or the database would look for them from the table's start.
    due = recordings.filter(is_reviewed=False).order_by("pk").values_list("patient", "pk")[:_BATCH]
    for patient_id, rows in groupby(sorted(due, key=str), lambda row: row[0]):
        _review_in_chart(patient_id, [pk for _, pk in rows])


@transaction.atomic
def _review_in_chart(patient_id: UUID | None, recording_ids: list[UUID]) -> None:
    chart = charts.lock_remaining(patient_id) if patient_id else None
    rows = Recording.objects.filter(pk__in=recording_ids, patient=chart)
    # The lock comes first, so that the settings that are read next are not about to be outdated.
    list(rows.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    live = chart.recordings.filter(deleted_at=None) if chart else Recording.objects.none()
    files = Counter(Identity(**each) for each in live.values_list("stated_patient", flat=True))
    for recording in rows.select_related("site"):
        doubt = _doubt(recording, chart, files) if chart else None
        Recording.objects.filter(pk=recording.pk).update(
            doubt=doubt.reason if doubt else "",
            recorded_at=clock.recorded_at(recording),
            is_reviewed=True,
        )
    repeats.refresh(chart.pk if chart else None)


def _doubt(recording: Recording, chart: Patient, files: Counter[Identity]) -> filing.Doubt | None:
    """A record number that differs is no doubt here: the chart may have been renumbered since."""
    site, stated = recording.site, Identity(**recording.stated_patient)
    if warning := cautions.stream_warning(recording):
        return filing.Doubt(warning)
    if recording.is_confirmed:  # Only a later update from the record system gives it a doubt.
        is_open = recording.doubt and identity.compare(stated, Identity.of(chart)).is_other_patient
        return filing.Doubt(recording.doubt) if is_open else None
    is_files_number = stated.number == recording.sent_for
    if is_files_number and filing.is_placeholder(site, stated.number):
        return filing.Doubt("It was filed by a record number that is only a device's placeholder.")
    own = Counter([] if recording.deleted_at else [stated])
    known = filing.Known(Identity.of(chart), list(files - own))
    # Whether the sender gave the file's number too is not stored, so it is taken as the file's.
    is_asked = not (is_files_number and known.files)
    claim = filing.Claim(site, recording.sent_for, stated, is_asked, overrules_file=True)
    return (
        filing.doubt_issuer(site, filing.stated_for(claim))
        or filing.doubt_details(claim, known)
        or orders.doubt_filed(recording)
    )
