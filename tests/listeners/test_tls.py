"""The TLS contexts accept whom they should, and nobody else."""

import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from ecgarchive.listeners import tls
from ecgarchive.service.home import SetupError
from tests.conftest import require_tool


@pytest.fixture(scope="module")
def pems(tmp_path_factory):
    """Two self-signed certificates for 127.0.0.1, each with its key."""
    require_tool("openssl", "openssl")
    folder = tmp_path_factory.mktemp("tls")
    for name in ("own", "other"):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        command += f" -subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
        command += f" -out {name}.pem -keyout {name}.key"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def use(settings, pems):
    def use(name, ca=""):
        settings.TLS_CERT, settings.TLS_KEY = (
            name and f"{pems}/{name}.{e}" for e in ("pem", "key")
        )
        settings.TLS_CA, settings.TLS_LISTENERS = ca and f"{pems}/{ca}.pem", ["hl7"]

    return use


def talk(server, client, host="127.0.0.1"):
    near, far = socket.socketpair()
    near.settimeout(60), far.settimeout(60)
    served = server.wrap_socket(far, server_side=True)  # This would block if it shook hands.

    def echo():
        with served:
            served.sendall(served.recv(5))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(echo)
        with client.wrap_socket(near, server_hostname=host) as line:
            line.sendall(b"hello")
            return line.recv(5)


def test_a_peer_is_called_only_if_its_certificate_is_trusted_and_names_it(use):
    use("own")
    assert tls.server_context("dicom") is None
    server = tls.server_context("hl7")
    with pytest.raises(ssl.SSLCertVerificationError):
        talk(server, tls.client_context())
    use("", ca="own")
    assert talk(server, tls.client_context()) == b"hello"
    with pytest.raises(ssl.SSLCertVerificationError):
        talk(server, tls.client_context(), host="ehr.example.org")


def test_with_a_ca_a_client_needs_a_certificate_from_it(use):
    use("own", ca="other")
    server = tls.server_context("hl7")
    use("other", ca="own")
    assert talk(server, tls.client_context()) == b"hello"
    for name in ("", "own"):
        use(name, ca="own")
        with pytest.raises((ssl.SSLError, ConnectionError)):
            talk(server, tls.client_context())


def test_files_that_do_not_fit_are_named(use, settings, pems):
    use("own", ca="absent")
    with pytest.raises(SetupError, match="ECGARCHIVE_TLS_CA"):
        tls.server_context("hl7")
    settings.TLS_KEY = pems / "other.key"
    with pytest.raises(SetupError, match="ECGARCHIVE_TLS_KEY"):
        tls.server_context("hl7")
