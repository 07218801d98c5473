"""The admin's pages, without a browser."""

import re
from dataclasses import replace
from datetime import date, timedelta

import pytest
from django.test import Client

from ecgarchive.archive.models import AuditEvent, Patient, Recording
from ecgarchive.archive.statistics import totals
from ecgarchive.archive.statistics.savings import Tally
from ecgarchive.archive.users import accounts
from ecgarchive.formats import write_recording
from ecgarchive.web.admin import savings_chart
from ecgarchive.web.templatetags.oversight import size


@pytest.fixture
def visit(hospital, monkeypatch):
    monkeypatch.setattr("ecgarchive.web.admin.queue.notify", hospital.notify)
    monkeypatch.setattr("ecgarchive.web.admin.patients.notify", hospital.notify)

    def logged_in(who="admin", **options):
        client = Client(**options)
        client.force_login(hospital.logins[who].user)
        return client

    return logged_in


def test_every_page_against_every_role(hospital, visit):
    hospital.stored()
    recording, colleague = Recording.objects.get(), hospital.logins["teammate"].user
    lists = ["/admin/", *(f"/admin/{name}/" for name in ("queue", "patients", "audit", "users"))]
    owned = [
        f"/admin/patients/{recording.patient_id}/",
        f"/admin/patients/{recording.patient_id}/merge/",
        f"/admin/recordings/{recording.pk}/",
        f"/admin/users/{colleague.pk}/",
    ]
    clients = [visit(who) for who in ("admin", "outside_admin", "uploader", "physician")]
    for addresses, expected in [
        (lists, [200, 200, 403, 403, 302]),
        (owned, [200, 404, 403, 403, 302]),
        (["/upload/", "/upload/recent/"], [200, 200, 200, 403, 302]),
    ]:
        for address in addresses:
            answers = [client.get(address) for client in (*clients, Client())]
            assert [answer.status_code for answer in answers] == expected, address
            assert not re.search("MRN-1|north|teammate", answers[1].text), address


def test_a_held_recording_is_released_only_after_a_look_at_the_chart(hospital, visit):
    named = replace(hospital.signal, metadata={"patient": {"number": "MRN-2", "name": "Roe"}})
    write_recording(named, hospital.folder / "named.edf")
    route = hospital.accepted({"named.edf": (hospital.folder / "named.edf").read_bytes()})
    admin, address = visit(), f"/admin/{route}"
    assert address in admin.get("/admin/queue/?status=held").text
    assert "one will be created" in admin.get(address, {"to": "MRN-2"}).text
    assert hospital.status(route) == "held"
    admin.post(address, {"to": "MRN-2", "release": ""})
    hospital.work()
    assert hospital.status(route) == "stored"
    assert "not held" in admin.post(address, {"to": "MRN-3", "release": ""}).text
    assert Recording.objects.get().patient.number == "MRN-2"


def test_a_failed_recording_is_retried(hospital, visit):
    route = hospital.accepted()
    kept = hospital.objects("uploads")[0]
    kept.rename(hospital.folder / "aside")
    hospital.work()
    admin = visit()
    queue = admin.get("/admin/queue/").text
    assert f"uploads/{kept.name} is missing from the blob store" in queue
    assert hospital.get("queue/", "admin").json()["failed"] == 1
    (hospital.folder / "aside").rename(kept)
    retry = re.search(r"/upload/[\w-]+/retry/", queue)[0]
    assert admin.get(retry).status_code == 405
    assert visit(enforce_csrf_checks=True).post(retry).status_code == 403
    assert "queued again" in admin.post(retry, follow=True).text
    hospital.work()
    assert hospital.status(route) == "stored"
    assert "Nothing is waiting" in admin.get("/admin/queue/").text


def test_correct_move_and_merge(hospital, visit):
    route = hospital.accepted(patient="A")
    hospital.accepted(patient="B")
    admin, chart = visit(), f"/admin/patients/{Patient.objects.get(number='A').pk}/"
    assert "merge the two" in admin.post(chart, {"number": "B", "initial-number": "A"}).text
    admin.post(chart, {"number": "A", "initial-number": "A", "name": "Roe"})
    admin.post(chart, {"number": "A", "initial-number": "A", "sex": "female"})  # a stale page
    assert Patient.objects.filter(number="A", name="Roe", sex="female").exists()
    admin.post(f"/admin/{route}", {"to": "C"})
    assert hospital.get(route, "admin").json()["patient"] == "C"
    assert "No patient at this site" in admin.get(chart + "merge/", {"to": "Z"}).text
    assert "can be undone" in admin.get(chart + "merge/", {"to": "B"}).text
    assert not Patient.objects.exclude(merged_into=None)
    admin.post(chart + "merge/", {"to": "B"})
    assert Patient.objects.get(number="A").merged_into.number == "B"
    admin.post(chart + "merge/", {"to": "C"})  # a stale page
    assert Patient.objects.get(number="B").merged_into is None
    trail = admin.get("/admin/audit/", {"patient": "B", "action": "correct_patient"})
    assert len(trail.context["rows"]) == 2


def test_the_audit_log_shows_each_address_once(hospital, visit, client):
    for address in ("192.0.2.7", "192.0.2.8"):
        client.post("/login/", {"username": "admin", "password": "wrong"}, REMOTE_ADDR=address)
    hospital.accepted()
    admin = visit()
    failures = admin.get("/admin/audit/", {"action": "failed_login"}).text
    assert (failures.count("192.0.2.7"), failures.count("192.0.2.8")) == (1, 1)
    assert admin.get("/admin/audit/", {"action": "upload"}).text.count("127.0.0.1") == 1


def test_a_period_includes_its_last_day(hospital, visit):
    hospital.accepted()
    admin, day = visit(), Recording.objects.get().uploaded_at.date()
    for last, count in ((day, 1), (day - timedelta(days=1), 0), (date.max, 1)):
        dashboard = admin.get("/admin/", {"last": last})
        assert dashboard.context["total"].n_recordings == count
        export = admin.get(f"/api/v1/savings/breakdown/?{dashboard.context['csv_query']}")
        assert len(export.text.splitlines()) == 1 + count
        uploads = admin.get("/admin/audit/", {"last": last, "action": "upload"})
        assert len(uploads.context["rows"]) == count
    assert admin.get("/admin/", {"first": "soon"}).status_code == 400


def test_an_admin_who_renews_their_own_password_stays_logged_in(hospital, visit):
    admin, address = visit(), f"/admin/users/{hospital.logins['admin'].user.pk}/"
    password = admin.post(address, {"do": "password"}).context["password"]
    assert accounts.find_user("admin").check_password(password)
    again = admin.get(address)
    assert again.status_code == 200
    assert password not in again.text + str(list(AuditEvent.objects.values()))


def test_queries_do_not_grow_with_the_rows(hospital, visit, django_assert_max_num_queries):
    names = ("admin", "admin/queue", "admin/patients", "admin/audit", "admin/users", "upload")
    admin, counts = visit(), []
    admin.get("/")  # which renews the session
    for numbers in (range(2), range(2, 15)):
        for number in numbers:
            hospital.accepted(patient=str(number), who="admin")
        for name in names:
            refreshing = 13 if name == "admin" and totals.are_maintained() else 0
            of_copies = 4 if name == "admin" else 0
            with django_assert_max_num_queries(10 + refreshing + of_copies) as queries:
                assert admin.get(f"/{name}/").status_code == 200
            counts.append(len(queries))
    assert counts[: len(names)] == counts[len(names) :]


@pytest.mark.parametrize(("n_days", "unit"), [(1, "day"), (400, "month"), (4000, "year")])
def test_the_chart_loses_nothing_and_is_to_scale(n_days, unit):
    days = {date(2020, 2, 29) + timedelta(days=n): Tally(1, 900, 300) for n in range(0, n_days, 7)}
    chart = savings_chart.chart(days)
    assert chart.unit == unit
    assert sum((bar.tally for bar in chart.bars), Tally()) == sum(days.values(), Tally())
    full = chart.levels[-1][0]
    for bar in chart.bars:
        assert bar.uploaded_top >= 0
        assert (1 - bar.stored_top / 100) * full == pytest.approx(bar.tally.stored_bytes, abs=1)


def test_sizes_round_into_the_next_unit():
    shown = [size(n).replace("\xa0", " ") for n in (0, 999, 999_600, 1_234_567, -2500)]
    assert shown == ["0 B", "999 B", "1 MB", "1.23 MB", "-2.5 kB"]
