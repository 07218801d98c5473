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
    assert "boundary" in refusal(client.generic("POST", route, "x", "multipart/form-data"), 400)
    chunked = client.generic("POST", route, headers={"Transfer-Encoding": "chunked"})
    assert "Content-Length" in refusal(chunked, 411)
    assert "too large" in refusal(hospital.upload(target="x" * 3_000_000), 413)


def test_a_crash_is_a_problem_document_that_reveals_nothing(hospital, monkeypatch):
    def crash():
        raise RuntimeError("private")

    monkeypatch.setattr("ecgarchive.api.catalogue.all_codecs", crash)
    response = hospital.client("admin", raise_request_exception=False).get("/api/v1/codecs/")
    assert "private" not in refusal(response, 500)


def test_probes_need_no_login(hospital):
    client = hospital.client(None)
    assert client.get("/healthz").status_code == client.get("/readyz").status_code == 200
    hospital.blobs.rmdir()
    assert "blob store" in refusal(client.get("/readyz"), 503)
