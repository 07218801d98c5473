"""The hospital's record system: it sends patients, beds and orders, and files the results."""

import socketserver
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime

import hl7

from tests.faults.book import Order, Result
from tests.faults.wires import read_frame, write_frame

_DOWN_S = 1


def stamp(moment=None):
    return f"{moment or datetime.now(UTC):%Y%m%d%H%M%S.%f}"[:-3] + "+0000"


def message(sender, kind, control_id, *segments):
    header = f"MSH|^~\\&|{sender}|HOSP|ECG|CARD|{stamp()}||{kind}|{control_id}|P|2.5.1"
    return "\r".join([header, *segments, ""])


def pid(person):
    return f"PID|1||{person.number}||{person.name}||{person.born:%Y%m%d}|F"


class RecordSystem:
    def __init__(self, book, wires):
        self._book, self._wires, self._down_until_s = book, wires, 0
        self._server = socketserver.TCPServer(("127.0.0.1", 0), self._take_result)
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=[0.1], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def admit(self, person, bed=None, at=None):
        bed = bed or f"WARD^1^{self._book.serial()}"
        self._send("ADT^A01", f"EVN||{stamp()}||||{stamp(at)}", pid(person), f"PV1||I|{bed}")
        self._book.people[person.number] = person
        self._book.bed_events.append((person.number, "admission", bed))
        return person

    def discharge(self, person):
        self._send("ADT^A03", f"EVN||{stamp()}", pid(person), "PV1||I")
        self._book.bed_events.append((person.number, "discharge", "^^"))

    def order(self, person):
        order = Order(f"ACC{self._book.serial()}", person)
        self._send_order("NW", order)
        self._book.orders.append(order)
        return order

    def cancel(self, order):
        self._send_order("CA", order)
        order.is_open = False

    def merge(self, duplicate, remaining):
        self._send("ADT^A40", f"EVN||{stamp()}", pid(remaining), f"MRG|{duplicate.number}")
        self._book.merges_by_hl7[duplicate.number] = remaining.number

    def _send_order(self, control, order):
        request = f"OBR|1|||93000^Resting ECG{'|' * 14}{order.accession}"
        self._send("ORM^O01", pid(order.person), f"ORC|{control}|P{order.accession}", request)

    def _send(self, kind, *segments):
        self._wires.send_hl7("message", message("EHR", kind, self._book.serial(), *segments))

    def _take_result(self, connection, *_):
        if time.monotonic() < self._down_until_s:
            return
        with suppress(OSError):
            connection.settimeout(10)
            result = _read(hl7.parse(read_frame(connection)))
            mishap = self._wires.take("result")
            kind = mishap and mishap.kind
            if kind in (None, "cut"):
                self._book.results.append(result)
            if mishap:
                mishap.is_seen.set()
            if kind == "down":
                self._down_until_s = time.monotonic() + _DOWN_S
            elif kind != "cut":
                verdict = f"MSA|{'AR' if mishap else 'AA'}|{result.control_id}"
                write_frame(connection, message("EHR", "ACK", 1, verdict))


def _read(oru):
    observed = [(str(obx[3]).split("^")[0], str(obx[5])) for obx in oru.segments("OBX")]
    request = oru.segment("OBR")
    request[22] = ""
    return Result(
        control_id=oru["MSH.F10"],
        recording_id=dict(observed)["RECORDING"],
        number=oru["PID.F3"],
        name=str(oru.segment("PID")[5]),
        accession=oru["OBR.F18"],
        status=oru["OBR.F25"],
        is_withdrawal=oru["OBX.F11"] in "WD",
        statements=tuple(text for code, text in observed if code == "8601-7"),
        content="\r".join(map(str, oru[1:])),
    )
