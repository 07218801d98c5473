from datetime import UTC, datetime

import pytest
from pynetdicom import sop_class

from ecgarchive.archive.dicom import index, matching
from ecgarchive.archive.models import AuditEvent, DicomInstance, Order, Patient, Peer, Site
from tests.formats.dicom_files import ecg, item

WORKLIST = sop_class.ModalityWorklistInformationFind


def instance(study, series, number, **more):
    uids = {"StudyInstanceUID": f"2.25.{study}", "SeriesInstanceUID": f"2.25.{study}.{series}"}
    return ecg(SOPInstanceUID=f"2.25.{study}.{series}.{number}", **uids, **more)


def test_stored_ecgs_are_found_at_every_level(network):
    anna = {"PatientID": "A-1", "PatientName": "Łukasz^Anna", "PatientBirthDate": "19500102"}
    first = anna | {"StudyDate": "20240105", "StudyTime": "0830", "AccessionNumber": "AC_1"}
    network.stored(
        *(instance(1, series, n, **first) for series, n in ((1, 1), (1, 2), (2, 1))),
        instance(2, 1, 1, **anna, StudyDate="20240301", StudyTime="1400"),
        instance(3, 1, 1, PatientID="B-2", PatientName="Yamada^Taro=山田^太郎"),
    )
    network.stored(instance(4, 1, 1, **anna), title="SOUTH")

    def studies(**keys):
        found = network.find(
            **{"SpecificCharacterSet": "ISO_IR 192", "StudyInstanceUID": ""} | keys
        )
        return "".join(sorted(each.StudyInstanceUID[-1] for each in found))

    assert studies() == "123"
    assert studies(title="SOUTH") == "4"
    assert studies(PatientID="A-1") == studies(PatientID="?-1") == "12"
    assert studies(PatientID="a-1") == studies(AccessionNumber="AC%") == ""
    assert studies(PatientName="łuk*") == studies(PatientBirthDate="-19501231") == "12"
    assert studies(PatientName="山田*") == "3"
    assert studies(StudyDate="20240201-") == studies(StudyTime="12-") == "2"
    assert studies(AccessionNumber="AC_*", ModalitiesInStudy=["CT", "ECG"]) == "1"
    assert studies(ModalitiesInStudy="CT") == ""
    assert studies(StudyInstanceUID=["2.25.1", "2.25.3", "2.25.4"]) == "13"

    counts = {"NumberOfStudyRelatedSeries": None, "NumberOfStudyRelatedInstances": None}
    (study,) = network.find(AccessionNumber="AC_1", PatientName="", PatientWeight=None, **counts)
    assert [study[name].value for name in counts] == [2, 3]
    assert (study.PatientName, study.PatientWeight) == ("Łukasz^Anna", None)
    assert len(network.find("SERIES", StudyInstanceUID="2.25.1", SeriesInstanceUID="")) == 2
    images = network.find("IMAGE", SeriesInstanceUID="2.25.1.1", SOPClassUID="")
    assert [each.SOPClassUID for each in images] == [ecg().SOPClassUID] * 2
    model = sop_class.PatientRootQueryRetrieveInformationModelFind
    patients = network.find(
        "PATIENT", model=model, PatientID="", NumberOfPatientRelatedStudies=None
    )
    assert {p.PatientID: p.NumberOfPatientRelatedStudies for p in patients} == {"A-1": 2, "B-2": 1}

    AuditEvent.objects.get(detail__request="C-FIND patient", patient_id=_chart("B-2").pk)
    assert AuditEvent.objects.filter(detail__request="C-FIND image").count() == 2


def _chart(number):
    return Patient.objects.get(number=number, site__name="north")


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_a_query_that_is_not_wholly_answered_says_so(network, monkeypatch):
    network.stored(*(instance(n, 1, 1, PatientID=f"P-{n}") for n in range(1, 5)))
    everything = item(QueryRetrieveLevel="STUDY", StudyInstanceUID="")
    monkeypatch.setattr(index, "MAX_CATCH_UP", 1)
    monkeypatch.setattr(index, "_NEWEST", 1)
    found, last = network.query(everything)
    assert (len(found), last.Status) == (1, 0xA700)
    assert network.retrieve("STUDY", StudyInstanceUID="2.25.1")[1].Status == 0xA701
    assert len(network.retrieve("STUDY", StudyInstanceUID="2.25.4")[0]) == 1
    assert len(network.find(PatientID="P-1")) == 1

    index.run_due(0)
    assert len(network.find()) == 4
    monkeypatch.setattr(matching, "MAX_MATCHES", 3)
    found, last = network.query(everything)
    assert (len(found), last.Status) == (3, 0xA700)
    for wrong in (item(PatientID=""), item(QueryRetrieveLevel="STUDY", StudyDate="2024")):
        assert network.query(wrong)[1].Status == 0xA900


def test_only_sites_with_a_peer_are_indexed(network, hospital):
    hospital.stored()
    Peer.objects.filter(name="CART").delete()
    index.run_due(0)
    assert not DicomInstance.objects.exists()


def order(number, name, start, site="north", **more):
    site = Site.objects.get(name=site)
    patient = Patient.objects.get_or_create(site=site, number=number, name=name)[0]
    start_at = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return Order.objects.create(site=site, patient=patient, start_at=start_at, **more)


def worklist(network, step=None, **keys):
    keys = {"PatientID": "", "ScheduledProcedureStepSequence": [item(**step or {})]} | keys
    found, last = network.query(item(**keys), WORKLIST)
    assert last.Status == 0
    return found


def test_the_worklist_has_the_sites_open_orders(network):
    Site.objects.filter(name="north").update(time_zone="Europe/Berlin", issuers=["NORTH"])
    order("1", "Müller^Eva", "2024-07-05T22:30", accession="A1", study_uid="2.25.5", location="W3")
    order("2", "Łoś^Jan", "2024-07-06T18:00", accession="A" * 17, description="ECG\\rest\r\n")
    order("3", "Late^Lou", "2024-07-07T17:00")
    order("4", "Done^Di", "2024-07-06T09:00", state="done")
    order("5", "Off^Oz", "2024-07-06T09:00", state="cancelled")
    order("6", "Far^Fay", "2024-07-06T09:00", site="south")
    order("7\\1", "Odd^Ola", "2024-07-06T09:00")

    def numbers(step=None, **keys):
        return "".join(each.PatientID for each in worklist(network, step, **keys))

    day, time = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
    assert numbers() == numbers({"Modality": "ECG", "ScheduledStationAETitle": "ANY"}) == "123"
    assert numbers({day: "20240706"}) == numbers({day: "20240705-20240707", time: "10-18"}) == "12"
    assert numbers({"Modality": "CT"}) == numbers(IssuerOfPatientID="ELSEWHERE") == ""
    assert numbers({"ScheduledProcedureStepLocation": "W?"}) == numbers(AccessionNumber="A1") == "1"

    asked = dict.fromkeys(("PatientName", "AccessionNumber", "StudyInstanceUID"), "")
    one, two, _ = worklist(
        network, SpecificCharacterSet="ISO_IR 100", IssuerOfPatientID="", **asked
    )
    assert (one.SpecificCharacterSet, one.PatientName) == ("ISO_IR 100", "Müller^Eva")
    assert (two.SpecificCharacterSet, two.PatientName) == ("ISO_IR 192", "Łoś^Jan")
    assert (one.StudyInstanceUID, one.IssuerOfPatientID, two.AccessionNumber) == (
        "2.25.5",
        "NORTH",
        "",
    )
    (step,) = two.ScheduledProcedureStepSequence
    assert (step[day].value, step[time].value) == ("20240706", "200000")
    assert (step.ScheduledProcedureStepDescription, step.ScheduledStationAETitle) == (
        "ECG/rest",
        "CART",
    )
    assert AuditEvent.objects.filter(action="view", patient_id=_chart("2").pk).exists()


def test_a_worklist_query_without_a_key_is_refused(network):
    found, last = network.query(item(SpecificCharacterSet="ISO_IR 100"), WORKLIST)
    assert (found, last.Status, last.ErrorComment) == ([], 0xA900, "The query has no key.")
