"""Recordings that are not stored yet."""

from uuid import UUID

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST

from ecgarchive.archive import access, jobs, pending
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.models import Status, User
from ecgarchive.web.pages import page, paginate
from ecgarchive.worker.tasks import nudge


@page(access.Right.OVERSEE)
def queue(request: HttpRequest, user: User) -> HttpResponse:
    overview = pending.overview(user)
    tabs = [(status, getattr(overview, status)) for status in pending.STATUSES]
    shown = request.GET.get("status", "")
    if shown not in pending.STATUSES:
        shown = ""
    rows = pending.recordings(user, [Status(shown)] if shown else pending.STATUSES)
    context = {"overview": overview, "tabs": tabs, "shown": shown, "page": paginate(request, rows)}
    return render(request, "web/admin/queue.html", context)


@require_POST
@page(access.Right.UPLOAD)
def retry(request: HttpRequest, user: User, id: UUID) -> HttpResponse:
    try:
        jobs.retry(user, id, nudge)
        messages.success(request, "The recording is queued again.")
    except ConflictError as error:
        messages.error(request, str(error))
    return redirect("admin-queue" if access.has(user, access.Right.OVERSEE) else "upload")
