"""The record system's word on patients: details, merges and new numbers."""

import pytest

from ecgarchive.archive.models import AuditEvent, Patient, Recording, Site
from ecgarchive.archive.patients import review
from tests.listeners.hl7.record_system import ANNA, chart, details, ecg_files, pid, register, send

pytestmark = pytest.mark.usefixtures("ehr")

LATER, EARLIER = "20240301130000", "20240301110000"
OTTO = {"name": "Lind^Otto", "born": "19551111", "sex": "M"}


def upload(hospital, number="A1", **stated):
    files = ecg_files(ANNA | {"number": number} | stated)
    return hospital.accepted(files, patient=number)


def owners():
    return list(Recording.objects.order_by("uploaded_at").values_list("patient__number", flat=True))


def doubtful(hospital):
    review.run_due()
    return len(hospital.get("doubtful/", "admin").json()["results"])


@pytest.mark.parametrize("event", ["A01", "A04", "A08", "A28", "A31"])
def test_an_event_opens_and_updates_a_chart(event):
    send(f"ADT^{event}", pid(name="Old^Name"))
    send(f"ADT^{event}", pid(name=r"O\T\Berg^Anna^M^Jr^Dr"))
    assert details() == ("O&Berg^Anna^M^Dr^Jr", "1970-01-02", "female")
    event = AuditEvent.objects.filter(action="correct_patient").latest("pk")
    assert (event.issued_by, event.address) == ("hl7:EHR", "127.0.0.1")
    assert event.whole_detail["before"]["name"] == "Old^Name"


def test_empty_keeps_and_null_clears_also_against_later_files(hospital):
    send("ADT^A08", pid())
    send("ADT^A08", pid(name="", born='""', sex=""))
    send("ADT^A08", pid(name="Unknown^Unknown", born="1970", sex="U"))
    assert details() == ("Berg^Anna", None, "female")
    upload(hospital)
    assert (owners(), details()) == (["A1"], ("Berg^Anna", None, "female"))


def test_an_alias_gives_way_to_the_legal_name():
    send("ADT^A08", pid(name="Annie^^^^^^N~Berg^Anna^^^^^L"))
    assert details()[0] == "Berg^Anna"


def test_a_later_file_is_checked_against_the_record_system(hospital):
    send("ADT^A04", pid(**OTTO))
    assert hospital.status(upload(hospital)) == "held"
    assert details() == ("Lind^Otto", "1955-11-11", "male")


def test_what_the_record_system_said_stays_when_the_file_that_agreed_leaves(hospital):
    route = upload(hospital)
    send("ADT^A08", pid(sex=""))
    assert hospital.post(f"{route}move/", "admin", patient="B2").status_code == 200
    assert details() == ("Berg^Anna", "1970-01-02", "")


@pytest.mark.parametrize("is_confirmed", [False, True])
def test_a_contradicted_recording_is_flagged_until_the_chart_agrees_again(hospital, is_confirmed):
    route = upload(hospital)
    if is_confirmed:
        hospital.post(f"{route}confirm-patient/", "admin")
    send("ADT^A08", pid(name="Lind^Anna"))
    assert doubtful(hospital) == 0
    assert "family name" in hospital.get(route, "admin").json()["identity_warning"]
    send("ADT^A08", pid(**OTTO))
    assert (doubtful(hospital), details()[0]) == (1, "Lind^Otto")
    send("ADT^A08", pid())
    assert doubtful(hospital) == 0


def test_repeats_and_stale_updates_change_nothing():
    send("ADT^A08", pid(name="First^Anna"))
    send("ADT^A08", pid(name="Second^Anna"))
    assert "repeat" in send("ADT^A08", pid(name="First^Anna"))
    assert "later message" in send("ADT^A08", pid(name="Old^Anna"), at=EARLIER)
    assert "later message" in send("ADT^A08", f"EVN||{EARLIER}", pid(name="Old^Anna"), at=LATER)
    assert "later message" in send("ADT^A08", pid(name="Old^Anna"), at=f"{LATER}+0200")
    assert details()[0] == "Second^Anna"
    send("ADT^A08", pid(name="First^Anna"), at=LATER)
    assert details()[0] == "First^Anna"


def test_a_time_far_ahead_does_not_block_later_updates():
    send("ADT^A08", "EVN||29990101000000", pid(name="First^Anna"))
    send("ADT^A08", pid(name="Second^Anna"), at=LATER)
    assert details()[0] == "Second^Anna"


@pytest.mark.parametrize(
    ("issuers", "listed", "number"),
    [
        (["north"], "X9^^^SOUTH^MR~A1^^^NORTH^PI", "A1"),
        (["urn:oid:1.2.3"], "X9^^^SOUTH~A1^^^&1.2.3&ISO", "A1"),
        (["NORTH"], "V5^^^NORTH^VN~A1^^^NORTH", "A1"),
        (["NORTH", "OLD"], "X9^^^OLD~A1^^^NORTH", "A1"),
        (["NORTH"], "X9^^^SOUTH~A1", "A1"),
        (["NORTH"], "X9^^^SOUTH^MR", None),
        ([], "555^^^SSA^SS~X9^^^EMPI^PI~A1^^^NORTH^MR", "A1"),
        ([], "X9^^^SOUTH^MR~A1^^^NORTH^MR", None),
        ([], "0000", None),
        ([], "", None),
        ([], "7" * 101, None),
    ],
)
def test_the_record_number_is_chosen_by_issuer(issuers, listed, number):
    Site.objects.filter(name="north").update(issuers=issuers)
    send("ADT^A08", pid(listed), expect="AA" if number else "AE")
    assert [each.number for each in Patient.objects.all()] == ([number] if number else [])


def test_nothing_crosses_sites():
    register("OTHER", "south")
    send("ADT^A08", pid())
    send("ADT^A40", pid("B2", **OTTO), "MRG|A1", sender="OTHER")
    assert (details()[0], chart().merged_into) == ("Berg^Anna", None)


def test_a_merge_can_be_undone_and_its_repeat_does_not_redo_it(hospital):
    upload(hospital, "A1"), upload(hospital, "B2")
    merge = ("ADT^A40", "EVN|A40|20240301120000", pid("B2", "Berg-Lind^Anna"), "MRG|A1")
    send(*merge)
    assert (owners(), details("B2")[0]) == (["B2", "B2"], "Berg-Lind^Anna")
    assert "merged" in send("ADT^A08", pid("A1", "Stale^Anna"), at=LATER)
    assert hospital.post(f"patients/{chart().pk}/unmerge/", "admin").status_code == 200
    send(*merge, at=LATER)
    assert (owners(), details()[0]) == (["A1", "B2"], "Berg^Anna")


def test_a_merge_of_unknown_charts_lets_the_old_number_lead_on(hospital):
    upload(hospital, "C3")
    send("ADT^A40", pid("B2"), "MRG|A1", pid("D4"), "MRG|C3")
    upload(hospital, "A1")
    assert owners() == ["D4", "B2"]


def test_a_legal_hold_stops_a_contradictory_merge_and_the_rest_of_its_message(hospital):
    upload(hospital)
    Recording.objects.update(legal_hold=True)
    pairs = (pid("D4"), "MRG|C3", pid("B2", **OTTO), "MRG|A1")
    assert "legal hold" in send("ADT^A40", *pairs, expect="AE")
    assert Patient.objects.get() == chart()
    Recording.objects.update(legal_hold=False)
    send("ADT^A40", *pairs)
    assert (owners(), doubtful(hospital)) == (["B2"], 1)


def test_a_merges_own_details_do_not_hide_a_contradiction_from_a_legal_hold(hospital):
    upload(hospital, "A1"), upload(hospital, "B2", name="Lind^Otto", sex="M")
    Recording.objects.update(legal_hold=True)
    assert "legal hold" in send("ADT^A40", pid("B2"), "MRG|A1", expect="AE")
    assert (owners(), details("B2")[0]) == (["A1", "B2"], "Lind^Otto")


def test_merges_of_charts_that_are_merged_already(hospital):
    upload(hospital)
    send("ADT^A40", pid("B2"), "MRG|A1")
    send("ADT^A40", pid("B2"), "MRG|A1", id="2")
    assert "third" in send("ADT^A40", pid("C3"), "MRG|A1", expect="AE")
    assert owners() == ["B2"]
    send("ADT^A40", pid("A1"), "MRG|B2", at=LATER)
    assert (owners(), chart("B2").merged_into) == (["A1"], chart("A1"))


@pytest.mark.parametrize("event", ["A40", "A47"])
def test_a_stale_or_doubtful_change_of_number_moves_nothing(hospital, event):
    upload(hospital)
    send("ADT^A08", pid())
    assert "later message" in send(f"ADT^{event}", pid("B2"), "MRG|A1", at=EARLIER, expect="AE")
    assert "issuers" in send(f"ADT^{event}", pid("B2^^^NORTH"), "MRG|A1^^^INSURER", expect="AE")
    assert "MRG" in send(f"ADT^{event}", pid("B2"), expect="AE")
    assert (owners(), Patient.objects.count()) == (["A1"], 1)


def test_a_new_number_keeps_the_chart(hospital):
    upload(hospital)
    before = chart().pk
    send("ADT^A47", pid("B2"), "MRG|A1")
    assert (Patient.objects.get().pk, owners()) == (before, ["B2"])


def test_a_message_that_a_new_number_has_overtaken_reaches_the_same_chart():
    send("ADT^A04", pid(), at=EARLIER)
    send("ADT^A47", pid("B2"), "MRG|A1")
    assert "later message" in send("ADT^A08", pid(), at=EARLIER)
    send("ADT^A02", pid(), "PV1||I|ICU^1^A")
    assert Patient.objects.get().bed_events.count() == 1
    send("ADT^A04", pid(**OTTO), at=LATER)
    send("ORM^O01", pid(), "ORC|NW|P1", at=EARLIER)
    send("ORM^O01", pid(**OTTO), "ORC|NW|P2", at=EARLIER)
    placed = [chart(number).orders.get().placer_number for number in ("B2", "A1")]
    assert placed == ["P1", "P2"]


@pytest.mark.parametrize("is_reused", [False, True])
def test_a_merge_that_a_new_number_has_overtaken_reaches_the_same_chart(hospital, is_reused):
    upload(hospital, "X9")
    send("ADT^A04", pid(), at=EARLIER)
    send("ADT^A47", pid("B2"), "MRG|A1")
    if is_reused:
        send("ADT^A04", pid(**OTTO), at=LATER)
    send("ADT^A40", pid(), "MRG|X9", at=EARLIER)
    assert owners() == ["B2"]


@pytest.mark.parametrize(("name", "at"), [("Berg^Eva", EARLIER), ("Berg^Anna", LATER)])
def test_the_old_number_is_free_for_a_twin_and_from_then_on(name, at):
    send("ADT^A04", pid(), at=EARLIER)
    send("ADT^A47", pid("B2"), "MRG|A1")
    send("ADT^A04", pid(name=name), at=at)
    assert (details()[0], details("B2")[0]) == (name, "Berg^Anna")


def test_a_new_number_that_is_taken_merges_only_the_same_person(hospital):
    upload(hospital, "A1"), upload(hospital, "B2")
    send("ADT^A04", pid("C3", **OTTO))
    assert "Another patient" in send("ADT^A47", pid("C3"), "MRG|A1", expect="AE")
    send("ADT^A47", pid("B2"), "MRG|A1")
    assert (owners(), details("C3")[0]) == (["B2", "B2"], "Lind^Otto")


def test_another_issuers_patient_does_not_take_over_a_chart(hospital):
    upload(hospital)
    send("ADT^A04", pid("A1^^^NORTH"))
    stranger = pid("A1^^^SOUTH", **OTTO)
    assert "another issuer" in send("ADT^A08", stranger, expect="AE")
    assert "another issuer" in send("ORM^O01", stranger, "ORC|NW|P1", expect="AE")
    for event in ("A40", "A47"):
        change = (f"ADT^{event}", pid("B2^^^SOUTH", **OTTO), "MRG|A1^^^SOUTH")
        assert "another issuer" in send(*change, expect="AE")
    assert (owners(), details()[0], chart().issuer) == (["A1"], "Berg^Anna", "NORTH")
    send("ADT^A08", pid("A1^^^&1.2.3&ISO"))  # the same issuer by another name


def test_a_merged_number_that_is_given_to_a_stranger_does_not_lead_on():
    send("ADT^A04", pid(name="Doe^Jill", born="19000101"))
    send("ADT^A40", pid("B2"), "MRG|A1")
    stranger, bed = pid(**OTTO), "PV1|1|I|ICU^1^A"
    assert "undo that merge" in send("ADT^A01", stranger, bed, expect="AE")
    assert "birth date" in send("ORM^O01", stranger, "ORC|NW|P1", expect="AE")
    assert not chart().bed_events.exists()
    send("ORM^O01", pid(name="Doe^Jill", born="19000101"), "ORC|NW|P1")
    assert chart("B2").orders.count() == 1


def test_a_new_number_does_not_merge_twins():
    send("ADT^A04", pid())
    send("ADT^A04", pid("B2", "Berg^Eva"))
    assert "Another patient" in send("ADT^A47", pid("B2"), "MRG|A1", expect="AE")
    assert (chart().merged_into, details("B2")[0]) == (None, "Berg^Eva")


def test_a_change_back_is_no_repeat_if_the_events_have_only_a_date():
    for at, name in ((EARLIER, "One^Anna"), ("20240301120000", "Two^Anna"), (LATER, "One^Anna")):
        send("ADT^A08", "EVN||20240301", pid(name=name), at=at)
        assert details()[0] == name
