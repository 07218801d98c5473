from datetime import timedelta

import pytest
from django.utils import timezone
from pydicom.uid import ImplicitVRLittleEndian
from pynetdicom import sop_class

from ecgarchive.archive.integrity import mirroring
from ecgarchive.archive.models import AuditEvent, Outgoing, Patient, Peer, Recording
from tests.archive.helpers import flip
from tests.archive.mirrors import mirror, unmount  # noqa: F401
from tests.formats.dicom_files import ecg, item, save
from tests.listeners.dicom.network import COMMITMENT
from tests.listeners.outgoing import deliver_due

ECG = ecg().SOPClassUID


def ask(network, *uids, title="ASKER", class_uid=ECG):
    listed = [item(ReferencedSOPClassUID=class_uid, ReferencedSOPInstanceUID=uid) for uid in uids]
    information = item(TransactionUID="2.25.77", ReferencedSOPSequence=listed)
    with network.associate(COMMITMENT, title=title) as association:
        instance = sop_class.StorageCommitmentPushModelInstance
        return association.send_n_action(information, 1, COMMITMENT, instance)[0].Status


def verdicts(reports):
    """Deliver what is waiting. Return each instance's failure reason or 0, if a report came."""
    Outgoing.objects.update(next_try_at=timezone.now())
    deliver_due()
    if not reports:
        return None
    kind, report = reports.pop()
    failed = report.get("FailedSOPSequence", [])
    assert (report.TransactionUID, kind) == ("2.25.77", 2 if failed else 1)
    return {
        each.ReferencedSOPInstanceUID: each.get("FailureReason", 0)
        for each in [*report.get("ReferencedSOPSequence", []), *failed]
    }


@pytest.fixture
def reports(network):
    return network.listening_peer("ASKER")


def test_the_report_waits_until_the_instance_is_proven(network, hospital, reports):
    network.store(ecg())
    assert ask(network, "2.25.1003") == 0
    assert verdicts(reports) is None
    hospital.work()
    assert verdicts(reports) == {"2.25.1003": 0}
    assert Outgoing.objects.get().sent_at
    event = AuditEvent.objects.get(action="commit_storage")
    assert (event.recording_id, event.issued_by) == (Recording.objects.get().pk, "dicom:ASKER")


@pytest.mark.usefixtures("without_lossless_fallback")
def test_nothing_else_is_committed(network, hospital, reports, tmp_path):
    good, deleted, damaged, unnamed, southern, lossy, unknown = (f"2.25.{n}" for n in range(1, 8))
    network.stored(*(ecg(SOPInstanceUID=uid) for uid in (good, deleted, damaged)))
    network.stored(ecg(SOPInstanceUID=unnamed, PatientID=""))
    network.stored(ecg(SOPInstanceUID=southern), title="SOUTH")
    file = save(ecg(SOPInstanceUID=lossy), tmp_path / "ecg.dcm")
    hospital.stored({"ecg.dcm": file.read_bytes()}, patient="T-100", codec="spiht", target="prd=9")
    Recording.objects.filter(sop_uid=deleted).update(deleted_at=timezone.now())
    flip(hospital.blobs / Recording.objects.get(sop_uid=damaged).blob.key)

    ask(network, good, deleted, damaged, unnamed, southern, lossy, unknown)
    assert verdicts(reports) == {
        good: 0,
        **dict.fromkeys((damaged, unnamed, lossy), 0x0110),
        **dict.fromkeys((deleted, southern, unknown), 0x0112),
    }
    ask(network, good, class_uid=sop_class.EncapsulatedPDFStorage)
    assert verdicts(reports) == {good: 0x0119}


def test_with_a_mirror_both_copies_must_be_proven(network, reports, mirror):  # noqa: F811
    network.stored(ecg())
    ask(network, "2.25.1003")
    assert verdicts(reports) is None
    mirroring.catch_up()
    mount = unmount(mirror)
    assert verdicts(reports) is None
    Outgoing.objects.update(created_at=timezone.now() - timedelta(hours=1))
    assert verdicts(reports) == {"2.25.1003": 0x0213}
    mount()
    ask(network, "2.25.1003")
    assert verdicts(reports) == {"2.25.1003": 0}


def test_a_report_is_kept_until_the_peer_takes_it(network, reports):
    network.stored(ecg())
    assert ask(network, "2.25.1003", title="CART") == 0x0110  # which has no address
    assert ask(network) == 0x0115
    ask(network, "2.25.1003")
    asker = Peer.objects.filter(name="ASKER")
    port = asker.get().port
    asker.update(port=network.port)  # where the archive refuses its own AE title
    assert verdicts(reports) is None
    assert "accepts no association" in Outgoing.objects.get().last_error
    asker.update(port=port)
    assert verdicts(reports) == {"2.25.1003": 0}


def test_the_report_waits_for_the_charts_ledger_entry(network, hospital, reports):
    network.stored(ecg())
    written = Patient.objects.get().written_revision
    Patient.objects.update(written_revision=0)
    ask(network, "2.25.1003")
    assert verdicts(reports) is None
    Patient.objects.update(written_revision=written)
    assert verdicts(reports) == {"2.25.1003": 0}


def test_the_report_waits_while_a_resent_instance_repairs_its_recording(network, hospital, reports):
    network.stored(ecg())
    flip(hospital.blobs / Recording.objects.get().blob.key)
    assert network.store(ecg()).Status == 0
    ask(network, "2.25.1003")
    assert verdicts(reports) is None
    hospital.work()
    assert verdicts(reports) == {"2.25.1003": 0}


def test_a_damaged_instance_that_is_sent_again_in_other_bytes_is_committed(
    network, hospital, reports
):
    network.stored(ecg())
    flip(hospital.blobs / Recording.objects.get().blob.key)
    assert network.store(ecg(), syntaxes=[ImplicitVRLittleEndian]).Status == 0
    ask(network, "2.25.1003")
    assert verdicts(reports) is None
    hospital.work()
    assert verdicts(reports) == {"2.25.1003": 0}
    sound = Recording.objects.get(blob__fault="")
    assert AuditEvent.objects.get(action="commit_storage").recording_id == sound.pk
    flip(hospital.blobs / sound.blob.key)
    ask(network, "2.25.1003")
    assert verdicts(reports) == {"2.25.1003": 0x0110}
