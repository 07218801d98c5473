import itertools
import random
import socket
import ssl
import struct
import subprocess
from contextlib import ExitStack, suppress

import pytest
from django.db import OperationalError
from pynetdicom import sop_class
from pynetdicom.dsutils import encode

from ecgarchive.archive.exchange import peers
from ecgarchive.archive.models import Peer, Recording, Refusal
from ecgarchive.listeners.dicom import server, spooling
from tests.conftest import require_tool
from tests.deployment import eventually
from tests.formats.dicom_files import ecg, item, ordered_ecg
from tests.listeners.dicom.network import register
from tests.mutation import mutate_bytes, survey

ECG = ecg().SOPClassUID
COMMAND, LAST = 1, 2
A_ASSOCIATE_AC, P_DATA, A_ABORT = 2, 4, 7


def pdu(kind, body):
    return struct.pack(">BxI", kind, len(body)) + body


def part(kind, body):
    return struct.pack(">BxH", kind, len(body)) + body


def request(abstract_syntax=ECG, transfer_syntax=b"1.2.840.10008.1.2", title=b"CART"):
    """An A-ASSOCIATE-RQ, as PS3.8 9.3.2 lays it out."""
    syntaxes = part(0x30, abstract_syntax.encode()) + part(0x40, transfer_syntax)
    user = part(0x51, struct.pack(">I", 16384)) + part(0x52, b"2.25.1")
    items = part(0x10, b"1.2.840.10008.3.1.1.1") + part(0x20, b"\1\0\0\0" + syntaxes)
    titles = b"ECGARCHIVE".ljust(16) + title.ljust(16)
    return pdu(1, b"\0\1\0\0" + titles + bytes(32) + items + part(0x50, user))


def fragment(flags, data, context=1):
    return struct.pack(">IBB", len(data) + 2, context, flags) + data


def store_command(**changes):
    fields = {
        "AffectedSOPClassUID": ECG,
        "CommandField": 1,
        "MessageID": 1,
        "Priority": 0,
        "CommandDataSetType": 0,
        "AffectedSOPInstanceUID": "2.25.1003",
    }
    return fragment(COMMAND | LAST, encode(item(**fields | changes), True, True))


def connect(network):
    return socket.create_connection(("127.0.0.1", network.port), timeout=60)


def answer(raw):
    head = raw.recv(6, socket.MSG_WAITALL)
    return head[0], raw.recv(int.from_bytes(head[2:]), socket.MSG_WAITALL)


def associated(network, *proposal):
    raw = connect(network)
    raw.sendall(request(*proposal))
    assert answer(raw)[0] == A_ASSOCIATE_AC
    return raw


def rejection(network, **options):
    with network.associate(**options) as association:
        assert association.is_rejected
        said = association.acceptor.primitive
        return said.result, said.result_source, said.diagnostic


def echoes(network, **options):
    with network.associate(**options) as association:
        return association.is_established and association.send_c_echo().Status == 0


def test_only_a_registered_peer_that_calls_the_archive_is_accepted(network, monkeypatch):
    register("FAR", address="192.0.2.7")
    assert echoes(network)
    assert Peer.objects.get(name="CART").last_contact_at
    assert rejection(network, title="STRANGER") == rejection(network, title="FAR") == (1, 1, 3)
    assert rejection(network, ae_title="ELSE") == (1, 1, 7)
    assert [each.sender for each in Refusal.objects.order_by("pk")] == ["STRANGER", "FAR", "CART"]

    def down(*_):
        raise OperationalError

    monkeypatch.setattr("ecgarchive.archive.exchange.peers.recognise", down)
    assert rejection(network) == (2, 3, 1)


def test_a_peer_that_is_removed_can_store_no_more(network, monkeypatch):
    monkeypatch.setattr(peers, "RECOGNISED_FOR_S", 0)
    with network.associate(ECG) as association:
        Peer.objects.all().delete()
        assert association.send_c_store(ecg()).Status == 0xC000
    assert not Recording.objects.exists()


def test_bad_input_is_aborted_and_recorded(network, monkeypatch):
    monkeypatch.setattr(spooling, "MAX_MESSAGE_BYTES", 1000)
    cases = {
        "not DICOM": (connect, b"GET / "),
        "PDU of 4,294,967,295 bytes": (connect, b"\1\0\xff\xff\xff\xff"),
        "PDU of 2,147,483,648 bytes": (associated, b"\4\0\x80\0\0\0"),
        "more than 1,000 bytes": (associated, pdu(P_DATA, fragment(COMMAND, bytes(1002)))),
        "outside the accepted": (associated, pdu(P_DATA, fragment(LAST, b"12", context=9))),
    }
    for reason, (begin, sent) in cases.items():
        with begin(network) as raw:
            raw.sendall(sent)
            assert answer(raw)[0] == A_ABORT
        network.settle()
        assert reason in Refusal.objects.latest("pk").reason
    for reason, sent in {"incomplete": request()[:40], "no SOP class": request("2.25.9")}.items():
        with connect(network) as raw:
            raw.sendall(sent)
            raw.shutdown(socket.SHUT_WR) if reason == "incomplete" else answer(raw)
        eventually(lambda reason=reason: reason in Refusal.objects.latest("pk").reason, 60)
    assert echoes(network)


def test_an_instance_may_come_in_any_fragments(network):
    data, rng = encode(ordered_ecg(), True, True), random.Random(1)
    cuts = [0, *sorted(rng.sample(range(0, len(data), 2), 30))]
    pieces = [fragment(0, data[a:b]) for a, b in itertools.pairwise(cuts)]
    with associated(network) as raw:
        # This is no request, for want of an id. Its data must not be taken for the next one's.
        raw.sendall(pdu(P_DATA, store_command(MessageID=None) + fragment(LAST, b"nonsense")))
        raw.sendall(pdu(P_DATA, store_command() + b"".join(pieces[:10])))
        raw.sendall(pdu(P_DATA, b"".join(pieces[10:]) + fragment(LAST, data[cuts[-1] :])))
        assert b"\0\0\0\x09\2\0\0\0\0\0" in answer(raw)[1]  # the status
    (kept,) = network.hospital.objects("uploads")
    assert kept.read_bytes().endswith(data)


def test_a_transfer_that_breaks_off_leaves_nothing(network, settings):
    with associated(network) as raw:
        raw.sendall(pdu(P_DATA, store_command() + fragment(0, encode(ecg(), True, True)[:5000])))
        eventually(lambda: list(settings.HOME.scratch.glob("*/*.dcm")))
    network.settle()
    assert list(settings.HOME.scratch.glob("*/*.dcm")) == []
    assert "broke off" in Refusal.objects.get().reason
    assert not Recording.objects.exists()


def test_silent_callers_block_no_one(network, monkeypatch):
    monkeypatch.setattr(server, "MAX_UNASSOCIATED", 4)
    monkeypatch.setattr(server, "MAX_ASSOCIATIONS", 2)
    monkeypatch.setattr(server, "GIVES_WAY_AFTER_S", 3600)
    with ExitStack() as held:
        idle = [held.enter_context(associated(network)) for _ in range(2)]
        silent = [held.enter_context(connect(network)) for _ in range(6)]
        silent[-1].sendall(request()[:40])
        assert silent[0].recv(1) == b""
        assert rejection(network) == (2, 3, 2)
        monkeypatch.setattr(server, "GIVES_WAY_AFTER_S", 0)
        assert echoes(network)
        assert answer(idle[0])[0] == A_ABORT


def test_silence_ends_in_an_abort(network, settings):
    with associated(network) as idle, associated(network) as stalled:
        stalled.sendall(pdu(P_DATA, store_command())[:20])
        settings.CLIENT_TIMEOUT_S = 0
        assert answer(idle)[0] == answer(stalled)[0] == A_ABORT


@pytest.mark.filterwarnings("ignore")  # as the listener's own process does
def test_mutated_conversations_store_no_half_instance_and_stop_nothing(network):
    data = encode(ecg(), True, True)
    parts = request(), pdu(P_DATA, store_command()), pdu(P_DATA, fragment(LAST, data))[:-500]

    def converse(random):
        garbled = random.integers(2)
        with connect(network) as raw, suppress(OSError):
            for n, sent in enumerate(parts):
                raw.sendall(mutate_bytes(sent, random) if n == garbled else sent)
            raw.shutdown(socket.SHUT_WR)
            while raw.recv(4096):
                pass

    survey("conversations", 25, converse)
    network.settle()
    assert not Recording.objects.exists()
    assert echoes(network)


def test_tls_both_ways(network, settings, tmp_path):
    require_tool("openssl", "openssl")
    cert, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    making = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
    more = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([*making.split(), *more], check=True, capture_output=True)
    settings.TLS_CERT, settings.TLS_KEY, settings.TLS_CA = cert, key, cert
    settings.TLS_LISTENERS = ["dicom"]
    network.restart()
    client = ssl.create_default_context(cafile=cert)
    secure = {"tls_args": (client, "127.0.0.1")}
    client.load_cert_chain(cert, key)
    listening = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    listening.load_cert_chain(cert, key)
    received = network.listening_peer("PACS", tls=listening)

    with connect(network), connect(network) as half:
        half.sendall(b"\x16\3\1")
        network.stored(ordered_ecg(), **secure)
    move = sop_class.StudyRootQueryRetrieveInformationModelMove
    with network.associate(move, **secure) as association:
        study = item(QueryRetrieveLevel="STUDY", StudyInstanceUID="2.25.1001")
        assert list(association.send_c_move(study, "PACS", move))[-1][0].Status == 0
    assert received == [ordered_ecg()]

    settings.TLS_MATCH_PEERS = True  # The certificate is for "test", and for 127.0.0.1.
    register("TEST")
    assert echoes(network, title="TEST", **secure)
    assert echoes(network, title="PACS", **secure)
    assert rejection(network, **secure) == (1, 1, 3)
    assert "certificate names neither" in Refusal.objects.latest("pk").reason

    anonymous = ssl.create_default_context(cafile=cert)
    raw = anonymous.wrap_socket(connect(network), server_hostname="127.0.0.1")
    with raw, suppress(OSError):
        raw.sendall(request())
        assert raw.recv(1) == b""
    network.settle()
    assert "TLS handshake failed" in Refusal.objects.latest("pk").reason
