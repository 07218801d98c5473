"""Results reach the record system, under the right chart."""

import base64
import subprocess
from contextlib import closing
from datetime import timedelta

import pytest
from django.db.models import F
from django.utils import timezone

from ecgarchive.archive.exchange import outbox
from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import AuditEvent, Outgoing, Peer, Recording, SentResult
from ecgarchive.archive.reading import over_reads
from ecgarchive.archive.retention import deletion
from ecgarchive.archive.storage import store_marker
from ecgarchive.cli.commands.peers import print_advice_after_recovery
from ecgarchive.formats import interpretation
from tests.archive.rebuild.test_rebuild import (
    lose_database_and_rebuild,
    rebuild,
    set_back,
    snapshot,
)
from tests.archive.streams.sender import Sender, finish
from tests.conftest import require_tool
from tests.listeners.hl7.record_system import (
    Receiver,
    acknowledge,
    chart,
    ecg_files,
    line,
    pid,
    register,
    send,
    validate,
)
from tests.listeners.outgoing import deliver_due

STATEMENT = r"ST|T ^changes & more ~ \F\ Ł"
READING = interpretation.reading(
    status="unconfirmed",
    statements=["Sinus rhythm", STATEMENT],
    measurements=[
        interpretation.measurement("heart_rate", 30, comparator="<"),
        interpretation.measurement("qtc_interval", 412.5, formula="Bazett"),
        interpretation.measurement("tiny", 1e-5, "mV"),
    ],
)


@pytest.fixture
def receiver(hospital, settings):
    settings.PUBLIC_URL = "https://ecg.example.org"
    with closing(Receiver()) as server:
        register(address=server.address)
        yield server


@pytest.fixture
def route(hospital, receiver):
    """A stored ECG that answers an order."""
    request = line("OBR", f4="93000^ECG^C4", f18="ACC1")
    send("ORM^O01", pid("A1^^^NORTH"), line("PV1", f2="I", f19="V1"), "ORC|NW|P1^EHR|F1", request)
    files = ecg_files(readings=[READING], identifiers={"accession": "ACC1"})
    return hospital.stored(files, patient="A1")


def deliver(receiver):
    Outgoing.objects.update(next_try_at=timezone.now())
    deliver_due()
    return receiver.take()


def told(receiver):
    """The chart, placer number and statuses of each message."""
    fields = ("PID.F3", "OBR.F2", "OBR.F25", "OBX.F11")
    return [tuple(each[field] for field in fields) for each in deliver(receiver)]


def observed(result, code):
    return [each for each in result.segments("OBX") if str(each[3]).startswith(f"{code}^")]


def statements(result):
    return [result.unescape(str(each[5])) for each in observed(result, "8601-7")]


def confirm(hospital, text):
    recording, user = Recording.objects.get(), hospital.logins["physician"].user
    over_reads.save(user, recording.pk, recording.reading_version, over_reads.Content([text]), True)


def move(hospital, route, number):
    assert hospital.post(f"{route}move/", "admin", patient=number).status_code == 200


def test_a_stored_ecg_gives_a_valid_preliminary_result(receiver, route):
    (result,) = deliver(receiver)
    validate(f"{result}")
    assert [result[f"MSH.F{n}"] for n in (5, 9, 18)] == ["EHR", "ORU", "UNICODE UTF-8"]
    assert str(result.segment("PID")) == "PID|1||A1^^^NORTH^MR||Berg^Anna||19700102|F"
    request = [str(result.segment("OBR")[n]) for n in (2, 3, 4, 18, 25)]
    assert request == ["P1^EHR", "F1", "93000^ECG^C4", "ACC1", "P"]
    assert result["PV1.F19"] == "V1"
    assert statements(result) == ["Sinus rhythm", STATEMENT]
    figures = [observed(result, code)[0] for code in ("8867-4", "76635-2", "tiny")]
    assert [[str(each[n]) for n in (2, 5, 6)] for each in figures] == [
        ["SN", "<^30", "/min^^UCUM"],
        ["NM", "412.5", "ms^^UCUM"],
        ["NM", "0.00001", "mV"],
    ]
    assert str(observed(result, "VIEWER")[0][5]).startswith(f"https://ecg.example.org/{route}^")
    assert not observed(result, "11524-6")
    event = AuditEvent.objects.get(action="send_result")
    assert (event.patient_id, event.detail["peer"]) == (chart().pk, "EHR")
    assert deliver(receiver) == []


def test_a_stream_gives_no_result_until_a_reading_of_it_is_confirmed(hospital, receiver):
    bed = Sender(hospital)
    bed.send(0, 2)
    bed.close()
    finish(hospital)
    move(hospital, bed.route, "B2")
    assert told(receiver) == []
    confirm(hospital, "Atrial fibrillation")
    assert told(receiver) == [("B2", "", "F", "F")]
    move(hospital, bed.route, "C3")
    assert told(receiver) == [("B2", "", "C", "W"), ("C3", "", "C", "C")]


def test_confirming_makes_it_final_and_amending_corrects_it(hospital, receiver, route):
    deliver(receiver)
    Peer.objects.update(gets_pdf=True)
    for text, status in (("Normal ECG", "F"), ("Old infarct", "C")):
        confirm(hospital, text)
        (result,) = deliver(receiver)
        assert (result["OBR.F25"], result["OBX.F11"], statements(result)) == (
            status,
            status,
            [text],
        )
    assert result["OBR.F32.R1.C1.S2"] == "physician"
    pdf = base64.b64decode(str(observed(result, "11524-6")[0][5]).split("^")[4], validate=True)
    require_tool("pdftotext", "poppler-utils")
    printed = subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True, check=True)
    assert b"Old infarct" in printed.stdout
    assert b"Berg" in printed.stdout


def test_a_document_is_sent_as_its_own_pdf(hospital, receiver):
    Peer.objects.update(gets_pdf=True)
    pdf = b"%PDF-1.4\n" + bytes(range(256)) + b"\n%%EOF\n"
    hospital.stored({"report.pdf": pdf}, patient="A1", format="document")
    (result,) = deliver(receiver)
    validate(f"{result}")
    assert base64.b64decode(str(observed(result, "11524-6")[0][5]).split("^")[4]) == pdf


def test_a_move_withdraws_the_result_from_the_former_chart(hospital, receiver, route):
    deliver(receiver)
    move(hospital, route, "B2")
    withdrawal, result = deliver(receiver)
    validate(f"{withdrawal}")
    fields = ("PID.F3", "OBR.F2", "OBR.F25", "OBX.F11")
    assert [withdrawal[field] for field in fields] == ["A1", "P1", "C", "W"]
    assert [result[field] for field in fields] == ["B2", "", "C", "P"]
    assert "Sinus" not in str(withdrawal)
    assert "B2" not in (withdrawal["PID.F3"], withdrawal["OBX.F5"])
    charts = AuditEvent.objects.filter(action="send_result").order_by("pk")
    assert [each.patient_id for each in charts] == [chart().pk, chart().pk, chart("B2").pk]


def test_a_result_that_waited_never_reaches_the_former_chart(hospital, receiver, route):
    move(hospital, route, "B2")
    move(hospital, route, "C3")
    assert {number for number, *_ in told(receiver)} == {"C3"}


def test_an_unacknowledged_result_is_withdrawn_but_a_refused_one_is_not(hospital, receiver, route):
    receiver.answer = lambda id: acknowledge(id, "AE")
    deliver(receiver)
    move(hospital, route, "B2")
    receiver.answer = lambda id: b""
    assert told(receiver) == [("B2", "", "P", "P")]
    move(hospital, route, "C3")
    receiver.answer = acknowledge
    first, *others = told(receiver)
    assert (first, {number for number, *_ in others}) == (("B2", "", "C", "W"), {"C3"})


def test_a_move_is_withdrawn_also_where_nothing_was_noted(hospital, receiver, route):
    deliver(receiver)
    SentResult.objects.all().delete()  # as after an import
    move(hospital, route, "B2")
    assert [(each[0], each[3]) for each in told(receiver)] == [("A1", "W"), ("B2", "P")]


@pytest.mark.parametrize("event", ["A40", "A47"])
def test_the_record_systems_own_change_of_number_withdraws_nothing(receiver, route, event):
    deliver(receiver)
    send(f"ADT^{event}", pid("B2"), "MRG|A1")
    assert told(receiver) == [("B2", "P1", "C", "P")]


def test_deleting_withdraws_and_undeleting_corrects(receiver, route):
    deliver(receiver)
    recording_id = Recording.objects.get().pk
    deletion.delete(None, recording_id)
    assert told(receiver) == [("A1", "P1", "X", "D")]
    deletion.undelete(None, recording_id)
    assert told(receiver) == [("A1", "P1", "C", "P")]


def test_what_was_deleted_before_it_was_sent_is_not_sent(receiver, route):
    deletion.delete(None, Recording.objects.get().pk)
    assert told(receiver) == []
    assert not Outgoing.objects.filter(sent_at=None).exists()


def test_a_withdrawal_outlasts_the_erasure(receiver, route):
    deliver(receiver)
    deletion.delete(None, Recording.objects.get().pk)
    Recording.objects.update(erase_at=timezone.now())
    deletion.erase_due()
    assert not Recording.objects.exists()
    (withdrawal,) = deliver(receiver)
    assert (withdrawal["PID.F3"], withdrawal["OBR.F25"]) == ("A1", "X")
    assert "Berg" not in str(withdrawal)


def test_only_a_matching_positive_acknowledgement_counts(receiver, route):
    control_ids = set()
    for answer, reason in [
        (lambda id: acknowledge(id, "AE"), "answered AE: Said so"),
        (lambda id: acknowledge(id, "CR"), "answered CR"),
        (lambda id: acknowledge("other"), "another message"),
        (lambda id: acknowledge(id)[:-2], "no acknowledgement"),
        (lambda id: b"HTTP/1.1 200 OK\r\n", "no acknowledgement"),
        (lambda id: b"", "closed the connection"),
        (lambda id: acknowledge(id, "CA"), ""),
    ]:
        receiver.answer = answer
        control_ids |= {each["MSH.F10"] for each in deliver(receiver)}
        message = Outgoing.objects.get()
        assert reason in message.last_error
        assert (message.sent_at is None) == bool(reason)
    assert len(control_ids) == 1


def test_nothing_is_disclosed_to_a_peer_that_cannot_be_reached(receiver, route):
    receiver.close()
    deliver(receiver)
    assert "could not be reached" in Outgoing.objects.get().last_error
    assert not AuditEvent.objects.filter(action="send_result").exists()


def test_a_result_is_sent_again_when_its_order_comes(hospital, receiver):
    hospital.stored(ecg_files(identifiers={"accession": "ACC1"}), patient="A1")
    assert told(receiver) == [("A1", "", "P", "P")]
    send("ORM^O01", pid(), "ORC|NW|P1", line("OBR", f18="ACC1"))
    assert told(receiver) == [("A1", "P1", "P", "P")]


def test_a_result_that_was_confirmed_while_it_waited_is_final_only_once(hospital, receiver, route):
    confirm(hospital, "Normal ECG")
    assert told(receiver) == [("A1", "P1", "F", "F")]


@pytest.mark.parametrize("was_tried", [False, True])
def test_a_waiting_withdrawal_follows_a_new_number(hospital, receiver, route, was_tried):
    deliver(receiver)
    move(hospital, route, "C3")
    if was_tried:
        receiver.answer = lambda id: acknowledge(id, "AR")
        deliver(receiver)
        receiver.answer = acknowledge
    send("ADT^A47", pid("B2"), "MRG|A1")
    assert told(receiver) == [("B2", "P1", "C", "W"), ("C3", "", "C", "P")]


@pytest.mark.django_db(transaction=True)
def test_a_rebuild_brings_back_the_results_that_wait(
    hospital, receiver, route, monkeypatch, capsys
):
    monkeypatch.setattr(outbox, "NOTE_SENT_AFTER", timedelta(0))
    store_marker.claim_store()
    writing.write_everything()
    lose_database_and_rebuild(hospital)
    print_advice_after_recovery(is_set_back=True)
    advice = capsys.readouterr().err
    assert "repeat all its messages" in advice
    assert f"to {receiver.address}, beginning with the 1 that" in advice

    older = snapshot()
    assert told(receiver) == [("A1", "P1", "P", "P")]
    Recording.objects.update(dicom_revision=F("revision"))
    outbox.note_sent_in_ledger(0)
    assert Recording.objects.filter(dicom_revision=F("revision")).exists()
    set_back(older)
    rebuild()
    assert told(receiver) == []

    move(hospital, route, "B2")
    lose_database_and_rebuild(hospital)
    assert told(receiver) == [("A1", "P1", "C", "W"), ("B2", "", "C", "P")]

    deletion.delete(None, Recording.objects.get().pk)
    outbox.discard(hospital.logins["admin"].user, Outgoing.objects.get(sent_at=None).pk)
    lose_database_and_rebuild(hospital)
    assert told(receiver) == []
