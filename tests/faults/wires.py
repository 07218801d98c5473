"""How every sender behaves: it repeats a request, to each machine in turn, until it is answered.

A mishap is a fault of the network or of a peer, which befalls the next exchange of some kind.
"""

import itertools
import random
import socket
import threading
from collections import defaultdict, deque
from contextlib import closing, suppress
from dataclasses import dataclass, field

from tests.faults.book import TRY_AGAIN
from tests.faults.servers import Relay

_PROTOCOLS = {
    **dict.fromkeys(("upload", "opening", "piece", "reading", "merge", "other"), "web"),
    **dict.fromkeys(("message", "waveform"), "hl7"),
    **dict.fromkeys(("worklist", "store", "commitment"), "dicom"),
}
_IS_ACKNOWLEDGEMENT = {
    "web": lambda data: data.startswith(b"HTTP/1.1 2"),
    "hl7": lambda data: b"MSA|AA" in data,
    "dicom": lambda data: data[0] == 4,  # the first P-DATA after the association's acceptance
}
_PAUSE_S, _TIMEOUT_S = 0.3, 120


class Closed(Exception):
    """The run is over."""


class Refused(Exception):
    """The archive has said no, for good, to a sound request."""


@dataclass
class Mishap:
    kind: str
    is_seen: threading.Event = field(default_factory=threading.Event)


class Wires:
    def __init__(self, rig):
        self._rig, self._mishaps, self._closed = rig, defaultdict(deque), threading.Event()

    def close(self):
        self._closed.set()

    def pause(self, seconds=_PAUSE_S):
        if self._closed.wait(seconds):
            raise Closed

    def wait_for(self, check):
        while not (found := check()):
            self.pause(0.1)
        return found

    def plan(self, exchange, mishap):
        self._mishaps[exchange].append(mishap)

    def take(self, exchange):
        with suppress(IndexError):
            return self._mishaps[exchange].popleft()
        return None

    def insist(self, exchange, attempt):
        """Return what `attempt(port)` does, once it raises no OSError."""
        protocol = _PROTOCOLS[exchange]
        ports = [machine.ports[protocol] for machine in self._rig.webs]
        mishap = self.take(exchange)
        is_cut = mishap and mishap.kind == "cut"
        for port in itertools.cycle(random.sample(ports, len(ports))):
            with suppress(OSError):
                if is_cut and not mishap.is_seen.is_set():
                    swallows = _IS_ACKNOWLEDGEMENT[protocol]
                    with closing(Relay(port, swallows, mishap.is_seen.set)) as relay:
                        answer = attempt(relay.port)
                else:
                    answer = attempt(port)
                break
            self.pause()
        if mishap and not is_cut:
            self.insist(exchange, attempt)
            mishap.is_seen.set()
        elif mishap and not mishap.is_seen.is_set():
            self.plan(exchange, mishap)
        return answer

    def call(self, port, method, route, role, allowed=(), headers=None, **options):
        """One attempt over HTTP."""
        reply = self._rig.call(port, method, route, role, headers, **options)
        if reply.status_code in TRY_AGAIN:
            raise ConnectionError
        if not (reply.ok or reply.status_code in allowed):
            raise Refused(f"{method} {route} with {reply.status_code} {reply.text}")
        return reply

    def request(self, method, route, role, exchange="other", **options):
        return self.insist(exchange, lambda port: self.call(port, method, route, role, **options))

    def send_hl7(self, exchange, text):
        def attempt(port):
            with socket.create_connection(("127.0.0.1", port), _TIMEOUT_S) as connection:
                write_frame(connection, text)
                answer = read_frame(connection)
            if "\rMSA|AR|" in answer and "|207^" in answer:  # an outage
                raise ConnectionError
            if "\rMSA|AA|" not in answer:
                raise Refused(f"{text.split('|')[8]} with {answer!r}")

        self.insist(exchange, attempt)


def write_frame(connection, text):
    connection.sendall(b"\x0b" + text.encode() + b"\x1c\r")


def read_frame(connection):
    data = b""
    while not data.endswith(b"\x1c\r"):
        if not (piece := connection.recv(2**16)):
            raise ConnectionError
        data += piece
    return data[1:-2].decode()
