"""Find pairs of charts that are probably one person's. Only an admin ever merges them."""

from dataclasses import dataclass
from itertools import combinations, groupby
from uuid import UUID

from django.db import transaction
from django.db.models import Count, QuerySet

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.models import Patient, User
from ecgarchive.archive.patients import charts, identity, merging
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.users import permissions

SIMILAR_NUMBER, SAME_DETAILS = "similar record number", "same name and birth date"

_BATCH, _MOST_LISTED = 2000, 20_000
_MAX_GROUP = 10  # Beyond this, each chart is paired with the first only.


@dataclass(frozen=True)
class Pair:
    """Two charts, the older one first. `differing` names the details that speak against it."""

    first: Patient
    second: Patient
    reason: str

    @property
    def differing(self) -> tuple[str, ...]:
        return identity.compare(Identity.of(self.first), Identity.of(self.second)).differing


@dataclass(frozen=True)
class Pairs:
    """A list of pairs for a paginator, which loads, and so audits, only the charts of one page."""

    found: list[tuple[UUID, UUID, str]]

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, page: slice) -> list[Pair]:
        shown = self.found[page]
        rows = Patient.objects.select_related("site").in_bulk([pk for s in shown for pk in s[:2]])
        return [Pair(rows[first], rows[second], reason) for first, second, reason in shown]


def likely(user: User) -> Pairs:
    permissions.require(user, permissions.Right.CORRECT)
    own = Patient.objects.filter(site__in=user.site_ids)
    by_number = _pairs(own.exclude(number_key=""), "number_key", with_merged=True)
    named = own.filter(birth_date__isnull=False).exclude(name_key="")
    reasons = dict.fromkeys(by_number, SIMILAR_NUMBER)
    for pair in _pairs(named, "birth_date", "name_key", with_merged=False):
        if pair[::-1] not in reasons:
            reasons.setdefault(pair, SAME_DETAILS)
    marked = own.exclude(distinct_from=[]).values_list("pk", "distinct_from")
    distinct = {(pk, UUID(other)) for pk, others in marked for other in others}
    return Pairs([(*pair, reason) for pair, reason in reasons.items() if pair not in distinct])


def _pairs(rows: QuerySet[Patient], *keys: str, with_merged: bool) -> list[tuple[UUID, UUID]]:
    """Pair the charts that agree in the keys. A merged chart stands for the one that remains."""
    groups = rows.values(*keys, "site").annotate(n_charts=Count("*")).filter(n_charts__gt=1)
    firsts = list({group[keys[0]] for group in groups})
    alike = rows.filter(**{f"{keys[0]}__in": firsts}) if len(firsts) <= _MOST_LISTED else rows
    if not with_merged:
        alike = alike.filter(merged_into=None)
    ordered = alike.order_by("site", *keys, "created_at", "pk")
    pairs: list[tuple[UUID, UUID]] = []
    for _, group in groupby(
        ordered.values_list("merged_into", "pk", "site", *keys), lambda row: row[2:]
    ):
        ids = list(dict.fromkeys(row[0] or row[1] for row in group))
        is_small = len(ids) <= _MAX_GROUP
        pairs += combinations(ids, 2) if is_small else [(ids[0], each) for each in ids[1:]]
    return pairs


@transaction.atomic
def mark_distinct(user: User, patient_id: UUID, number: str) -> Patient:
    """Record that two charts are different people's, which takes the pair off the list."""
    permissions.require(user, permissions.Right.CORRECT)
    chart = permissions.patient(user, patient_id)
    pair = charts.lock_all(chart, merging.find_partner(chart, number))
    for one, other in (pair, pair[::-1]):
        one.distinct_from = sorted({*one.distinct_from, str(other.pk)})
        one.save(update_fields=["distinct_from"])
        audit_log.record_on_patient(
            user, audit_log.Action.MARK_DISTINCT, one, other_patient_id=str(other.pk)
        )
    return pair[0]


def index_due() -> None:
    """Give a batch of the charts that an earlier version made their keys for this search."""
    with transaction.atomic():
        rows = Patient.objects.select_for_update(no_key=True, skip_locked=True)
        # As a range in its order, so that the database uses the index although most charts are due.
        for chart in rows.filter(number_key__lte="").order_by("number_key")[:_BATCH]:
            chart.save(update_fields=["number_key", "name_key"])
