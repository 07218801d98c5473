"""Who is answered, and how."""

import pytest
from django.db import OperationalError

from ecgarchive.archive.models import Order, Patient, Refusal
from ecgarchive.archive.patients import beds
from ecgarchive.listeners.hl7.errors import RetryError
from tests.listeners.hl7.record_system import details, exchange, message, pid, register, send

SENDERS = ("MESA_OF", "MESA_RPT_MGR", "ADTApp", "ORDApp", "AccMgr", "Ntierprise")


@pytest.fixture
def sample_senders(hospital):
    for name in (*SENDERS, "SendingApplication"):
        register(name)


def test_every_sample(sample_senders, samples):
    answers = {name: exchange(data) for name, data in samples.items()}
    codes = {name: answer and answer["MSA.F1"] for name, answer in answers.items()}
    assert {name: code for name, code in codes.items() if code != "AA"} == {
        "ADT-A40-02": None,  # It asks for no acknowledgement.
        "ORU_R01-PDF": "AR",
        "HL7-waveform-tmpl": "AE",  # Its placeholders are not filled.
    }
    assert details("PATID1234") == ("EVERYMAN^ADAM^A^Dr.^III", "1988-08-18", "male")
    assert details("10006579") == ("DUCK^DONALD^D", "1924-10-10", "male")
    assert details("NEW_PID_1") == ("Smith^Lucy^Mark", "2014-10-14", "female")
    merged = Patient.objects.exclude(merged_into=None).values_list("number", "merged_into__number")
    assert dict(merged) == {"OLD_PID_1": "NEW_PID_1", "56789": "12345", "569": "145"}
    assert sorted(Order.objects.values_list("accession", "modality", "description")) == [
        ("1201", "ECG", "CT Head"),
        ("AccessionNumber", "CT", "Microscopic Observation"),
    ]


@pytest.mark.parametrize(
    ("modes", "accepted", "faulty", "rejected"),
    [
        ("|", "AA", "AE", "AR"),
        ("AL|NE", "CA", "CE", "CR"),
        ("AL|AL", "CA", "CE", "CR"),
        ("AL|", "CA", "CE", "CR"),
        ("NE|AL", "AA", "AE", "AR"),
        ("ER|NE", None, "CE", "CR"),
        ("SU|ER", "CA", "AE", "AR"),
        ("NE|NE", None, None, None),
    ],
)
def test_the_mode_of_acknowledgement(ehr, settings, modes, accepted, faulty, rejected):
    def codes():
        cases = (("ADT^A08", pid()), ("ADT^A08", "PV1|1"), ("QBP^Q22", "QPD|1"))
        answers = [exchange(message(*case, more=f"|||{modes}")) for case in cases]
        return [answer and answer["MSA.F1"] for answer in answers]

    assert codes() == [accepted, faulty, rejected]
    assert details()[0] == "Berg^Anna"
    settings.HL7_ORIGINAL_ACKS = True
    assert codes() == ["AA", "AE", "AR"]


def test_an_unused_event_is_acknowledged_and_an_acknowledgement_is_not(ehr):
    assert "does not use" in send("ADT^A60", pid())
    assert exchange(message("ACK^R01", "MSA|AA|1")) is None
    assert "MSH-12" in send("ADT^A08", pid(), version="3.0", expect="AR")
    assert not Patient.objects.exists()


def test_an_old_version_names_its_event_in_evn(ehr):
    send("ADT", "EVN|A04", pid(), version="2.1")
    assert details()[0] == "Berg^Anna"


def test_unknown_senders_are_refused_and_logged(hospital, caplog):
    register(address="192.0.2.7")
    assert "not a registered" in send("ADT^A08", pid(), sender="LAB", expect="AR")
    assert "not a registered" in send("ADT^A08", pid(), expect="AR")
    assert list(Refusal.objects.order_by("pk").values_list("sender", flat=True)) == ["LAB", "EHR"]
    assert "'LAB'" in caplog.text
    assert not Patient.objects.exists()


def test_a_refusal_is_listed_without_the_patients_details(ehr, caplog):
    send("ADT^A08", pid(born="19701345"), id="77", expect="AE")
    refusal = Refusal.objects.get()
    assert (refusal.subject, refusal.site.name) == ("ADT^A08 77", "north")
    assert "PID-7" in refusal.reason
    assert not any(word in refusal.reason + caplog.text for word in ("Berg", "1970", "A1"))


def failing(error):
    def fail(*args):
        raise error

    return fail


def test_an_outage_keeps_nothing_and_asks_for_the_message_again(ehr, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(beds, "note", failing(OperationalError("gone")))
        assert "again later" in send("ADT^A01", pid(), expect="AR")
        send("ADT^A01", pid(), more="|||AL|NE", expect="CE")
        with pytest.raises(RetryError):
            exchange(message("ADT^A01", pid(), more="|||NE|NE"))
    assert not Patient.objects.exists()
    assert send("ADT^A01", pid()) == ""
    assert details()[0] == "Berg^Anna"


def test_an_error_of_the_archive_is_not_retried(ehr, monkeypatch):
    monkeypatch.setattr(beds, "note", failing(KeyError("Berg")))
    assert "Berg" not in send("ADT^A01", pid(), expect="AE")
    assert not Patient.objects.exists()


@pytest.mark.parametrize(("own", "other"), ["PT", "PD", "TP"])
def test_a_test_system_and_a_production_system_do_not_mix(ehr, settings, own, other):
    settings.HL7_PROCESSING_ID = own
    text = message("ADT^A08", pid())
    answer = exchange(text.replace("|P|", f"|{other}|"))
    assert (answer["MSA.F1"], answer["ERR.F3"], Patient.objects.count()) == ("AR", "202", 0)
    for mode in (own, ""):
        assert exchange(text.replace("|P|", f"|{mode}|"))["MSA.F1"] == "AA"


def test_an_event_that_moves_a_visit_to_another_patient_is_shown_to_the_admins(ehr):
    send("ADT^A45", pid("B2"), "MRG|A1")
    assert "wrong chart" in Refusal.objects.get(subject="ADT^A45 1").reason
    assert not Patient.objects.exists()
