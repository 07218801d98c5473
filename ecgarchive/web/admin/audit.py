"""Show the audit log."""

from django import forms
from django.db.models import Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from ecgarchive.archive.audit import listing
from ecgarchive.archive.models import AuditEvent, Patient, User
from ecgarchive.archive.patients import identity
from ecgarchive.archive.users import permissions
from ecgarchive.web.admin.forms import PeriodFilter, given
from ecgarchive.web.pages import page, paginate


class _Filter(PeriodFilter):
    action = forms.ChoiceField(
        required=False,
        choices=[("", "All"), *((a.value, a.label.capitalize()) for a in AuditEvent.Action)],
    )
    user = forms.CharField(required=False)
    patient = forms.CharField(label="Record number", required=False)
    recording = forms.UUIDField(label="Recording id", required=False)
    token_id = forms.IntegerField(label="Token no.", required=False, min_value=1)
    issued_by = forms.CharField(required=False)


@page(permissions.Right.OVERSEE)
def log(request: HttpRequest, user: User) -> HttpResponse:
    form = _Filter(user, request.GET)
    if not form.is_valid():
        return render(request, "web/admin/audit.html", {"form": form}, status=400)
    asked, (start, stop) = form.cleaned_data, form.bounds()
    where = {
        "at__gte": start,
        "at__lt": stop,
        "site__name": asked["site"],
        "action": asked["action"],
        "user__username": asked["user"],
        "recording_id": asked["recording"],
        "token_id": asked["token_id"],
        "issued_by": asked["issued_by"],
    }
    where = given(where)
    if asked["patient"]:  # Include the events of charts that were merged into this one.
        named = Q(number=asked["patient"])
        where["patient_id__in"] = [
            pk
            for path in ("pk", "merged_into")
            for pk in Patient.objects.filter(identity.known_by(named, path)).values_list(
                "pk", flat=True
            )
        ]
    shown = paginate(request, listing.newest_first(user, permissions.audit_events(user), where))
    charts = Patient.objects.filter(site__in=user.site_ids).in_bulk(
        {e.patient_id for e in shown} - {None}
    )
    rows = [(event, charts.get(event.patient_id)) for event in shown]
    context = {"form": form, "page": shown, "rows": rows, "filtered": form.has_changed()}
    return render(request, "web/admin/audit.html", context)
