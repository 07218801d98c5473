"""No mutant of a well-formed request meets a server error, on any route or page."""

import io
import json
from dataclasses import replace
from urllib.parse import parse_qsl, urlencode

import requests
from django.db import transaction
from django.test import Client

from ecgarchive import EcgArchiveError
from ecgarchive.archive.models import Recording
from ecgarchive.archive.streams import bundles
from ecgarchive.packets import bundle
from tests.archive.streams.sender import OPENING, Sender, finish
from tests.archive.streams.test_bundles import coded
from tests.expected_access import CALLERS
from tests.mutation import assert_read_or_refused, mutate_bytes, mutate_json, mutate_text, pick
from tests.walk import MRN, ROUTES, Walk, statuses
from tests.web.test_sign_on import provider  # noqa: F401

ODD_FIELDS = (
    *("0001-01-01", "9999-12-31", "0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59.9-23:59"),
    *(
        "nan",
        "-inf",
        "1e308",
        "1e-320",
        "-0",
        "²",
        "٣",
        "9" * 19,
        "9" * 5000,
        "revoke " + "9" * 5000,
    ),
    *("", " ", "\0", "a\ud800", "%", "\\", "(", "../..", "é" * 300, "a " * 2000, "{0}", "\r\n"),
)
_PAGE, _STRETCH = "page=1&page_size=5", "start=1&duration=2&leads=0"
_DAYS = "first=2024-01-01&last=2030-01-01&site=north"
_SENT = "uploaded_after=2024-01-01&recorded_before=2030-01-01T00:00&site=north&patient=MRN"
_FHIR = "_count=5&_offset=0&_elements=id&_format=json"
_OBSERVATIONS = (
    f"{_FHIR}&_sort=-date&date=ge2024-01-01T08:30:00Z&patient.name=Berg&identifier=a|b&status=final"
    "&based-on=ServiceRequest/1&code:not=1&_include=Observation:patient"
)
_PATIENTS = (
    f"{_FHIR}&_sort=name&identifier=a|b,c&family:exact=B&given:contains=n&name=A B&birthdate=lt2024"
    "&gender:missing=false&_revinclude=*"
)
_API = "/api/v1/recordings/{id}/"
_UPLOADS = ("/api/v1/recordings/", "/api/v1/compare/")
QUERIES = {
    "/api/v1/recordings/": f"{_PAGE}&{_SENT}&status=stored&accession=1",
    f"{_API}segment/": f"{_STRETCH}&format=pdf&speed=50&gain=5&layout=strips&derived=true",
    f"{_API}quality/": _STRETCH,
    f"{_API}events/": f"{_PAGE}&source=file&kind=Normal beat&at=3",
    f"{_API}beats/": "start=1&duration=2",
    f"{_API}serial-comparison/": "previous={earlier}",
    f"{_API}median-beats/": "derived=true",
    f"{_API}documents/{{number}}/": "download=true",
    "/api/v1/patients/": f"{_PAGE}&search=berg 8 may 1953&birth_date=1953-05-08&number=1",
    "/api/v1/worklist/": f"{_PAGE}&first_day=2024-01-01&last_day=2030-01-01&site=north&location=A",
    "/api/v1/savings/breakdown/": f"{_PAGE}&{_SENT}&by=day",
    "/api/v1/changes/": "cursor=0&limit=5",
    "/api/v1/outbox/": f"{_PAGE}&sent=true",
    "/api/v1/audit/": "after=2024-01-01&token_id=1&address=::1&issued_by=a&user=admin",
    "/api/v1/audit/export/": "format=csv&cursor=0&limit=5",
    "/api/v1/fhir/Observation": _OBSERVATIONS,
    "/api/v1/fhir/Observation/{id}": f"{_STRETCH}&deidentify=true&_summary=false",
    "/api/v1/fhir/Patient": _PATIENTS,
    "/login/": "next=/live/",
    "/worklist/": f"{_DAYS}&location=A&page=1",
    "/patients/": f"q={MRN} 1953-05-08&page=1",
    "/recordings/{id}/": "with={earlier}",
    "/recordings/{id}/stretch/": "start=1&duration=10&line=5&seen=1&receipt=a:b:c&unattended=1",
    "/admin/": f"{_DAYS}&codec=lossless",
    "/admin/queue/": "status=held&page=1",
    "/admin/patients/": f"q={MRN}&page=1",
    "/admin/patients/{id}/merge/": f"to={MRN}-other",
    "/admin/recordings/{id}/": f"to={MRN}-other",
    "/admin/audit/": f"{_DAYS}&action=view&user=a&patient=1&recording={{earlier}}&token_id=1",
}
READ_BACK = {  # where what a request has stored is shown, by the end of its route
    "readings/": (
        *("/recordings/{id}/", "/patients/{id}/", "/api/v1/fhir/Observation/{id}"),
        f"{_API}serial-comparison/",
    ),
    "strips/": (f"{_API}holter-report/",),
    "policy/": ("/api/v1/worklist/", "/api/v1/fhir/Patient/{id}"),
}


def mutate_fields(text, random):
    """Also put in what only a field's own parser can refuse, such as the first day of year 1."""
    document = json.loads(text)
    if not random.integers(2):
        return mutate_json(text, random)
    node, key = document, pick(list(document), random)
    while isinstance(node[key], dict | list) and node[key]:
        node = node[key]
        key = pick(list(node) if isinstance(node, dict) else range(len(node)), random)
    node[key] = pick(ODD_FIELDS, random)
    return json.dumps(document).encode()


def mutate_form(form, random):
    """Return it encoded, so that a field can hold bytes that are no text."""
    found = json.loads(mutate_fields(json.dumps(form, default=str), random))
    found = found if isinstance(found, dict) else {"unknown": found}
    return urlencode(found, doseq=True, errors="surrogatepass")


def mutate(request, random):
    address, _, query = request.address.partition("?")
    if request.headers:
        name = pick(list(request.headers), random)
        value = mutate_text(request.headers[name].encode(), random).decode("latin-1")
        return replace(request, headers=request.headers | {name: value})
    if request.method == "GET":
        fields = dict(parse_qsl(query))
        if not random.integers(4):  # because some fields exclude or outrank others
            fields = dict([pick(list(fields.items()), random)])
        return replace(request, address=f"{address}?{mutate_form(fields, random)}")
    if isinstance(request.body, dict):
        form = mutate_form(request.body, random).encode()
        return replace(request, body=form, media_type="application/x-www-form-urlencoded")
    how = mutate_fields if random.integers(8) else mutate_bytes
    return replace(request, body=how(request.body, random))


def check(response):
    assert response.status_code < 500, response.content
    response.getvalue()
    if response.status_code >= 400:
        raise EcgArchiveError("It was refused.")
    return response


def requests_with_input(walk):
    """Yield each with a caller who may send it. Uploaded files are mutated in tests/formats."""
    for route in ROUTES:
        for method in ("GET", "POST", "PATCH"):
            request = walk.request(method, route)
            if method == "GET" and route in QUERIES:
                query = QUERIES[route].format(earlier=walk.earlier.pk)
                request = replace(request, address=f"{request.address}?{query}")
            elif request.body in (b"", b"{}", {}) or route in _UPLOADS:
                continue
            allowed = zip(CALLERS[:4], statuses(method, route), strict=False)
            if who := next((who for who, status in allowed if status < 400), None):
                yield request, who


def test_mutated_requests(hospital):
    walk = Walk(hospital)
    seeds = list(requests_with_input(walk))
    assert {each.route for each, _ in seeds} >= QUERIES.keys()
    for request, who in seeds:
        assert walk.call(request, who)[0].status_code < 400, request
    # A request with more fields gets more mutants.
    sizes = [len(f"{each.address.partition('?')[2]}{each.body}") for each, _ in seeds]
    seeds = [each for each, n in zip(seeds, sizes, strict=True) for _ in range(min(n // 30 + 1, 6))]

    def send_a_mutant(random):
        request, who = pick(seeds, random)
        with transaction.atomic():
            try:
                check(walk.send(mutate(request, random), who))
                for route in READ_BACK.get(request.route.split("/")[-2] + "/", ()):
                    assert walk.send(walk.request("GET", route), "physician").status_code == 200
            finally:
                transaction.set_rollback(True)

    assert_read_or_refused("requests", 200, send_a_mutant)


def test_a_stream_with_a_mutated_opening_or_piece_is_refused_or_can_be_read_and_stored(hospital):
    browser, uploader = Client(), hospital.client("uploader")
    browser.force_login(hospital.logins["physician"].user)
    more = {"location": "ICU 1", "stated_patient": {"name": "Berg", "birth_date": "1970-01-02"}}
    opening = json.dumps(OPENING | more).encode()
    piece = json.dumps({"start_s": 0, "samples": [[1, 2, None], [3, 4, 5]]}).encode()

    def stream_a_mutant(random):
        bodies, at = [opening, piece], random.integers(4) // 3
        bodies[at] = mutate_fields(bodies[at], random)
        opened = check(uploader.post("/api/v1/streams/", bodies[0], "application/json")).json()
        route = f"/api/v1/streams/{opened['id']}/"
        taken = check(uploader.post(f"{route}pieces/", bodies[1], "application/json")).json()
        for page in ("/live/", f"/recordings/{opened['id']}/stretch/"):
            assert browser.get(page).status_code < 500
        check(uploader.post(f"{route}close/"))
        finish(hospital)
        stored = Recording.objects.get(pk=opened["id"])
        assert stored.status in ("stored", "held") or not taken["n_new_samples"], stored.error
        assert browser.get(f"/recordings/{stored.pk}/").status_code < 500

    assert_read_or_refused("streams", 20, stream_a_mutant)


def test_mutated_bundles_of_packets(hospital):
    """tests/packets mutates them inside their checksums."""
    description, packets = coded(hospital)
    route, whole = f"streams/{Sender(hospital).id}/pieces/", bundle(description, packets[:2])

    def send_a_mutant(random):
        body = mutate_bytes(whole, random) if random.integers(8) else whole
        check(hospital.client("uploader").post(f"/api/v1/{route}", body, bundles.MEDIA_TYPE))

    assert_read_or_refused("bundles", 30, send_a_mutant)


def test_mutated_answers_of_the_sign_on_provider(provider, monkeypatch):  # noqa: F811
    """Whatever address a mutant names, nothing but the mock is called."""
    get_answer, plan = requests.Session.send, {}

    def send(session, request, **options):
        if not request.url.startswith(f"{provider.url}/"):
            raise requests.ConnectionError
        answer = get_answer(session, request, **options)
        if request.path_url.endswith(plan["path"]):
            how = mutate_fields if plan["random"].integers(4) else mutate_bytes
            mutant = requests.Response()
            mutant.status_code, mutant.raw = 200, io.BytesIO(how(answer.content, plan["random"]))
            return mutant
        return answer

    def sign_on(random):
        path = pick(("/token", "/keys", "/openid-configuration", "claims", "callback"), random)
        plan.update(path=path, random=random)
        claims = json.dumps(
            {"sub": "p-1", "aud": ["archive"], "exp": 2**31, "iat": 1, "azp": "archive"}
        )
        claims = json.loads(mutate_fields(claims, random)) if path == "claims" else {}
        provider.claims, browser = claims if isinstance(claims, dict) else {}, Client()
        response = browser.get("/login/oidc/")
        if response.status_code == 302 and response.url.startswith(f"{provider.url}/authorize?"):
            back = requests.get(response.url, allow_redirects=False, timeout=60).headers["Location"]
            address, _, query = back.partition("?")
            query = mutate_form(dict(parse_qsl(query)), random) if path == "callback" else query
            response = browser.get(f"{address}?{query}")
        if response.status_code == 503:
            raise EcgArchiveError("The provider is at fault.")
        check(response)

    monkeypatch.setattr(requests.Session, "send", send)
    assert_read_or_refused("sign-on", 30, sign_on)
