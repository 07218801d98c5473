"""Show the worklist, and lead from one ECG on it to the next."""

from typing import Any
from uuid import UUID

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import redirect, render
from django.urls import reverse

from ecgarchive.archive.db.paging import Paged
from ecgarchive.archive.models import Recording, Status, User
from ecgarchive.archive.reading import indexing, rows, worklist
from ecgarchive.archive.users import permissions
from ecgarchive.web.admin.forms import PeriodFilter
from ecgarchive.web.pages import page, paginate

_MOST_LISTED = 10_000  # Counting a whole imported archive would take longer than all else.
_FILTER = "worklist_filter"
"""The session's key of the last filter. The viewer rewrites its address, so cannot carry it."""
_SKIPPED = "worklist_skipped"
"""The session's key of the critical ECGs that were skipped since the worklist was last shown."""


class WorklistFilter(PeriodFilter):
    location = forms.CharField(
        required=False,
        max_length=Recording.MAX_INDEXED,
        widget=forms.TextInput({"list": "locations", "placeholder": "All", "autocomplete": "off"}),
    )
    field_order = ("site", "location")

    def chosen(self) -> worklist.Filter:
        if not self.is_valid():
            return worklist.Filter()
        asked: dict[str, Any] = self.cleaned_data
        return worklist.Filter(
            site=asked["site"],
            location=asked["location"],
            first_day=asked["first"],
            last_day=asked["last"],
        )

    def query(self) -> str:
        kept = QueryDict(mutable=True)
        kept.update({name: self.data[name] for name in self.changed_data if self.is_valid()})
        return kept.urlencode()


@page(permissions.Right.READ_SAMPLES)
def show(request: HttpRequest, user: User) -> HttpResponse:
    form = WorklistFilter(user, request.GET)
    chosen, query = form.chosen(), form.query()
    if request.session.get(_FILTER, "") != query:
        request.session[_FILTER] = query
    request.session.pop(_SKIPPED, None)
    waiting = worklist.waiting(user, chosen)
    listed = paginate(request, Paged(waiting, waiting.order_by()[:_MOST_LISTED].count()))
    n_critical = worklist.n_critical(user, chosen)
    context = {
        "form": form,
        "page": listed,
        "is_cut_short": listed.paginator.count == _MOST_LISTED,
        "rows": list(map(rows.row_of, listed)),
        "first": next((each for each in listed if each.status == Status.STORED), None),
        "n_critical": n_critical,
        "n_critical_hidden": worklist.n_critical(user) - n_critical if query else 0,
        "locations": worklist.locations(user),
        "has_sites": len(user.site_ids) > 1,
        "is_behind": indexing.is_behind(user),
    }
    return render(request, "web/worklist.html", context)


@page(permissions.Right.READ_SAMPLES)
def go_on(request: HttpRequest, user: User, id: UUID) -> HttpResponse:
    """Lead to the ECG after this one."""
    current = permissions.recording(user, id, permissions.Right.READ_SAMPLES)
    form = WorklistFilter(user, QueryDict(request.session.get(_FILTER, "")))
    skipped = request.session.get(_SKIPPED, [])
    if rows.row_of(current).is_critical:
        skipped = request.session[_SKIPPED] = sorted({*skipped, str(current.pk)})
    if following := worklist.following(user, form.chosen(), current, skipped):
        return redirect("viewer", following.pk)
    messages.info(request, "You have reached the end of the worklist.")
    return redirect(f"{reverse('worklist')}?{form.query()}".removesuffix("?"))
