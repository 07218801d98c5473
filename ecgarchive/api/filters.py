"""Filter the list routes by query parameters.

A time range includes its start and excludes its end.
"""

from datetime import MAXYEAR, MINYEAR, UTC, datetime

from django.core.exceptions import ValidationError
from django.db.models import Q, QuerySet
from django.utils.dateparse import parse_datetime
from django_filters import rest_framework as filters
from django_filters.fields import IsoDateTimeField
from django_filters.utils import translate_validation
from rest_framework.request import Request

from ecgarchive.api.auth import caller
from ecgarchive.archive.models import AuditEvent, Patient, Recording, Status
from ecgarchive.archive.patients import clock, identity
from ecgarchive.archive.statistics import savings
from ecgarchive.archive.users import permissions


class _TimeField(IsoDateTimeField):
    def clean(self, value: object) -> datetime | None:
        """Convert the time to UTC, because PostgreSQL refuses an offset of 16 hours or more."""
        try:
            moment = super().clean(value)
            return moment and moment.astimezone(UTC)
        except OverflowError:
            raise ValidationError("Give a time within the years 1 to 9999 in UTC.") from None


class _TimeFilter(filters.IsoDateTimeFilter):
    field_class = _TimeField


class RecordingFilter(filters.FilterSet):
    patient = filters.CharFilter(
        "number", method="_of_patient", label="The patient's record number"
    )
    patient_id = filters.UUIDFilter("pk", method="_of_patient")
    site = filters.CharFilter("site__name")
    status = filters.ChoiceFilter(choices=Status.choices)
    uploaded_after = _TimeFilter("uploaded_at", "gte")
    uploaded_before = _TimeFilter("uploaded_at", "lt")
    recorded_after = _TimeFilter(method="_recorded")
    recorded_before = _TimeFilter(method="_recorded")

    class Meta:
        model = Recording
        fields = ["codec", "accession"]

    def _of_patient(
        self, rows: QuerySet[Recording], key: str, value: object
    ) -> QuerySet[Recording]:
        return rows.filter(identity.known_by(Q((key, value)), "patient"))

    def _recorded(
        self, rows: QuerySet[Recording], name: str, moment: datetime
    ) -> QuerySet[Recording]:
        """Filter by the time of recording. A time without a zone is in each site's own."""
        lookup = "recorded_at__gte" if name == "recorded_after" else "recorded_at__lt"
        written = parse_datetime(self.data[name].strip())
        if not (written and written.tzinfo) and MINYEAR < moment.year < MAXYEAR:
            moment = moment.replace(tzinfo=None)
        return rows.filter(clock.matching(moment, lambda bound: Q((lookup, bound))))


def select_for_savings(request: Request) -> tuple[QuerySet[Recording], savings.Window | None]:
    """Select the recordings for a savings request.

    Deleted recordings count, because they take up space until they are erased.
    """
    user = caller(request)
    chosen = RecordingFilter(request.query_params, permissions.recordings_with_deleted(user))
    if not chosen.is_valid():
        raise translate_validation(chosen.errors)
    return chosen.qs, savings.window_of(user, chosen.form.cleaned_data)


class PatientFilter(filters.FilterSet):
    search = filters.CharFilter(
        method="_search",
        max_length=200,
        label="Name, number, birth date or accession number",
    )
    number = filters.CharFilter(method="_numbered")
    site = filters.CharFilter("site__name")

    class Meta:
        model = Patient
        fields = ["birth_date"]

    def _search(self, rows: QuerySet[Patient], _: str, words: str) -> QuerySet[Patient]:
        return identity.search(rows, words)

    def _numbered(self, rows: QuerySet[Patient], _: str, number: str) -> QuerySet[Patient]:
        return rows.filter(identity.known_by(Q(number=number)))


class AuditFilter(filters.FilterSet):
    user = filters.CharFilter("user__username")
    site = filters.CharFilter("site__name")
    after = _TimeFilter("at", "gte")
    before = _TimeFilter("at", "lt")

    class Meta:
        model = AuditEvent
        fields = ["action", "patient_id", "recording_id", "address", "token_id", "issued_by"]

    def lookups(self) -> dict[str, object]:
        """Return what was asked for, as the arguments of a query's `filter`."""
        if not self.is_valid():
            raise translate_validation(self.errors)
        asked = ((self.filters[name], value) for name, value in self.form.cleaned_data.items())
        return {
            f"{each.field_name}__{each.lookup_expr}".removesuffix("__exact"): value
            for each, value in asked
            if value not in (None, "")
        }
