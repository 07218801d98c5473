"""Serve and accept recordings as FHIR Observations, which have the recording's id."""

import shutil
from pathlib import Path
from uuid import UUID

from django.conf import settings
from django.db.models import F
from django.http import HttpResponse, QueryDict
from rest_framework import serializers
from rest_framework.request import Request

from ecgarchive.api.auth import caller
from ecgarchive.api.fhir import resources, results, search
from ecgarchive.api.fhir.base import (
    MEDIA_TYPE,
    FhirView,
    FormSearch,
    keep_parameters,
    outcome,
    parameters,
    respond,
    url_of,
)
from ecgarchive.api.fhir.results import Page, Subset
from ecgarchive.api.serializers.requests import (
    ExportQuerySerializer,
    SelectionSerializer,
    UploadSerializer,
)
from ecgarchive.api.views import recordings
from ecgarchive.archive.db.paging import Paged
from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.ingest import fhir_subjects, uploads
from ecgarchive.archive.models import Recording, Status, User
from ecgarchive.archive.retrieval import fhir_index, reads
from ecgarchive.archive.storage.scratch_files import scratch_folder
from ecgarchive.archive.users import permissions
from ecgarchive.formats import document
from ecgarchive.formats.fhir import writer
from ecgarchive.formats.fhir.elements import Element
from ecgarchive.formats.fhir.terms import Json
from ecgarchive.formats.limits import MAX_IN_MEMORY_BYTES

_SELECTION = ("start", "duration", "leads")
_UPLOAD_FIELDS = ("patient", "site", "codec", "target", "sampling_rate", "unit")
_IN_SUMMARY = frozenset(
    {"resourceType", "id", "meta", "status", "category", "code", "subject"}
    | {"effective", "effectiveDateTime", "identifier", "basedOn", "encounter"}
)
_ORDERS = {"date": F("recorded_at"), "_id": F("pk")}


class OneObservation(FhirView):
    def get(self, request: Request, id: UUID) -> HttpResponse:
        query = parameters(request, (*_SELECTION, "deidentify", *results.SUBSET_PARAMETERS))
        user, deidentified, subset = caller(request), _deidentified(query), Subset.asked(query)
        selection = SelectionSerializer(data=keep_parameters(query, _SELECTION)).selection()
        recording = permissions.recording(user, id, permissions.Right.READ_SAMPLES)
        if recording.format == document.NAME:
            return outcome(404, "This is a document, not an Observation; see its documents/ route.")
        if subset.lies_within(_IN_SUMMARY) or recording.status != Status.STORED:
            return respond(subset.of(resources.summary(recording, deidentified)))
        is_whole = selection == reads.Selection()
        if (not is_whole or _may_fit(recording)) and (
            found := _with_samples(user, recording, selection, deidentified)
        ):
            return respond(subset.of(found if is_whole else found | results.SUBSETTED))
        return outcome(422, _too_long(recording), "too-costly")


def _search(request: Request) -> HttpResponse:
    query = parameters(request, (*search.OBSERVATION, *results.SEARCH_PARAMETERS, "deidentify"))
    user, deidentified = caller(request), _deidentified(query)
    page, subset = Page.asked(query), Subset.asked(query, is_search=True)
    order = results.order(query, _ORDERS, "-date")
    with_patients = results.includes_subjects(query, "_include")
    if with_patients and deidentified:
        raise RequestError("A de-identified search has no patients; leave out _include.")
    rows = resources.observations_for(user).filter(search.condition(query, search.OBSERVATION))
    found = Paged(rows.select_related("patient__site", "site").order_by(*order))
    matches: list[Json] = []
    patients: dict[UUID, Json] = {}
    n_samples = 0
    for recording in found[page.rows]:
        whole, note = None, ""
        if recording.status == Status.STORED and not subset.lies_within(_IN_SUMMARY):
            if _may_fit(recording):
                n_samples += sum(_lengths(recording))
                if n_samples > settings.MAX_JSON_SAMPLES:
                    break
                whole = _with_samples(user, recording, reads.Selection(), deidentified)
            note = _too_long(recording)
        matches.append(subset.of(whole or resources.summary(recording, deidentified, note)))
        if with_patients and recording.patient:
            patients[recording.patient.pk] = resources.patient(recording.patient)
    return respond(page.bundle(request, "Observation", found.count(), matches, patients.values()))


class ObservationSearch(FormSearch):
    search = staticmethod(_search)


class Observations(FhirView):
    def get(self, request: Request) -> HttpResponse:
        return _search(request)

    def post(self, request: Request) -> HttpResponse:
        """Accept an Observation.

        Like an upload's 202, a 201 means that it is on durable storage.
        """
        permissions.require(caller(request), permissions.Right.UPLOAD)  # before the body is read
        asked = _upload_fields(parameters(request, _UPLOAD_FIELDS))
        if request.content_type.partition(";")[0].strip() not in (MEDIA_TYPE, "application/json"):
            return outcome(415, f"Send the Observation as {MEDIA_TYPE}.")
        too_large = f"A resource has at most {MAX_IN_MEMORY_BYTES:,} bytes; split it."
        if int(request.headers.get("Content-Length") or 0) > MAX_IN_MEMORY_BYTES:
            return outcome(413, too_large)
        with scratch_folder() as folder:
            path = folder / "observation.json"
            with path.open("wb") as file:
                shutil.copyfileobj(request, file)  # request.body stops at 2.5 MB
            if path.stat().st_size > MAX_IN_MEMORY_BYTES:  # it came in chunks
                return outcome(413, too_large)
            upload = uploads.Upload(
                files=[uploads.IncomingFile(path.name, path)], format="fhir", **asked
            )
            if patient_id := _subject_id(path):
                upload = fhir_subjects.address_to_patient(caller(request), upload, patient_id)
            receipt = uploads.accept(caller(request), upload, recordings.notify)
        response = respond(resources.summary(receipt.recording), 200 if receipt.is_repeat else 201)
        response["Location"] = url_of(request, f"Observation/{receipt.recording.pk}")
        return response


def _upload_fields(query: QueryDict) -> dict:
    """Validate the fields by the same rules as those of a REST upload."""
    fields, checked = UploadSerializer().fields, {}
    for name, values in query.lists():
        try:
            if len(values) > 1:
                raise serializers.ValidationError("Give this parameter once.")
            checked[name] = fields[name].run_validation(values[0])
        except serializers.ValidationError as error:
            raise serializers.ValidationError({name: error.detail}) from None
    return checked


def _subject_id(path: Path) -> UUID | None:
    resource = Element.of_file(path)
    if resource.text("resourceType") != "Observation":
        raise RequestError("The body is no Observation; upload a Bundle as a file, to recordings/.")
    return search.patient_id(resource.child("subject").text("reference"))


def _deidentified(query: QueryDict) -> bool:
    return ExportQuerySerializer(data=keep_parameters(query, ["deidentify"])).deidentified()


def _lengths(recording: Recording) -> list[int]:
    return [channel["n_samples"] for channel in recording.channels]


def _may_fit(recording: Recording) -> bool:
    return writer.may_fit(_lengths(recording), settings.MAX_JSON_SAMPLES)


def _too_long(recording: Recording) -> str:
    rates = [channel["sampling_rate"] for channel in recording.channels]
    fits_s = writer.duration_that_fits_s(rates, settings.MAX_JSON_SAMPLES)
    return (
        f"The samples do not fit one Observation. The recording lasts {recording.duration_s:g} s; "
        f"read it in parts, like ?start=0&duration={fits_s:g}, or as one Bundle from its "
        "segment/ route with format=fhir."
    )


def _with_samples(
    user: User, recording: Recording, selection: reads.Selection, deidentified: bool
) -> Json | None:
    segment = reads.segment(user, recording.pk, selection, deidentified=deidentified, format="fhir")
    found = writer.whole_observation(segment.source, settings.MAX_JSON_SAMPLES)
    if found is None:
        return None
    found.pop("contained", None)  # the patient has a resource of its own here
    if found["status"] == "final":  # An earlier release's blob may not say that it is unconfirmed.
        found["status"] = fhir_index.status_of(recording)
    return found | resources.id_and_subject(recording, deidentified)
