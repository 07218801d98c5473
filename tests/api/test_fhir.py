import json
import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from fhir.resources.R4B import get_fhir_model_class

from ecgarchive.archive.models import AuditEvent
from ecgarchive.formats.fhir.writer import whole_observation
from ecgarchive.synthetic import synthetic_ecg

PATIENT = {"number": "MRN-1", "name": "Zoë Test", "birth_date": "1970-01-02", "sex": "F"}


def valid(response, status=200):
    """The body, which an independent model of FHIR accepts."""
    assert response.status_code == status, response.content
    assert response["Content-Type"].startswith("application/fhir+json")
    body = response.json()
    get_fhir_model_class(body["resourceType"]).model_validate(body)
    assert (body["resourceType"] == "OperationOutcome") == (status >= 400)
    return body


def get(hospital, route, answer=200, who="physician", **query):
    return valid(hospital.get(f"fhir/{route}", who, **query), answer)


def body_of(signal, when="2024-05-06T23:30:00-04:00", patient=PATIENT):
    metadata = {"patient": patient, "statements": ["Seen by Dr Who"]}
    start_time = when and datetime.fromisoformat(when)
    return whole_observation(replace(signal, start_time=start_time, metadata=metadata))


def post(hospital, body, who="uploader", query="", media_type="application/fhir+json"):
    return hospital.client(who).post(f"/api/v1/fhir/Observation{query}", body, media_type)


def stored(hospital, **about):
    created = valid(post(hospital, json.dumps(body_of(hospital.signal, **about))), 201)
    hospital.work()
    return created


def ids(bundle):
    return [entry["resource"]["id"] for entry in bundle.get("entry", ())]


def samples(observation, index=0):
    return np.array(observation["component"][index]["valueSampledData"]["data"].split(), int)


def test_what_is_created_can_be_read_and_is_audited(hospital):
    body = json.dumps(body_of(hospital.signal))
    response = post(hospital, body)
    route = f"Observation/{valid(response, 201)['id']}"
    assert response["Location"].endswith(f"/api/v1/fhir/{route}")
    assert get(hospital, route)["status"] == "registered"
    hospital.work()
    found = get(hospital, route)
    np.testing.assert_array_equal(samples(found, 1), hospital.signal.channels[1].samples)
    assert (found["status"], found["effectiveDateTime"]) == ("final", "2024-05-06T23:30:00-04:00")
    patient = get(hospital, found["subject"]["reference"])
    assert (patient["name"], patient["gender"]) == ([{"text": "Zoë Test"}], "female")
    assert valid(post(hospital, body))["id"] == found["id"]
    assert hospital.get(f"recordings/{found['id']}/original/").getvalue() == body.encode()
    actions = list(AuditEvent.objects.order_by("pk").values_list("action", flat=True))
    assert actions == ["upload", "view", "read_segment", "view", "repeat_upload", "read_original"]


def test_roles_and_sites(hospital):
    created = stored(hospital)
    observation, patient = f"Observation/{created['id']}", created["subject"]["reference"]
    expected = {
        None: (401, 401),
        "uploader": (403, 403),
        "admin": (403, 200),
        "outside_physician": (404, 404),
    }
    for who, (on_observation, on_patient) in expected.items():
        get(hospital, observation, on_observation, who)
        get(hospital, patient, on_patient, who)
    for kind in ("Observation", "Patient"):
        assert get(hospital, kind, who="outside_physician")["total"] == 0
        get(hospital, kind, 403, "uploader")
    valid(post(hospital, "{}", "physician"), 403)
    assert "Bearer" in post(hospital, "{}", None)["WWW-Authenticate"]


def test_a_subject_may_be_one_of_our_patients_at_the_callers_site(hospital):
    reference = stored(hospital)["subject"]["reference"]
    body = body_of(hospital.signal, patient={}) | {"subject": {"reference": reference}}
    assert valid(post(hospital, json.dumps(body)), 201)["subject"]["reference"] == reference
    valid(post(hospital, json.dumps(body), "outside_uploader"), 400)
    body["subject"]["identifier"] = {"value": "MRN-2"}
    held = valid(post(hospital, json.dumps(body)), 201)
    assert "held" in held["note"][0]["text"]
    get(hospital, f"Observation/{held['id']}", 404)
    assert held["id"] not in ids(get(hospital, "Observation"))


def test_search_by_patient_and_date(hospital):
    may, june = stored(hospital), stored(hospital, when="2024-06-01T10:00:00")
    other = stored(hospital, when=None, patient={"number": "MRN-2"})
    for query, expected in [
        ({}, [june, may, other]),
        ({"patient": may["subject"]["reference"], "_sort": "date"}, [may, june]),
        ({"patient.identifier": "MRN-2", "code": "131328"}, [other]),
        ({"patient": "nobody"}, []),
        ({"code": "8867-4"}, []),
        ({"date": "2024-05-06"}, [may]),
        ({"date": "ne2024-05"}, [june]),
        ({"date": ["gt2024-05", "le2024"]}, [june]),
        ({"date": "lt2024-06-01"}, [may]),
        ({"date": "2024-05-07T03:30Z,2023"}, [may]),
        ({"date": "gt2024-05-07T05:30:00+02:00"}, [june]),
    ]:
        found = get(hospital, "Observation", _summary="true", **query)
        assert (ids(found), found["total"]) == ([e["id"] for e in expected], len(expected)), query
    for query, total in [
        ({}, 2),
        ({"identifier": "MRN-2"}, 1),
        ({"name": "zoe", "birthdate": "le1970", "gender": "female"}, 1),
        ({"birthdate": "1971"}, 0),
    ]:
        assert get(hospital, "Patient", **query)["total"] == total, query


@pytest.mark.parametrize(("query", "max_samples"), [({"_count": 2}, 10**6), ({}, 30_000)])
def test_pages_end_at_a_count_or_at_a_number_of_samples(hospital, settings, query, max_samples):
    settings.MAX_JSON_SAMPLES = max_samples
    created = [stored(hospital, when=f"202{year}-01-01T00:00:00Z")["id"] for year in (3, 2, 1)]
    first = get(hospital, "Observation", **query)
    second = valid(hospital.client("physician").get(first["link"][1]["url"]))
    assert (ids(first), ids(second), len(second["link"])) == (created[:2], created[2:], 1)
    assert len(samples(second["entry"][0]["resource"])) == 7500
    assert AuditEvent.objects.filter(action="read_segment").count() == 3


def test_deidentify(hospital):
    created = stored(hospital)
    secrets = ("MRN-1", "Test", "1970", "2024-05", "Who", created["subject"]["reference"])
    for route in (f"Observation/{created['id']}", "Observation"):
        for summary in ("true", "false"):
            text = json.dumps(get(hospital, route, deidentify="true", _summary=summary))
            text = re.sub(r'"data": "[^"]*"', "", text)
            assert not [word for word in secrets if word in text.replace(created["id"], "")]
    assert "Who" in json.dumps(get(hospital, f"Observation/{created['id']}"))


def test_a_large_body_and_a_recording_too_long_for_one_observation(hospital, settings):
    signal = synthetic_ecg(duration_s=10, sampling_rate=250, n_leads=1, seed=1)
    body = json.dumps(body_of(signal)) + " " * 3 * 2**20
    route = f"Observation/{valid(post(hospital, body), 201)['id']}"
    hospital.work()
    settings.MAX_JSON_SAMPLES = 1000
    (issue,) = get(hospital, route, 422)["issue"]
    assert issue["code"] == "too-costly"
    assert "duration=4" in issue["diagnostics"]
    listed = get(hospital, "Observation")["entry"][0]["resource"]
    assert "component" not in listed
    assert listed["note"][0]["text"] == issue["diagnostics"]
    part = get(hospital, route, start=4, duration=4)
    np.testing.assert_array_equal(samples(part), signal.channels[0].samples[1000:2000])
    assert part["meta"]["tag"][0]["code"] == "SUBSETTED"
    assert part["effectiveDateTime"] == "2024-05-06T23:30:04-04:00"


def test_a_lossy_recording_says_so(hospital):
    body = json.dumps(body_of(hospital.signal))
    created = valid(post(hospital, body, query="?codec=spiht&target=prd=5"), 201)
    hospital.work()
    assert "spiht prd=5" in get(hospital, f"Observation/{created['id']}")["note"][0]["text"]


def test_errors_are_operation_outcomes(hospital):
    for query in ({"pateint": "x"}, {"patient": ""}, {"date": "2024-13"}, {"_count": "-1"}):
        get(hospital, "Observation", 400, **query)
    get(hospital, "Observation", 400, deidentify="ture")
    get(hospital, "Patient", 400, deidentify="true")
    get(hospital, "Observation/7", 404)
    valid(hospital.client("admin").delete("/api/v1/fhir/Observation"), 405)
    valid(post(hospital, "<x/>", media_type="application/fhir+xml"), 415)
    valid(post(hospital, '{"resourceType": "Patient"}'), 400)
    valid(post(hospital, '{"resourceType": "Observation"}'), 422)
    valid(post(hospital, "{"), 422)
    valid(post(hospital, "{}", query="?sampling_rate=fast"), 400)
    assert not hospital.objects()


def test_every_stated_search_parameter_works(hospital):
    statement = get(hospital, "metadata", who=None)
    assert statement["fhirVersion"] == "4.0.1"
    for resource in statement["rest"][0]["resource"]:
        for parameter in resource["searchParam"]:
            assert get(hospital, resource["type"], **{parameter["name"]: "2024"})["total"] == 0


def test_a_patient_is_found_by_the_start_of_any_part_of_a_name(hospital):
    patient_id = hospital.upload().json()["patient_id"]
    hospital.patch(f"patients/{patient_id}/", name="Berg^Anna")
    names = ("berg", "ann", "Berg, Anna", "nna")
    assert [get(hospital, "Patient", name=name)["total"] for name in names] == [1, 1, 1, 0]
