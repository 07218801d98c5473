"""The outbox is delivered at least once, in order, whatever its peers do."""

import threading
from datetime import timedelta

import pytest
from django.utils import timezone

from ecgarchive.archive.exchange import outbox, peers
from ecgarchive.archive.integrity import backups
from ecgarchive.archive.models import AuditEvent, Outgoing, Peer, Recording
from ecgarchive.archive.statistics import gauges
from ecgarchive.archive.storage import store_marker
from ecgarchive.listeners import delivery
from tests.archive.integrity.test_restore import lose_the_archive
from tests.archive.patients.people import results, send
from tests.cli.test_connecting import run
from tests.hospital import refusal
from tests.listeners.outgoing import deliver_due


class Wire:
    """A sender that notes each message's name, and raises what `faults` has for it."""

    def __init__(self):
        self.tried, self.faults = [], {}

    def __call__(self, message):
        self.tried.append(name := message.payload["name"])
        if fault := self.faults.get(name):
            raise fault


@pytest.fixture
def wire(hospital, monkeypatch):
    wire = Wire()
    monkeypatch.setattr(delivery, "import_string", lambda _: wire)
    return wire


def peer(name="PACS"):
    return peers.add(None, peers.NewPeer(name=name, protocol="dicom", site="north", address="a:1"))


def add(to, name, recording=None):
    return outbox.add(to, "result", recording, name=name)


def time_passes():
    Outgoing.objects.update(next_try_at=timezone.now())


def test_a_refused_message_holds_up_only_later_ones_about_its_recording(hospital, wire, caplog):
    to, (one, other) = peer(), (Recording.objects.get(pk=send(hospital)["id"]) for _ in range(2))
    stuck, _ = add(to, "first", one), add(to, "second", one)
    add(to, "other", other), add(to, "none"), add(peer("ELSE"), "elsewhere", one)
    wire.faults["first"] = outbox.DeliveryError("No patient Berg is known.")
    deliver_due()
    assert sorted(wire.tried) == ["elsewhere", "first", "none", "other"]
    waiting = [(each["attempts"], each["last_error"]) for each in results(hospital, "outbox/")]
    assert waiting == [(1, "No patient Berg is known."), (0, "")]
    assert "Berg" not in caplog.text
    assert gauges.read().outbox_waiting == {"dicom:PACS": 2}
    assert hospital.get("outbox/", "outside_admin").json()["count"] == 0

    wire.faults, wire.tried = {}, []
    Outgoing.objects.filter(pk=stuck.pk).update(next_try_at=timezone.now() + timedelta(hours=1))
    deliver_due()
    assert wire.tried == []
    assert hospital.post(f"outbox/{stuck.pk}/retry/", "admin").status_code == 202
    deliver_due()
    assert wire.tried == ["first", "second"]
    assert "sent already" in refusal(hospital.post(f"outbox/{stuck.pk}/retry/", "admin"), 409)
    assert len(results(hospital, "outbox/", sent="true")) == 5
    assert all(each["last_contact_at"] for each in results(hospital, "peers/"))
    assert gauges.read().outbox_age_seconds == {}


def test_a_discarded_message_lets_the_next_one_go(hospital, wire):
    to, recording = peer(), Recording.objects.get(pk=send(hospital)["id"])
    first, _ = add(to, "first", recording), add(to, "second", recording)
    assert hospital.client("admin").delete(f"/api/v1/outbox/{first.pk}/").status_code == 204
    deliver_due()
    assert wire.tried == ["second"]
    assert AuditEvent.objects.get(action="discard_message").recording_id == recording.pk


def test_pauses_double_up_to_a_limit_and_a_dead_peer_is_tried_once_a_round(wire):
    message, pauses = add(to := peer(), "first"), []
    add(to, "second")
    wire.faults["first"] = ConnectionRefusedError(111, "Connection refused")
    for _ in range(10):
        time_passes()
        before = timezone.now()
        assert not delivery.deliver_to(to.pk)
        message.refresh_from_db()
        pauses.append((message.next_try_at - before, message.next_try_at - timezone.now()))
    for expected_s, (most, least) in zip(
        [2, 4, 8, 16, 32, 64, 128, 256, 300, 300], pauses, strict=True
    ):
        assert least <= timedelta(seconds=expected_s) <= most
    assert wire.tried == ["first"] * 10
    assert "could not be reached at a:1" in message.last_error


def test_not_yet_is_no_error_and_a_bug_loses_nothing(wire):
    early, broken = add(to := peer(), "early"), add(to, "broken")
    wire.faults = {"early": outbox.NotYet(600), "broken": KeyError("Berg")}
    deliver_due()
    early.refresh_from_db(), broken.refresh_from_db()
    assert (early.attempts, early.last_error, early.sent_at) == (0, "", None)
    assert broken.last_error == "The archive met an error (KeyError); its log has more."
    wire.faults = {}
    time_passes()
    deliver_due()
    assert not Outgoing.objects.filter(sent_at=None).exists()


def test_a_dead_senders_claim_runs_out_and_it_can_then_change_nothing(hospital):
    add(to := peer(), "first")
    dead = outbox.claim_next(to.pk)
    outbox.retry(hospital.logins["admin"].user, dead.pk)
    assert outbox.claim_next(to.pk) is None
    time_passes()
    living = outbox.claim_next(to.pk)
    outbox.mark_failed(dead, "Too late.")
    outbox.mark_sent(living)
    assert Outgoing.objects.exclude(sent_at=None).get().last_error == ""


def test_only_messages_sent_long_ago_are_forgotten(hospital):
    old, recent, unsent = (add(peer(name), name) for name in "ABC")
    Outgoing.objects.update(created_at=timezone.now() - timedelta(days=99))
    for message, days in ((old, 8), (recent, 6)):
        Outgoing.objects.filter(pk=message.pk).update(sent_at=timezone.now() - timedelta(days))
    outbox.forget_sent()
    assert set(Outgoing.objects.all()) == {recent, unsent}


@pytest.mark.django_db(transaction=True)
def test_a_silent_peer_delays_no_other_and_two_processes_send_nothing_twice(hospital, monkeypatch):
    silent, quick = peer("SILENT"), peer("QUICK")
    add(silent, "slow")
    for number in range(20):
        add(quick, number)
    tried, all_taken = [], threading.Event()

    def sender(message):
        if message.peer == silent:
            assert all_taken.wait(120)
        tried.append(message.payload["name"])
        if len(tried) == 20:
            all_taken.set()

    monkeypatch.setattr(delivery, "import_string", lambda _: sender)
    processes = [{}, {}]
    for threads in processes:
        delivery.start_due(threads)
    for thread in [thread for threads in processes for thread in threads.values()]:
        thread.join()
    assert (sorted(tried[:20]), tried[20:]) == (list(range(20)), ["slow"])
    assert not Outgoing.objects.filter(sent_at=None).exists()


@pytest.mark.django_db(transaction=True)
def test_a_restored_archive_sends_nothing_until_it_is_told_to(
    hospital, wire, settings, tmp_path, monkeypatch
):
    monkeypatch.setattr("ecgarchive.service.startup.start", lambda: None)
    store_marker.claim_store()
    add(peer(), "waiting")
    backups.back_up(tmp_path / "backup")
    lose_the_archive(hospital, settings)
    assert "peer resume" in run(f"restore {tmp_path / 'backup'}")
    add(Peer.objects.get(), "later")
    deliver_due()
    assert wire.tried == []
    assert all("peer resume" in each["last_error"] for each in results(hospital, "outbox/"))
    assert "2 message" in run("peer resume")
    deliver_due()
    assert wire.tried == ["waiting", "later"]
