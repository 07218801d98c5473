import importlib
from uuid import UUID

from django.apps import apps
from django.test import Client

from ecgarchive.archive.holter import decisions
from ecgarchive.archive.models import Patient, Recording
from ecgarchive.archive.patients import review
from tests.archive.patients.people import (
    GIRL,
    MAN,
    WOMAN,
    chart,
    file,
    listed,
    merge,
    results,
    route,
    send,
)
from tests.hospital import refusal


def unmerge(hospital, answer):
    response = hospital.post(f"patients/{answer['patient_id']}/unmerge/", "admin")
    assert response.status_code == 200, response.content
    return response.json()


def test_an_undone_merge_gives_back_number_recordings_details_and_models(hospital):
    first = send(hospital, MAN, "A")
    learnt = hospital.stored(patient="A", codec="pan-vq")
    second = send(hospital, to="B")
    assert merge(hospital, "A", "B").json().items() >= (MAN | {"contradictions": []}).items()
    later, own = send(hospital, to="A"), send(hospital, to="B")
    assert [
        each["id"] for each in results(hospital, f"patients/{second['patient_id']}/merged/")
    ] == [first["patient_id"]]
    refusal(hospital.post(f"patients/{second['patient_id']}/unmerge/", "admin"), 409)

    assert unmerge(hospital, first).items() >= (MAN | {"number": "A"}).items()
    assert listed(hospital, "A") == {first["id"], later["id"], learnt.split("/")[1]}
    assert listed(hospital, "B") == {second["id"], own["id"]}
    assert chart(hospital, "B")["name"] == ""
    assert results(hospital, f"patients/{second['patient_id']}/models/") == []
    assert hospital.get(learnt + "segment/").status_code == 200
    assert send(hospital, MAN, "A")["patient_id"] == first["patient_id"]
    assert len(results(hospital, "audit/", action="unmerge_patients")) == 2


def test_merges_of_merges_come_apart_in_any_order(hospital):
    a, b, c = (send(hospital, to=number) for number in "ABC")
    merge(hospital, "A", "B")
    between = send(hospital, to="A")
    merge(hospital, "B", "C")
    unmerge(hospital, b)
    assert (chart(hospital, "A")["number"], listed(hospital, "C")) == ("B", {c["id"]})
    merge(hospital, "B", "C")
    unmerge(hospital, a)
    assert listed(hospital, "A") == {a["id"], between["id"]}
    assert listed(hospital, "B") == {b["id"], c["id"]}


def test_a_number_that_the_remaining_chart_took_goes_back(hospital):
    a, b = (send(hospital, to=number) for number in "AB")
    merge(hospital, "A", "B")
    hospital.patch(f"patients/{b['patient_id']}/", number="A")
    unmerge(hospital, a)
    assert (listed(hospital, "A"), listed(hospital, "B")) == ({a["id"]}, {b["id"]})


def test_a_merge_from_the_first_release_can_be_undone(hospital):
    a, b, c = (send(hospital, to=number) for number in "ABC")
    merge(hospital, "A", "B")
    hospital.post(route(c) + "move/", "admin", patient="B")
    hospital.patch(f"patients/{b['patient_id']}/", number="A")
    Patient.objects.update(merged_via=None, merged_at=None, number_at_merge="")
    Recording.objects.update(home=None, is_confirmed=False)
    migration = importlib.import_module("ecgarchive.archive.migrations.0006_first_release_data")
    migration._replay_corrections(apps, None)
    unmerge(hospital, a)
    assert (listed(hospital, "A"), listed(hospital, "B")) == ({a["id"]}, {b["id"], c["id"]})


def test_a_contradicting_merge_is_flagged_and_a_legal_hold_blocks_it(hospital):
    girl, _ = send(hospital, GIRL, "A"), send(hospital, MAN, "B")
    browser = Client()
    browser.force_login(hospital.logins["admin"].user)
    page = browser.get(f"/admin/patients/{girl['patient_id']}/merge/", {"to": "B"})
    assert b"contradict each other" in page.content
    hospital.post(route(girl) + "legal-hold/", "admin")
    assert "legal hold" in refusal(merge(hospital, "A", "B"), 409)
    hospital.client("admin").delete(f"/api/v1/{route(girl)}legal-hold/")
    differing = ["given name", "birth date", "sex"]
    assert merge(hospital, "A", "B").json()["contradictions"] == differing
    events = results(hospital, "audit/", action="merge_patients")
    assert [event["detail"]["contradictions"] for event in events] == [differing] * 2
    assert browser.post(f"/admin/patients/{girl['patient_id']}/unmerge/").status_code == 302
    assert listed(hospital, "A") == {girl["id"]}


def test_blank_charts_contradict_each_other_through_their_files(hospital):
    for number, stated in (("A", WOMAN), ("B", MAN)):
        send(hospital, to=number)
        send(hospital, stated, number)
    assert "family name" in merge(hospital, "A", "B").json()["contradictions"]


def test_a_chart_lists_the_same_upload_once_and_loses_neither(hospital):
    files = file({"number": "A"})
    first = hospital.stored(files, patient="A").split("/")[1]
    held = hospital.upload(files, patient="B").json()
    assert hospital.post(route(held) + "release/", "admin", patient="A").json()["is_duplicate"]
    hospital.work()
    assert listed(hospital, "A") == {first}
    assert hospital.get("fhir/Observation", _summary="count").json()["total"] == 1
    assert hospital.get(route(held) + "original/").getvalue() == files["a.ecgz"]
    hospital.post(f"recordings/{first}/move/", "admin", patient="C")
    assert (listed(hospital, "A"), listed(hospital, "C")) == ({held["id"]}, {first})
    hospital.post(route(held) + "move/", "admin", patient="C")
    assert listed(hospital, "C") == {first}
    hospital.post(f"recordings/{first}/delete/", "admin")
    assert listed(hospital, "C") == {held["id"]}
    hospital.post(f"recordings/{first}/undelete/", "admin")
    assert listed(hospital, "C") == {first}


def test_a_stored_recording_is_not_hidden_behind_a_twin_that_failed(hospital):
    first, second = (hospital.upload(patient=number).json() for number in "AB")
    hospital.post(route(second) + "move/", "admin", patient="A")
    assert listed(hospital, "A") == {first["id"]}
    hospital.notified.pop(0)
    hospital.work()
    Recording.objects.filter(pk=first["id"]).update(status="failed")
    review.run_due()
    assert listed(hospital, "A") == {second["id"]}


def test_of_the_same_upload_twice_the_one_with_kept_strips_is_listed(hospital):
    files = file()
    _, reviewed = (hospital.stored(files, patient=number).split("/")[1] for number in "AB")
    decisions.keep_strip(hospital.logins["physician"].user, UUID(reviewed), 0, 1)
    merge(hospital, "B", into="A")
    assert listed(hospital, "A") == {reviewed}
