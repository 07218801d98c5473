"""The `peer` commands, and a real `serve` with its listeners, its watched folder and its outbox."""

import socket
from contextlib import closing

import pytest
from pydicom import examples
from typer.testing import CliRunner

from ecgarchive.archive.errors import RequestError
from ecgarchive.cli.main import app
from ecgarchive.service.home import SetupError
from tests.deployment import Deployment, eventually


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def test_peers_are_added_listed_and_removed(db, monkeypatch):
    monkeypatch.setattr("ecgarchive.service.startup.start", lambda: None)
    assert "at default" in run("peer add A --protocol dicom")
    assert "sent to ehr:2576" in run("peer add A --protocol hl7 --site n --address ehr:2576 --pdf")
    assert run("peer list").splitlines() == [
        "A\tdicom\tdefault\t-\t-\tnever",
        "A\thl7\tn\tehr:2576\tresults,pdf\tnever",
    ]
    with pytest.raises(RequestError, match="--protocol"):
        run("peer remove A")
    run("peer remove A --protocol hl7")
    run("peer remove A")
    assert run("peer list") == ""


@pytest.mark.parametrize("flag", ["--dicom-port", "--hl7-port"])
def test_a_port_in_use_fails_before_start_up(flag, monkeypatch):
    monkeypatch.setattr("ecgarchive.cli.server.supervisor.prepare", pytest.fail)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(SetupError, match=flag):
        run(f"serve --port 0 {flag} {taken.getsockname()[1]}")


@pytest.mark.parametrize(
    ("options", "hosts"),
    [
        ("--host 127.0.0.2", ["127.0.0.2", "127.0.0.2", "127.0.0.2"]),
        ("--peer-host 127.0.0.2", ["127.0.0.1", "127.0.0.2", "127.0.0.2"]),
    ],
)
def test_the_listeners_can_be_reachable_where_the_web_server_is_not(options, hosts, monkeypatch):
    bound = []

    def note_and_stop(sockets):
        bound.extend(sockets[name].getsockname()[0] for name in ("web", "dicom", "hl7"))
        raise SetupError("Stopped by the test.")

    monkeypatch.setattr("ecgarchive.cli.server.supervisor.prepare", lambda: True)
    monkeypatch.setattr("ecgarchive.cli.server.listeners.listen", note_and_stop)
    with pytest.raises(SetupError, match="Stopped"):
        run(f"serve --port 0 --dicom-port 0 --hl7-port 0 {options}")
    assert bound == hosts


def test_a_file_in_the_folder_becomes_a_result_at_the_record_system(tmp_path):
    (share := tmp_path / "share").mkdir()
    examples.waveform.save_as(share / "ecg.dcm")
    variables = {"ECGARCHIVE_WATCH_SETTLE_S": "1", "ECGARCHIVE_WORKER_PROCESSES": "1"}
    with (
        closing(Deployment(tmp_path, variables | {"ECGARCHIVE_WEB_PROCESSES": "1"})) as archive,
        socket.create_server(("127.0.0.1", 0)) as record_system,
    ):
        address = f"127.0.0.1:{record_system.getsockname()[1]}"
        archive.start("peer", "add", "EHR", "--protocol", "hl7", "--address", address).finish()
        server = archive.serve("--dicom-port", "0", "--hl7-port", "0", "--watch", str(share))
        for name in ("DICOM", "HL7"):
            port = server.says(rf"Listening for {name} on 127.0.0.1 port (\d+), without TLS")[1]
            socket.create_connection(("127.0.0.1", int(port))).close()

        record_system.settimeout(300)
        with record_system.accept()[0] as call, call.makefile("r", newline="\r") as segments:
            assert "ORU^R01" in next(segments)
            assert examples.waveform.PatientID in next(s for s in segments if s.startswith("PID"))
        eventually(lambda: list(share.glob("stored/*/*/ecg.dcm")))
        assert not (share / "ecg.dcm").exists()
        server.popen.terminate()
        server.finish()
        eventually(lambda: not server.survivors())
