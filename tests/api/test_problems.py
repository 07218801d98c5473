import json
import re
from unittest.mock import patch

from django.core.files.uploadedfile import SimpleUploadedFile

from ecgarchive.api.problems import Code
from ecgarchive.archive.storage.blob_store import FolderStore
from tests.archive.helpers import row
from tests.conftest import ROOT
from tests.hospital import refusal


def test_errors_outside_any_view(hospital):
    client = hospital.client("uploader")
    assert "slash" in refusal(client.post("/api/v1/recordings"), 404)
    assert refusal(client.get("/api/v1/recordings/7/"), 404)
    assert "DELETE" in refusal(client.delete("/api/v1/recordings/"), 405)
    assert client.delete("/api/v1/recordings/")["Allow"].startswith("GET, POST")
    assert "ECGARCHIVE_ALLOWED_HOSTS" in refusal(client.get("/", headers={"Host": "a.test"}), 400)


def test_bodies_that_cannot_be_parsed(hospital):
    client, route = hospital.client("uploader"), "/api/v1/recordings/"
    assert "multipart" in refusal(client.post(route, {}, "application/json"), 415)
    assert "Send application/json." in refusal(client.post("/api/v1/streams/", {"a": 1}), 415)
    assert "boundary" in refusal(client.generic("POST", route, "x", "multipart/form-data"), 400)
    chunked = client.generic("POST", route, headers={"Transfer-Encoding": "chunked"})
    assert "Content-Length" in refusal(chunked, 411)
    assert "too large" in refusal(hospital.upload(target="x" * 3_000_000), 413)


def test_a_crash_is_a_problem_document_that_reveals_nothing(hospital, monkeypatch):
    def crash():
        raise RuntimeError("private")

    monkeypatch.setattr("ecgarchive.api.views.codecs.all_codecs", crash)
    response = hospital.client("admin", raise_request_exception=False).get("/api/v1/codecs/")
    assert "private" not in refusal(response, 500)


def test_probes_need_no_login(hospital):
    client = hospital.client(None)
    assert client.get("/healthz").status_code == client.get("/readyz").status_code == 200
    hospital.blobs.rmdir()
    assert "blob store" in refusal(client.get("/readyz"), 503)


def test_a_problem_has_a_code_for_programs(hospital):
    route, queued = hospital.stored(), hospital.accepted(patient="MRN-2")
    unreadable = {"files": SimpleUploadedFile("a.bin", bytes(99)), "patient": "MRN-1"}
    answers = {
        (400, "invalid_request"): hospital.get("recordings/", status="lost"),
        (401, "not_authenticated"): hospital.get("recordings/", None),
        (403, "forbidden"): hospital.get("audit/"),
        (404, "not_found"): hospital.get("nothing/"),
        (405, "method_not_allowed"): hospital.post("codecs/"),
        (409, "conflict"): hospital.get(queued + "segment/"),
        (422, "bad_format"): hospital.post("recordings/", **unreadable),
        (422, "bad_codec"): hospital.upload(codec="gzip"),
        (422, "bad_target"): hospital.upload(codec="beat", target="small"),
        (422, "bad_selection"): hospital.get(route + "segment/", start=99),
    }
    for path in hospital.objects():
        path.write_bytes(b"damaged")
    with patch.object(FolderStore, "replace"):  # so that no repair succeeds
        answers[409, "faulty_copy"] = hospital.upload(patient=row(queued).sent_for)
    answers[500, "damaged"] = hospital.client("physician", raise_request_exception=False).get(
        f"/api/v1/{route}segment/"
    )
    assert [(each.status_code, each.json()["code"]) for each in answers.values()] == [*answers]


def test_fhir_tells_a_faulty_copy_from_other_conflicts(hospital):
    segment = hospital.get(hospital.stored() + "segment/", format="fhir", duration=2).getvalue()
    sent = ("/api/v1/fhir/Observation", segment, "application/fhir+json")
    assert hospital.client("uploader").post(*sent).status_code == 201
    hospital.objects("uploads")[0].write_bytes(b"damaged")
    with patch.object(FolderStore, "replace"):  # so that no repair succeeds
        (issue,) = hospital.client("uploader").post(*sent).json()["issue"]
    assert (issue["code"], issue["details"]["coding"][0]["code"]) == ("conflict", "faulty_copy")


def test_every_code_is_in_the_manual_and_the_schema():
    errors = (ROOT / "docs/api.md").read_text("utf-8").partition("\n## Errors")[2]
    assert re.findall(r"^\| \d+ \| `(\w+)` \|", errors, re.MULTILINE) == list(Code)
    operation = json.loads((ROOT / "docs/openapi.json").read_text())["paths"]["/api/v1/codecs/"]
    (described,) = operation["get"]["responses"]["default"]["content"].values()
    assert "code" in described["schema"]["required"]
    assert all(code in described["schema"]["properties"]["code"]["description"] for code in Code)
