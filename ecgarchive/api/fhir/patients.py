"""Read and search charts as FHIR Patient resources."""

from collections.abc import Sequence
from uuid import UUID

from django.db.models import Expression, F
from django.http import HttpResponse
from rest_framework.request import Request

from ecgarchive.api.auth import caller
from ecgarchive.api.fhir import name_search, resources, results, search
from ecgarchive.api.fhir.base import FhirView, FormSearch, parameters, respond
from ecgarchive.api.fhir.results import Page, Subset
from ecgarchive.archive.db.paging import Paged
from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.models import Patient, User
from ecgarchive.archive.users import permissions
from ecgarchive.formats.fhir.terms import Json

_MAX_INCLUDED = 1000
_ORDERS: dict[str, Expression | F] = {
    "identifier": F("number"),
    "name": name_search.FOLDED_NAME,
    "family": name_search.FOLDED_NAME,
    "given": name_search.FOLDED_GIVEN_NAMES,
    "birthdate": F("birth_date"),
    "gender": F("sex"),
    "_id": F("pk"),
}


class OnePatient(FhirView):
    def get(self, request: Request, id: UUID) -> HttpResponse:
        subset = Subset.asked(parameters(request, results.SUBSET_PARAMETERS))
        patient = permissions.patient(caller(request), id)
        if patient.pk == id:
            return respond(subset.of(resources.patient(patient)))
        link = {"other": {"reference": f"Patient/{patient.pk}"}, "type": "replaced-by"}
        return respond({"resourceType": "Patient", "id": str(id), "active": False, "link": [link]})


def _search(request: Request) -> HttpResponse:
    query = parameters(request, (*search.PATIENT, *results.SEARCH_PARAMETERS))
    user, page, subset = caller(request), Page.asked(query), Subset.asked(query, is_search=True)
    order = results.order(query, _ORDERS, "identifier")
    rows = permissions.patients(user).filter(search.condition(query, search.PATIENT))
    found = Paged(rows.select_related("site").order_by(*order))
    charts = found[page.rows]
    matches = [subset.of(resources.patient(chart)) for chart in charts]
    included = (
        _observations(user, charts) if results.includes_subjects(query, "_revinclude") else []
    )
    return respond(page.bundle(request, "Patient", found.count(), matches, included))


class Patients(FhirView):
    def get(self, request: Request) -> HttpResponse:
        return _search(request)


class PatientSearch(FormSearch):
    search = staticmethod(_search)


def _observations(user: User, charts: Sequence[Patient]) -> list[Json]:
    found = resources.observations_for(user).filter(patient__in=charts)
    if found.count() > _MAX_INCLUDED:
        raise RequestError(
            f"_revinclude gives up to {_MAX_INCLUDED:,} Observations on a page; lower _count, or "
            "search Observation by patient."
        )
    newest_first = F("recorded_at").desc(nulls_last=True)
    rows = found.select_related("patient", "site").order_by(newest_first, "pk")
    return list(map(resources.summary, rows))
