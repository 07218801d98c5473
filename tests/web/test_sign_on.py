import runpy
from contextlib import closing

import pytest
import requests
from django.test import Client

from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.models import AuditEvent, User
from ecgarchive.archive.users import console
from ecgarchive.service.home import SetupError
from tests.conftest import ROOT
from tests.hospital import refusal
from tests.web.provider import CLIENT_ID, CLIENT_SECRET, Provider, new_key


@pytest.fixture
def provider(hospital, settings, monkeypatch):
    """Its subject p-1 is linked to the physician."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with closing(Provider()) as mock:
        settings.OIDC_ISSUER = mock.url
        settings.OIDC_CLIENT_ID, settings.OIDC_CLIENT_SECRET = CLIENT_ID, CLIENT_SECRET
        console.link("physician", "p-1")
        yield mock


def way_back(browser, **query):
    there = browser.get("/login/oidc/", query).url
    return requests.get(there, allow_redirects=False, timeout=30).headers["Location"]


def is_refused(browser, address):
    return (browser.get(address).status_code, browser.get("/patients/").status_code) == (403, 302)


def test_a_linked_person_gets_the_archives_role_and_sites_whatever_the_token_says(
    hospital, provider
):
    provider.claims = {"preferred_username": "admin", "role": "admin", "groups": ["south"]}
    browser = Client()
    assert 'href="/login/oidc/?next=/patients/"' in browser.get("/login/?next=/patients/").text
    callback = way_back(browser, next="/patients/")
    before = browser.session.session_key
    assert browser.get(callback).url == "/patients/"
    assert browser.session.session_key != before
    assert "physician · physician" in browser.get("/patients/").text
    assert browser.get("/admin/").status_code == 403
    event = AuditEvent.objects.get(action="login")
    assert (event.user.username, event.site.name, event.detail["by"]) == (
        "physician",
        "north",
        "oidc",
    )
    assert not Client().login(username="physician", password=hospital.logins["physician"].password)

    console.revoke("physician")
    assert is_refused(browser, way_back(browser))


def test_a_stranger_gets_no_account_and_none_of_the_same_name(provider):
    provider.claims = {"sub": "admin", "preferred_username": "admin"}
    browser, n_users = Client(), User.objects.count()
    assert "which is: admin" in browser.get(way_back(browser)).text
    assert browser.get("/admin/").status_code == 302
    assert User.objects.count() == n_users
    assert AuditEvent.objects.get(action="failed_login").detail["subject"] == "admin"
    with pytest.raises(ConflictError):
        console.link("admin", "p-1")


def test_a_link_does_not_pass_to_another_provider(provider, settings):
    with closing(Provider()) as other:
        settings.OIDC_ISSUER, browser = other.url, Client()
        assert is_refused(browser, way_back(browser))


def test_a_token_that_fails_any_check_is_refused(provider):
    browser = Client()
    for claims in (
        {"iss": f"{provider.url}/other"},
        {"aud": "another-client"},
        {"aud": "another-client", "azp": CLIENT_ID},
        {"nonce": "stale"},
        {"exp": 1},
        {"sub": ""},
    ):
        provider.claims = claims
        assert is_refused(browser, way_back(browser)), claims
    provider.claims = {}
    for signer in (new_key(), None):
        provider.signer = signer
        assert is_refused(browser, way_back(browser))
    provider.signer = provider.key
    assert not is_refused(browser, way_back(browser))


def test_an_answer_counts_once_and_only_in_the_browser_that_asked(provider):
    browser = Client()
    callback = way_back(browser)
    assert is_refused(Client(), callback)
    assert is_refused(browser, "/login/oidc/callback/?error=access_denied")
    assert browser.get(callback).url == "/"
    browser.post("/logout/")
    assert is_refused(browser, callback)


def test_a_provider_that_fails_is_a_clear_error(provider, monkeypatch):
    handler = provider.RequestHandlerClass
    monkeypatch.setattr(handler, "do_GET", lambda self: self.send_error(502))
    response = Client().get("/login/oidc/")
    assert response.status_code == 503
    assert "does not answer" in response.text


def test_the_clients_credentials_are_form_encoded(provider, settings):
    settings.OIDC_CLIENT_ID, settings.OIDC_CLIENT_SECRET = provider.client = "a:b", "+ %41/é€:~"
    provider.claims = {"aud": "a:b"}
    browser = Client()
    assert browser.get(way_back(browser)).url == "/"
    settings.OIDC_CLIENT_SECRET = "wrong"
    browser = Client()
    assert is_refused(browser, way_back(browser))


def with_password(name, password):
    browser = Client()
    return browser, browser.post("/login/", {"username": name, "password": password})


def test_linking_ends_the_sessions_and_the_tokens_unless_they_are_kept(hospital, provider):
    assert hospital.get("patients/", "physician").status_code == 401
    browser, _ = with_password("admin", hospital.logins["admin"].password)
    assert browser.get("/admin/").status_code == 200
    assert console.link("admin", "p-2", keep_tokens=True) == 0
    assert browser.get("/admin/").status_code == 302
    links = hospital.get("audit/", "admin", action="link_user").json()["results"]
    counts = [(e["detail"]["n_tokens_revoked"], e["detail"]["n_tokens_kept"]) for e in links]
    assert counts == [(0, 1), (1, 0)]


def test_only_the_operator_gives_a_linked_user_a_password_and_never_silently(hospital, provider):
    user = hospital.logins["physician"].user
    assert "single sign-on" in refusal(hospital.post(f"users/{user.pk}/password/", "admin"), 409)
    admin, _ = with_password("admin", hospital.logins["admin"].password)
    assert admin.post(f"/admin/users/{user.pk}/", {"do": "password"}).status_code == 409
    assert not User.objects.get(pk=user.pk).has_usable_password()

    assert with_password("physician", console.reset_password("physician"))[1].status_code == 302
    flagged = AuditEvent.objects.filter(detail__bypasses_single_sign_on=True).order_by("pk")
    assert [event.action for event in flagged] == ["reset_password", "login"]
    assert "bypasses single sign-on" in admin.get(f"/admin/users/{user.pk}/").text
    hospital.post(f"users/{user.pk}/revoke/", "admin")
    assert AuditEvent.objects.get(action="revoke_user").detail["unlinked"] is True


def test_with_single_sign_on_only_no_password_counts(hospital, provider, settings):
    password = hospital.logins["admin"].password
    by_password, signed_on = with_password("admin", password)[0], Client()
    signed_on.get(way_back(signed_on))
    assert by_password.get("/api/v1/audit/").status_code == 200
    settings.OIDC_ONLY = True
    assert by_password.get("/api/v1/audit/").status_code == 401
    assert by_password.get("/admin/").status_code == 302
    assert signed_on.get("/patients/").status_code == 200
    assert AuditEvent.objects.latest("pk").credential == "oidc"
    browser, answer = with_password("admin", password)
    assert (answer.status_code, browser.get("/admin/").status_code) == (403, 302)
    page = browser.get("/login/").text
    assert ('type="password"' in page, "Use single sign-on" in page) == (False, True)
    with pytest.raises(ConflictError, match="no passwords"):
        console.reset_password("admin")
    login = console.add_user("new", "physician", ["north"])
    assert (login.password, login.user.has_usable_password()) == ("", False)


def test_with_single_sign_on_only_no_admin_gets_a_persons_token(hospital, provider, settings):
    def status_with(token):
        headers = {"Authorization": f"Bearer {token}"}
        return Client(headers=headers).get("/api/v1/recordings/").status_code

    tokens = f"users/{hospital.logins['physician'].user.pk}/tokens/"
    earlier = hospital.post(tokens, "admin").json()["token"]
    assert status_with(earlier) == 200
    settings.OIDC_ONLY = True
    assert status_with(earlier) == 401
    assert "uploaders only" in refusal(hospital.post(tokens, "admin"), 409)
    assert status_with(console.issue_token("physician")) == 200
    assert [*hospital.post("users/", "admin", name="doctor", role="physician").json()] == ["id"]
    cart = hospital.post("users/", "admin", name="cart", role="uploader").json()
    assert ([*cart], status_with(cart["token"])) == (["id", "token"], 200)
    hospital.patch(f"users/{cart['id']}/", role="physician")
    assert status_with(cart["token"]) == 401


def test_single_sign_on_only_needs_a_provider(monkeypatch):
    for value, cause in (("1", "ECGARCHIVE_OIDC_ISSUER"), ("yes", "give 0 or 1")):
        monkeypatch.setenv("ECGARCHIVE_OIDC_ONLY", value)
        with pytest.raises(SetupError, match=cause):
            runpy.run_path(ROOT / "ecgarchive/service/settings.py")
