"""Finding a patient, and the patient's recordings."""

from django.db.models import Count, F, Max
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render

from ecgarchive.archive import access, identity
from ecgarchive.archive.models import User
from ecgarchive.archive.text import storable
from ecgarchive.web.pages import page, paginate

_MAX_QUERY = 200


@page(access.Right.READ_SAMPLES)
def search(request: HttpRequest, user: User) -> HttpResponse:
    words = storable(request.GET.get("q", "")[:_MAX_QUERY]).strip()
    found = access.patients(user)
    if words:
        found = identity.search(found, words)
    rows = (
        found.select_related("site")
        .annotate(
            n_recordings=Count("recordings", distinct=True),
            last_recorded=Max("recordings__recorded_at"),
            last_upload=Max("recordings__uploaded_at"),
        )
        .order_by(F("last_upload").desc(nulls_last=True), "pk")
    )
    return render(request, "web/patients.html", {"words": words, "page": paginate(request, rows)})
