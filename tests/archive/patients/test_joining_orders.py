"""A recording is joined to its order, and the two are never in different charts."""

from dataclasses import replace

import pytest

import ecgarchive
from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import Order, Patient, Recording, Site
from ecgarchive.archive.patients import orders
from ecgarchive.archive.retention import deletion
from ecgarchive.archive.storage import store_marker
from tests.archive.helpers import set_policy
from tests.archive.patients.people import ecg, merge, route
from tests.archive.rebuild.test_rebuild import (
    lose_database_and_rebuild,
    rebuild,
    set_back,
    snapshot,
)


def order(number="1", site="north", **fields):
    site = Site.objects.get(name=site)
    patient = Patient.objects.get_or_create(site=site, number=number)[0]
    usual = {"accession": "A1", "study_uid": "1.2.3", "placer_number": "P1", "location": "Ward 4"}
    return Order.objects.create(site=site, patient=patient, **usual | fields)


def send(hospital, to="1", **identifiers):
    signal = ecg()
    signal = replace(signal, metadata=signal.metadata | {"identifiers": identifiers})
    return hospital.upload({"a.ecgz": ecgarchive.compress(signal)}, patient=to).json()


def joined(answer):
    return Recording.objects.get(pk=answer["id"]).order


def state(order):
    return Order.objects.get(pk=order.pk).state


def test_a_merge_while_the_ecg_is_being_filed_does_not_hold_it(hospital, monkeypatch):
    asked, find = order("1"), orders.named_by
    order("2", accession="A2", study_uid="1.2.4")

    def merge_after_finding(recording):
        monkeypatch.setattr(orders, "named_by", find)
        named = find(recording)
        assert merge(hospital, "1", "2").status_code == 200
        return named

    monkeypatch.setattr(orders, "named_by", merge_after_finding)
    answer = send(hospital, accession="A1")
    assert (answer["status"], answer["patient"], joined(answer)) == ("queued", "2", asked)


@pytest.mark.parametrize("named", [{"accession": "A1"}, {"study_uid": "1.2.3"}])
def test_either_key_joins_and_the_order_shows_on_the_recording(hospital, named):
    order("9", site="south")
    asked, other = order(), order(accession="A2", study_uid="1.2.4")
    answer = send(hospital, **named)
    assert (joined(answer), state(asked), state(other)) == (asked, "done", "scheduled")
    shown = hospital.get(route(answer)).json()
    assert shown["identifiers"] == {"accession": "A1", "study_uid": "1.2.3"}
    assert (shown["acquisition"]["location"], shown["order"]["placer_number"]) == ("Ward 4", "P1")
    assert "order" not in hospital.get(route(answer), "uploader").json()


def test_no_order_is_guessed(hospital):
    order(accession="", study_uid="")
    order("9", site="south")
    for named in ({}, {"accession": " "}, {"accession": "A1"}):
        answer = send(hospital, **named)
        assert (answer["status"], joined(answer)) == ("queued", None)


def test_a_cancelled_order_is_the_last_choice_and_stays_cancelled(hospital):
    live, cancelled = order(), order(state="cancelled", study_uid="1.2.4")
    assert joined(send(hospital, accession="A1")) == live
    assert joined(send(hospital, study_uid="1.2.4")) == cancelled
    assert state(cancelled) == "cancelled"


def test_another_patients_order_holds_a_recording_until_an_admin_decides(hospital):
    theirs = order("1")
    order("2", accession="A2", study_uid="1.2.4")
    half_right = send(hospital, "2", accession="A2", study_uid="1.2.3")
    stranger, own = send(hospital, "3", accession="A1"), send(hospital, "3", accession="A1")
    for answer in (half_right, stranger, own):
        assert answer["status"] == "held"
        assert "order for another patient" in answer["error"]
    assert not Patient.objects.filter(number="3").exists()
    hospital.post(route(stranger) + "release/", "admin", patient="3")
    assert (joined(stranger), state(theirs)) == (None, "scheduled")
    hospital.post(route(own) + "release/", "admin", patient="1")
    assert (joined(own), state(theirs)) == (theirs, "done")


def test_a_moved_recording_leaves_its_order_which_is_due_again(hospital):
    asked, answer = order(), send(hospital, accession="A1")
    hospital.work()
    hospital.post(route(answer) + "move/", "admin", patient="2")
    assert (joined(answer), state(asked)) == (None, "scheduled")
    assert "order" not in hospital.get(route(answer)).json()
    hospital.post(route(answer) + "move/", "admin", patient="1")
    assert (joined(answer), state(asked)) == (asked, "done")


def test_orders_follow_a_merge_and_its_undoing(hospital):
    first, second = order("1"), order("1", accession="A2", study_uid="1.2.4")
    stays = order("2", accession="A3", study_uid="1.2.5")
    merge(hospital, "1", into="2")
    assert Order.objects.filter(patient__number="2").count() == 3
    old, new = send(hospital, "1", accession="A1"), send(hospital, "2", accession="A2")
    assert (joined(old), joined(new)) == (first, second)
    hospital.post(f"patients/{first.patient_id}/unmerge/", "admin")
    assert set(Order.objects.filter(patient__number="1", home=None)) == {first, second}
    assert (joined(old), joined(new)) == (first, None)
    assert [state(each) for each in (first, second, stays)] == ["done", "scheduled", "scheduled"]


def test_an_order_that_comes_late_finds_its_recording(hospital):
    answer, elsewhere = send(hospital, accession="A1"), send(hospital, "2", accession="A1")
    orders.join_earlier_recordings(late := order())
    assert (joined(answer), joined(elsewhere), state(late)) == (late, None, "done")


def test_an_order_is_erased_with_its_last_recording(hospital):
    set_policy(hospital, deletion_grace_days=0)
    order()
    answers = [send(hospital, accession="A1") for _ in range(2)]
    hospital.work()
    for n_left, answer in zip((1, 0), answers, strict=True):
        hospital.post(route(answer) + "delete/", "admin")
        deletion.erase_due()
        assert Order.objects.count() == Recording.objects.count() == n_left


def test_the_last_recording_takes_along_all_orders_but_the_open_ones(hospital):
    set_policy(hospital, deletion_grace_days=0)
    kept = [order("2", state="cancelled"), order(accession="B")]
    order(accession="C", state="cancelled"), order(accession="D", state="done")
    hospital.post(hospital.stored(patient="1") + "delete/", "admin")
    deletion.erase_due()
    assert list(Order.objects.order_by("pk")) == kept


@pytest.mark.django_db(transaction=True)
def test_a_rebuild_keeps_orders_with_their_charts_and_on_their_recordings(hospital):
    store_marker.claim_store()
    writing.write_everything()
    asked, answer = order(), send(hospital, accession="A1")
    send(hospital, "2")
    hospital.work()
    earlier = snapshot()
    merge(hospital, "1", into="2")
    set_back(earlier)
    rebuild()
    assert (joined(answer).study_uid, joined(answer).patient.number) == (asked.study_uid, "2")
    lose_database_and_rebuild(hospital)
    assert (joined(answer).state, joined(answer).home.number) == ("done", "1")
    assert hospital.get(route(answer)).json()["order"]["study_uid"] == "1.2.3"
