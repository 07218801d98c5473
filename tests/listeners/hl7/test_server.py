"""The listener on a real socket, with the `hl7` package as its client."""

import socket
import ssl
import subprocess
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

import hl7
import pytest
from django.db import OperationalError, connections
from hl7.client import MLLPClient

from ecgarchive.archive.models import Outgoing, Patient, Refusal
from ecgarchive.archive.patients import beds
from ecgarchive.listeners.hl7 import server
from tests.conftest import require_tool
from tests.listeners.hl7.record_system import Receiver, details, ecg_files, message, pid, register
from tests.listeners.outgoing import deliver_due

pytestmark = pytest.mark.django_db(transaction=True)

PATIENCE_S = 60


@pytest.fixture
def listening(ehr, monkeypatch):
    """Start a listener, and give a function that connects to it."""
    monkeypatch.setitem(connections["default"].settings_dict, "CONN_MAX_AGE", 0)

    @contextmanager
    def start():
        with socket.create_server(("127.0.0.1", 0)) as listener, ExitStack() as stack:
            thread = threading.Thread(target=server.run, args=(listener,))
            thread.start()
            stack.callback(thread.join)
            stack.callback(listener.shutdown, socket.SHUT_RDWR)
            address = listener.getsockname()
            yield lambda: stack.enter_context(socket.create_connection(address, PATIENCE_S))

    return start


def framed(number="A1", *more, **options):
    return b"\x0b" + message("ADT^A01", pid(number), *more, **options).encode() + b"\x1c\r"


def answer_from(connection):
    data = b""
    while not data.endswith(b"\x1c\r"):
        byte = connection.recv(1)
        assert byte, data
        data += byte
    answer = hl7.parse(data[1:-2].decode())
    return answer["MSA.F1"], answer["MSA.F2"], answer["MSA.F3"]


def numbers():
    return sorted(Patient.objects.values_list("number", flat=True))


def test_messages_are_committed_when_they_are_answered_however_they_are_cut(listening):
    with listening() as connect:
        silent, half_sent, sender = connect(), connect(), connect()
        half_sent.sendall(framed("H1")[:-1])
        with MLLPClient(*silent.getpeername()) as client:
            assert b"MSA|AA|1" in client.send_message(message("ADT^A04", pid(name="Łoś^Ewa")))
        assert details()[0] == "Łoś^Ewa"
        sender.sendall(framed("B2", id="2") + b"\n" + framed("C3", id="3"))
        assert [answer_from(sender)[:2] for _ in range(2)] == [("AA", "2"), ("AA", "3")]
        assert numbers() == ["A1", "B2", "C3"]
        half_sent.sendall(b"\r")
        assert answer_from(half_sent)[0] == "AA"


def test_broken_frames_are_refused_and_change_nothing(listening, monkeypatch, settings):
    monkeypatch.setattr(server, "MAX_MESSAGE_BYTES", 1000)
    with listening() as connect:
        sender = connect()
        for n_bytes in (1000, 300_000):
            sender.sendall(framed("X1", "NTE|" + "x" * n_bytes, id="big"))
            assert answer_from(sender) == (
                "AR",
                "big",
                "The message is over the limit of 1,000 bytes.",
            )
        sender.sendall(b"\x0bnonsense\x1c\r")
        assert answer_from(sender)[:2] == ("AR", "")
        sender.sendall(framed("X2", id="cut")[:-8] + framed("A1", id="whole"))
        assert answer_from(sender)[:2] == ("AA", "whole")
        sender.sendall(framed("X3")[:-8])
        sender.shutdown(socket.SHUT_WR)
        assert "broke off" in answer_from(sender)[2]
        (unframed := connect()).sendall(framed("X4")[1:])
        assert "not in an MLLP frame" in answer_from(unframed)[2]
        assert unframed.recv(1) == b""
        settings.CLIENT_TIMEOUT_S = 0.05
        (stalled := connect()).sendall(framed("X5")[:-8])
        assert "broke off" in answer_from(stalled)[2]
    assert (numbers(), Refusal.objects.count()) == (["A1"], 7)


def test_silent_connections_give_way_before_a_peers(listening, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 3)
    with listening() as connect:
        (first := connect()).sendall(framed("A1"))
        answer_from(first)
        silent = [connect() for _ in range(5)]
        for connection, number in ((connect(), "B2"), (first, "C3")):
            connection.sendall(framed(number))
            assert answer_from(connection)[0] == "AA"
        assert silent[0].recv(1) == b""


def test_a_message_that_wants_no_answer_waits_out_an_outage(listening, monkeypatch):
    faults = [OperationalError("gone")] * 2

    def note(*args):
        if faults:
            raise faults.pop()

    monkeypatch.setattr(beds, "note", note)
    monkeypatch.setattr(server, "_PAUSE_S", 0)
    with listening() as connect:
        (sender := connect()).sendall(framed("A1", more="|||NE|NE") + framed("B2", id="2"))
        assert answer_from(sender)[:2] == ("AA", "2")
    assert numbers() == ["A1", "B2"]


def test_tls_in_both_directions(listening, hospital, settings, tmp_path):
    require_tool("openssl", "openssl")
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ("-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key)
    subprocess.run([*command.split(), *names], check=True, capture_output=True)
    settings.TLS_CERT = settings.TLS_CA = str(certificate)
    settings.TLS_KEY, settings.TLS_LISTENERS = str(key), ["hl7"]
    as_client, as_server = (
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
    )
    for context in (as_client, as_server):
        context.load_verify_locations(certificate)
        context.load_cert_chain(certificate, key)
    with listening() as connect:
        connect()  # It never shakes hands.
        (plain := connect()).sendall(framed("X1"))
        with suppress(ConnectionResetError):
            assert b"MSA" not in b"".join(iter(lambda: plain.recv(99), b""))
        with as_client.wrap_socket(connect(), server_hostname="127.0.0.1") as secure:
            secure.sendall(framed("A1"))
            assert answer_from(secure)[0] == "AA"
        assert "TLS handshake" in Refusal.objects.get().reason
        settings.TLS_MATCH_PEERS = True
        register("Test")
        with as_client.wrap_socket(connect(), server_hostname="127.0.0.1") as secure:
            for sender, code in (("Test", "AA"), ("EHR", "AR")):
                secure.sendall(framed(f"{sender}-1", sender=sender))
                assert answer_from(secure)[0] == code
    assert numbers() == ["A1", "Test-1"]
    with closing(Receiver(as_server)) as receiver:
        register("RESULTS", address=receiver.address, uses_tls=True)
        hospital.stored(ecg_files(), patient="A1")
        deliver_due()
        assert [each["PID.F3"] for each in receiver.take()] == ["A1"]
    assert Outgoing.objects.get().sent_at
