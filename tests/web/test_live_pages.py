"""What following a live recording does to the audit log and to the session."""

from datetime import timedelta
from unittest.mock import patch

import pytest
from django.contrib.sessions.models import Session
from django.test import Client
from django.utils import timezone

from ecgarchive.archive.models import AuditEvent, StreamDay
from ecgarchive.archive.streams import opening
from tests.archive.streams.sender import Sender, finish


@pytest.fixture
def physician(hospital):
    client = Client()
    client.force_login(hospital.logins["physician"].user)
    return client


@pytest.fixture
def bed(hospital):
    sender = Sender(hospital, location="ICU <b>2</b>")
    sender.send(0, 12)
    return sender


def ask(client, bed, **query):
    return client.get(f"/recordings/{bed.id}/stretch/", query).json()


def test_polling_is_audited_once_for_all_that_it_shows(physician, bed):
    events = AuditEvent.objects.filter(user__username="physician")
    first, n_events = ask(physician, bed, duration=4), events.count()
    answer = first
    for second in range(12, 16):
        bed.send(second, second + 1)
        answer = ask(physician, bed, duration=4, receipt=answer["receipt"])
        shown = [each["samples"] for each in answer["stretch"]["channels"]]
        assert shown == bed.between(second - 3, second + 1)
    assert "stretch" not in ask(
        physician, bed, duration=4, receipt=answer["receipt"], seen=answer["state"]["version"]
    )
    assert events.count() == n_events
    for query in ({"start": 0, "receipt": first["receipt"]}, {"receipt": "made:up"}):
        ask(physician, bed, duration=4, **query)
    reads = events.filter(action="read_segment").order_by("pk")
    assert [(each.detail["start_s"], each.detail["duration_s"]) for each in reads] == [
        (8, 304),
        (0, 304),
        (12, 304),
    ]


def test_polling_does_not_extend_the_session_but_turning_the_page_does(physician, bed):
    soon = timezone.now() + timedelta(minutes=1)
    Session.objects.update(expire_date=soon)
    ask(physician, bed, unattended=1)
    assert physician.get(f"/recordings/{bed.id}/?unattended=1").status_code == 200
    assert Session.objects.get().expire_date == soon
    ask(physician, bed, start=0)
    assert Session.objects.get().expire_date > soon


def test_a_page_that_waits_for_compression_does_not_extend_the_session(hospital, physician):
    page = f"/{hospital.accepted()}"
    assert "url=?waiting" in physician.get(page).text
    Session.objects.update(expire_date=(soon := timezone.now() + timedelta(minutes=1)))
    with patch("ecgarchive.web.sessions._RENEWALS_PER_IDLE_TIME", 10**9):
        assert physician.get(f"{page}?waiting").status_code == 200
        assert Session.objects.get().expire_date == soon
        physician.get(page)
    assert Session.objects.get().expire_date > soon


@pytest.mark.parametrize("query", ["duration=0", "duration=1e8", "start=nan", "line=1e-320"])
def test_a_senseless_stretch_is_refused(physician, bed, query):
    assert physician.get(f"/recordings/{bed.id}/stretch/?{query}").status_code == 400


def test_a_bed_is_listed_until_it_closes_and_can_be_read_after(hospital, physician, bed):
    assert "ICU &lt;b&gt;2" in physician.get("/live/").text
    StreamDay.objects.update(newest_sample_at=timezone.now() - timedelta(minutes=1))
    assert "Stopped" in physician.get("/live/").text
    bed.close()
    assert "No bed is live" in physician.get("/live/").text
    finish(hospital)
    answer = ask(physician, bed)
    assert (answer["state"]["is_live"], answer["state"]["is_stored"]) == (False, True)
    assert [each["samples"] for each in answer["stretch"]["channels"]] == bed.between(2, 12)


def test_following_goes_on_only_to_the_same_patients_next_recording(hospital, physician):
    def opened(patient):
        asked = opening.Opening(
            channels=hospital.signal.channels, start_time=None, patient=patient, key="bed"
        )
        return opening.open_stream(None, hospital.logins["admin"].user.sites.get(), asked)

    first, second = opened("A"), opened("A")
    assert ask(physician, first)["state"]["next"] == f"/recordings/{second.pk}/"
    opened("B")
    assert ask(physician, second)["state"]["next"] is None
