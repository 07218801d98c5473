import re

from django.test import Client

from ecgarchive.archive import accounts
from ecgarchive.archive.models import Token
from tests.hospital import CAST, refusal

ROUTES = {
    # uploader, teammate, physician, admin, and the other site's uploader, physician and admin
    "GET recordings/": (200, 200, 200, 200, 200, 200, 200),
    "POST recordings/": (400, 400, 403, 400, 400, 403, 400),
    "GET recordings/{id}/": (200, 404, 200, 200, 404, 404, 404),
    "POST recordings/{id}/retry/": (409, 404, 403, 409, 404, 403, 404),
    "POST recordings/{id}/release/": (403, 403, 403, 400, 403, 403, 400),
    "POST recordings/{id}/move/": (403, 403, 403, 400, 403, 403, 400),
    "GET recordings/{id}/segment/": (403, 403, 200, 403, 403, 404, 403),
    "GET recordings/{id}/summary/": (403, 403, 200, 403, 403, 404, 403),
    "GET recordings/{id}/original/": (403, 403, 200, 403, 403, 404, 403),
    "GET recordings/{id}/export/": (403, 403, 200, 403, 403, 404, 403),
    "GET recordings/{id}/compare/": (403, 403, 200, 403, 403, 404, 403),
    "GET recordings/{id}/quality/": (403, 403, 200, 200, 403, 404, 404),
    "GET patients/": (403, 403, 200, 200, 403, 200, 200),
    "GET patients/{id}/": (403, 403, 200, 200, 403, 404, 404),
    "PATCH patients/{id}/": (403, 403, 403, 200, 403, 403, 404),
    "POST patients/{id}/merge/": (403, 403, 403, 400, 403, 403, 400),
    "GET patients/{id}/models/": (403, 403, 200, 200, 403, 404, 404),
    "GET codecs/": (200, 200, 200, 200, 200, 200, 200),
    "GET savings/": (403, 403, 403, 200, 403, 403, 200),
    "GET savings/breakdown/": (403, 403, 403, 200, 403, 403, 200),
    "GET queue/": (403, 403, 403, 200, 403, 403, 200),
    "POST compare/": (400, 400, 403, 400, 400, 403, 400),
    "GET users/": (403, 403, 403, 200, 403, 403, 200),
    "POST users/": (403, 403, 403, 400, 403, 403, 400),
    "GET users/{user_id}/": (403, 403, 403, 200, 403, 403, 404),
    "PATCH users/{user_id}/": (403, 403, 403, 200, 403, 403, 404),
    "POST users/{user_id}/password/": (403, 403, 403, 200, 403, 403, 404),
    "POST users/{user_id}/tokens/": (403, 403, 403, 201, 403, 403, 404),
    "POST users/{user_id}/tokens/{token_id}/revoke/": (403, 403, 403, 204, 403, 403, 404),
    "POST users/{user_id}/revoke/": (403, 403, 403, 204, 403, 403, 404),
    "GET audit/": (403, 403, 403, 200, 403, 403, 200),
}


def test_every_route_against_every_role(hospital):
    recording = hospital.get(hospital.stored()).json()
    paths = hospital.get("schema/").json()["paths"]
    published = {
        f"{method.upper()} {path.removeprefix('/api/v1/')}"
        for path, methods in paths.items()
        for method in methods
    }
    assert published == set(ROUTES)
    spare = accounts.add_user("spare", "uploader", ["north"]).user
    ids = {"user_id": spare.pk, "token_id": spare.tokens.get().pk}
    for name, expected in ROUTES.items():
        method, route = name.split()
        route = route.format(id=recording["patient_id" if "patients" in route else "id"], **ids)
        call = getattr(hospital, method.lower())
        assert tuple(call(route, who).status_code for who in CAST) == expected, name
        anonymous = call(route, None)
        assert "Bearer" in refusal(anonymous, 401)
        assert anonymous["WWW-Authenticate"] == "Bearer"


def test_lists_hold_nothing_of_others(hospital):
    hospital.stored()
    for route, who in [
        ("recordings/", "teammate"),
        ("recordings/", "outside_physician"),
        ("patients/", "outside_physician"),
        ("audit/", "outside_admin"),
    ]:
        assert hospital.get(route, who).json()["count"] == 0
        assert hospital.get(route, "admin").json()["count"] == 1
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
