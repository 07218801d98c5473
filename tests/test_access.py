"""Every route and page, with every method, for every kind of caller."""

import json
import re
from dataclasses import replace

from django.test import Client
from django.urls import URLResolver, get_resolver

from ecgarchive.archive.models import Token
from ecgarchive.archive.users import accounts
from tests.expected_access import CALLERS, WITHOUT_ROWS
from tests.hospital import CAST, refusal
from tests.walk import METHODS, MRN, NORTH, ROUTES, Walk, statuses

INSIDERS = ("uploader", "physician", "admin")


def configured(patterns, prefix="/"):
    for each in patterns:
        route = prefix + re.sub(r"[\^$]|/\?", "", str(each.pattern))
        if isinstance(each, URLResolver):
            yield from configured(each.url_patterns, route)
        else:
            yield re.sub(r"<\w+:(\w+)>", r"{\1}", route)


def shown_in(walk, request, response):
    """Whether an answer shows a patient of the north site, and whether anything of that site."""
    content = response.getvalue()
    secrets = [MRN, *(id for id in walk.ids if id not in request.address)]
    shows_patient = any(secret.encode() in content for secret in secrets)
    return shows_patient, shows_patient or NORTH.encode() in content


def faults(walk, request, who, response, events):
    """What must hold of any answer, whatever its status."""
    status, north = response.status_code, walk.recording.site_id
    shows_patient, shows_anything = shown_in(walk, request, response)
    if shows_anything and who not in INSIDERS:
        yield "shows what is not theirs"
    actions = {event["action"] for event in events if event["site"] == north}
    is_named = any(id in request.address for id in walk.ids)
    # An event for each piece of a stream would swamp the log.
    is_piece = request.route.endswith("/pieces/") and status == 200
    if (shows_patient or (is_named and status != 302)) and not (actions or is_piece):
        yield "is not in the owner's audit log"
    if who and CAST[who][1] != "north" and actions - {"refusal"}:
        yield "has done something at another site"
    if who and 400 <= status < 500:
        user = walk.hospital.logins[who].user
        if not any(event["user"] == user.pk for event in events):
            yield "is a refusal that is not in the audit log"
    if status == 401 and response.get("WWW-Authenticate") != "Bearer":
        yield "names no way to log in"


def test_no_route_is_unknown():
    assert sorted(configured(get_resolver().url_patterns)) == ROUTES


def test_every_route_and_method_against_every_caller(hospital):
    walk, wrong, without_rows = Walk(hospital), [], set()
    for route in ROUTES:
        for method in METHODS:
            request = walk.request(method, route)
            answers = {who: walk.call(request, who) for who in CALLERS}
            found = tuple(response.status_code for response, _ in answers.values())
            if found != statuses(method, route):
                wrong.append(f"{method} {route}: {found}")
            for who, answer in answers.items():
                wrong += (
                    f"{method} {route}, {who}: {it}" for it in faults(walk, request, who, *answer)
                )
            is_list = method == "GET" and 200 in found[4:]
            if is_list and not any(shown_in(walk, request, answers[who][0])[1] for who in INSIDERS):
                without_rows.add(route)
    assert not wrong, "\n".join(wrong)
    assert without_rows == WITHOUT_ROWS, "An empty list cannot show that it keeps to its site."


def test_a_request_for_ones_own_cannot_bring_in_what_is_of_another_site(hospital):
    walk = Walk(hospital)
    own = hospital.stored(who="outside_uploader").split("/")[1]
    own_user = hospital.logins["outside_uploader"].user.pk

    def answer(who, method, route, query="", **fields):
        request = walk.request(method, route)
        address = request.address.replace(str(walk.recording.pk), own)
        address = address.replace(f"users/{walk.spare.pk}/", f"users/{own_user}/")
        body = request.body
        if fields:
            body = (
                body | fields if isinstance(body, dict) else json.dumps(json.loads(body) | fields)
            )
        request = replace(request, address=address, body=body)
        response, events = walk.call(replace(request, address=address + query), who)
        assert list(faults(walk, request, who, response, events)) == []
        return response.status_code

    reader, admin, recording = "outside_physician", "outside_admin", "/api/v1/recordings/{id}/"
    northern = walk.earlier.pk
    assert answer(reader, "GET", f"{recording}serial-comparison/") == 200
    assert answer(reader, "GET", f"{recording}serial-comparison/", f"?previous={northern}") == 404
    assert answer(reader, "GET", "/recordings/{id}/", f"?with={northern}") == 404
    assert answer(reader, "DELETE", recording + "dismissals/{dismissal_id}/") == 404
    for method in ("PATCH", "DELETE"):
        assert answer(reader, method, recording + "strips/{strip_id}/") == 404
    for route in ("/api/v1/worklist/", "/api/v1/recordings/", "/worklist/"):
        assert answer(reader, "GET", route, "?site=north") == 200
    assert answer(admin, "POST", "/api/v1/users/{user_id}/tokens/{token_id}/revoke/") == 404
    assert answer(admin, "POST", "/api/v1/recordings/", uploads=walk.upload["id"]) == 404
    for route in ("/api/v1/recordings/", "/api/v1/streams/", "/api/v1/peers/"):
        assert answer(admin, "POST", route, site="north") == 404
    assert answer(admin, "POST", "/api/v1/users/", sites=["north"]) == 400
    assert answer(admin, "PATCH", "/api/v1/users/{user_id}/") == 400
    assert not any(hospital.get("queue/", admin).json().values())


def test_lists_hold_nothing_of_others(hospital):
    hospital.stored()
    for route, who in [
        ("recordings/", "teammate"),
        ("recordings/", "outside_physician"),
        ("patients/", "outside_physician"),
    ]:
        assert hospital.get(route, who).json()["count"] == 0
        assert hospital.get(route, "admin").json()["count"] == 1
    outside = hospital.get("audit/", "outside_admin").json()["results"]
    assert {(event["site"], event["patient_id"]) for event in outside} == {("south", None)}
    assert hospital.get("savings/", "outside_admin").json()["stored_bytes"] == 0


def test_tokens_are_hashed_and_revocable(hospital):
    login = hospital.logins["physician"]
    assert login.token[4:] not in str(list(Token.objects.values()))
    session = Client()
    assert session.login(username="physician", password=login.password)
    assert accounts.revoke(login.user) == 1
    assert "revoked" in refusal(hospital.get("codecs/"), 401)
    assert refusal(session.get("/api/v1/codecs/"), 401)


def test_the_root_leads_through_a_login_to_a_page_with_local_assets(hospital):
    browser = Client()
    assert browser.get("/", follow=True).redirect_chain[-1][0].startswith("/login/")
    assert b"is wrong" in browser.post("/login/", {"username": "admin", "password": "x"}).content
    secrets = {"username": "admin", "password": hospital.logins["admin"].password}
    assert browser.post("/login/", secrets).url == "/"
    page = browser.get("/api/v1/docs/").content.decode()
    assets = re.findall(r'(?:src|<link [^>]*href)="([^"]+)"', page)
    assert len(assets) >= 3
    for asset in assets:
        assert asset.startswith(("/static/", "/api/v1/docs/"))
        response = browser.get(asset)
        assert response.status_code == 200
        assert response.getvalue()
    assert browser.get("/api/v1/savings/").status_code == 200
    browser.post("/logout/")
    assert refusal(browser.get("/api/v1/schema/"), 401)


def test_a_session_cannot_write_without_a_csrf_token(hospital):
    browser = Client(enforce_csrf_checks=True)
    browser.force_login(hospital.logins["admin"].user)
    assert "CSRF" in refusal(browser.post("/api/v1/recordings/", {"patient": "1"}), 403)
