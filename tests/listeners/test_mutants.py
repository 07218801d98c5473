"""No mutant of what a peer or a share delivers meets an error of the archive."""

import io
import os
import socket
import struct
from contextlib import closing

import hl7
import pytest
from django.utils import timezone
from pydicom.filereader import read_dataset
from pynetdicom import sop_class
from pynetdicom.dsutils import encode

from ecgarchive import EcgArchiveError
from ecgarchive.archive.exchange import outbox
from ecgarchive.archive.models import Outgoing, Peer, Recording
from ecgarchive.listeners import delivery
from ecgarchive.listeners.hl7 import mllp
from ecgarchive.listeners.hl7.receiving import Conversation
from tests.archive.patients import people
from tests.archive.streams.sender import finish
from tests.formats.dicom_files import item, ordered_ecg
from tests.listeners.dicom import test_server as wire
from tests.listeners.dicom.conftest import network  # noqa: F401
from tests.listeners.dicom.network import COMMITMENT, FIND, GET, MOVE
from tests.listeners.folder.test_watcher import PATIENT_S, Share
from tests.listeners.hl7 import gateway
from tests.listeners.hl7.record_system import Receiver, acknowledge, message, pid, register, send
from tests.listeners.hl7.test_orders import REQUEST, VISIT
from tests.mutation import (
    assert_read_or_refused,
    mutate_bytes,
    mutate_file,
    mutate_hl7,
    mutate_text,
    pick,
)

EVENT, PATIENT = "EVN||202403011200+0100||||202403011159", pid("A1^^^NORTH&1.2&ISO^MR~7^^^^SS")
CONTROL = "ORC|NW|P1^EHR|F1||||^^^202403021000+0100||202403011200"
MESSAGES = [
    *(message(f"ADT^A{n:02}", EVENT, PATIENT, VISIT) for n in (1, 2, 3, 8, 11)),
    *(message(f"ADT^A{n}", EVENT, pid("B2"), "MRG|A1^^^NORTH") for n in (40, 47)),
    message("ADT^A08", pid(name=r"Berg\XC3A5\^Anna"), more="|||AL|NE||UNICODE UTF-8"),
    message("ORM^O01", PATIENT, VISIT, CONTROL, REQUEST, "ZDS|1.2.3"),
    message("OMI^O23", pid(), "ORC|XO|P1", "TQ1|||||||202403020900", "IPC|ACC1|RP1|1.2.3|SPS1"),
]


def converse(stream):
    """Take bytes through the framing and the handlers. Every answer must be well formed."""
    near, far = socket.socketpair()
    with near, far:
        near.sendall(stream)
        near.shutdown(socket.SHUT_WR)
        answers = list(map(Conversation("127.0.0.1").answer, mllp.frames(far, 2**20, 60, 60)))
    for answer in map(hl7.parse, map(bytes.decode, filter(None, answers))):
        assert "internal error" not in str(answer), str(answer)
        if answer["MSA.F1"] not in ("AA", "CA"):
            raise EcgArchiveError(answer["MSA.F3"])


def test_mutated_messages_and_frames(hospital):
    def send_a_mutant(random):
        data = pick(MESSAGES, random).encode()
        if random.integers(8):
            converse(mllp.wrap(mutate_hl7(data, random)))
        else:
            converse(mutate_bytes(mllp.wrap(data) * 2, random))

    register()
    assert_read_or_refused("messages", 200, send_a_mutant)


def test_what_is_taken_of_mutated_waveforms_is_stored(hospital):
    def send_a_mutant(random):
        period = gateway.obx("NM", "67981^^MDC", "1.7.6.146.4", "10", "264338^^MDC")
        waves = [*gateway.lead(range(100), f8="QUES"), period], gateway.lead(range(100), "V1")
        data = gateway.oru(int(random.integers(60)), *waves, patient=pid()).encode()
        converse(mllp.wrap(mutate_hl7(data, random)))

    register()
    send("ADT^A01", pid(), f"PV1||I|{gateway.BED}", at="20240301110000")
    assert_read_or_refused("waveforms", 30, send_a_mutant)
    for recording in Recording.objects.all():
        hospital.post(f"streams/{recording.pk}/close/", "admin")
    for _ in Recording.objects.all():
        finish(hospital)
    left = Recording.objects.exclude(status__in=("stored", "held"))
    assert list(left.values_list("status", "error")) == []


def test_mutated_acknowledgements(hospital):
    def deliver(random):
        def answer(control_id):
            whole = acknowledge(control_id, pick(("AA", "AA", "AE"), random))
            if random.integers(4):
                return mllp.wrap(mutate_hl7(whole[1:-2], random))
            return mutate_bytes(whole, random)

        receiver.answer = answer
        Outgoing.objects.update(sent_at=None, next_try_at=timezone.now())
        delivery.deliver_to(peer.pk)
        if not (result := Outgoing.objects.get()).sent_at:
            raise outbox.DeliveryError(result.last_error)

    with closing(Receiver()) as receiver:
        peer = register(address=receiver.address)
        hospital.stored(people.file())
        assert_read_or_refused("acknowledgements", 40, deliver)


def dicom_requests():
    """The class, the command and the data set of each."""
    instance, worklist = ordered_ecg(250), sop_class.ModalityWorklistInformationFind
    patient = {"PatientID": "T-100", "PatientName": "Test*", "PatientBirthDate": "19000101-"}
    patient |= {"SpecificCharacterSet": "ISO_IR 100", "IssuerOfPatientID": "", "PatientSex": ""}
    study = {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": ["2.25.1001", "2.25.7"]}
    when = {"StudyDate": "20240101-20301231", "StudyTime": "0700-235959.9", "AccessionNumber": "A*"}
    step = item(
        Modality="ECG",
        ScheduledProcedureStepStartDate="20240101-20301231",
        ScheduledProcedureStepStartTime="00-2359",
    )
    reference = item(
        ReferencedSOPClassUID=instance.SOPClassUID, ReferencedSOPInstanceUID="2.25.1003"
    )
    action = {"CommandField": 0x130, "ActionTypeID": 1, "RequestedSOPClassUID": COMMITMENT}
    action["RequestedSOPInstanceUID"] = sop_class.StorageCommitmentPushModelInstance
    return [
        (instance.SOPClassUID, {}, instance),
        (FIND, {"CommandField": 0x20}, item(**patient, **study, **when, ModalitiesInStudy="ECG")),
        (
            FIND,
            {"CommandField": 0x20},
            item(**study | {"QueryRetrieveLevel": "IMAGE"}, SeriesNumber="", InstanceNumber=""),
        ),
        (worklist, {"CommandField": 0x20}, item(**patient, ScheduledProcedureStepSequence=[step])),
        (GET, {"CommandField": 0x10}, item(**study, PatientID="T-100")),
        (MOVE, {"CommandField": 0x21, "MoveDestination": "PACS"}, item(**study)),
        (COMMITMENT, action, item(TransactionUID="2.25.77", ReferencedSOPSequence=[reference])),
    ]


def last_status(raw):
    while True:
        kind, body = wire.answer(raw)
        assert kind == wire.P_DATA, "The association was aborted."
        if body[5] & wire.COMMAND:
            response = read_dataset(io.BytesIO(body[6:]), True, True)
            if response.Status < 0xFF00:
                return response


@pytest.mark.filterwarnings("ignore")  # as the listener's own process does
def test_mutated_dicom_data_sets(network):  # noqa: F811
    syntax = b"1.2.840.10008.1.2.1\0"
    head = bytes(128) + b"DICM" + struct.pack("<HH2sH", 2, 0x10, b"UI", len(syntax)) + syntax
    requests = dicom_requests()

    def send_a_mutant(random):
        class_uid, command, dataset = pick(requests, random)
        data = mutate_file(head + encode(dataset, False, True), random)[len(head) :]
        with wire.associated(network, class_uid, syntax[:-1], b"PACS") as raw:
            sent = wire.store_command(AffectedSOPClassUID=class_uid, **command)
            raw.sendall(wire.pdu(wire.P_DATA, sent + wire.fragment(wire.LAST, data or b"\0\0")))
            response = last_status(raw)
        # pynetdicom answers C311, C411 and so on for a handler that has failed.
        assert not 0xC000 < response.Status <= 0xCFFF, response
        delivery.deliver_to(pacs)
        if response.Status:
            raise EcgArchiveError(response.get("ErrorComment"))

    network.listening_peer("PACS")
    pacs = Peer.objects.get(name="PACS").pk
    register()
    send("ORM^O01", pid("T-100", "Test^Synthetic"), VISIT, CONTROL, REQUEST)
    network.stored(ordered_ecg(250))
    assert_read_or_refused("data sets", 40, send_a_mutant)


def test_every_mutated_file_in_the_watched_folder_is_moved_aside_whole(hospital):
    share, (content,) = Share(hospital), people.file({"number": "P1"}).values()
    seeds = [("P1/ecg.ecgz", content), ("P2/ecg.csv", b"time_s,I (mV)\n0,1\n0.004,2\n0.008,3\n")]

    def put_a_mutant(random):
        name, data = pick(seeds, random)
        name = mutate_text(name.encode(), random)[:250].replace(b"\0", b"\xff").lstrip(b"/.")
        name = os.fsdecode(random.bytes(2).hex().encode() + name.replace(b"/.", b"/").rstrip(b"/"))
        data = share.put(name, data if random.integers(3) else mutate_file(data, random))
        n_refused = len(share.reasons("refused"))
        share.finish()
        share.finish(PATIENT_S)
        assert share.files() == []
        assert data in [
            path.read_bytes() for path in share.root.glob("*/*/*/**/*") if path.is_file()
        ]
        if len(share.reasons("refused")) > n_refused:
            raise EcgArchiveError("It was refused.")

    assert_read_or_refused("folder", 15, put_a_mutant)
