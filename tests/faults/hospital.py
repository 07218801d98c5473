"""A hospital at work. Each episode, such as a patient's visit, runs in a thread of its own."""

import random
import threading
import traceback
import uuid
from contextlib import suppress
from dataclasses import replace

from ecgarchive.synthetic import synthetic_ecg
from tests.faults.beds import Beds
from tests.faults.book import Book
from tests.faults.carts import Carts
from tests.faults.record_system import RecordSystem
from tests.faults.sender import RATE, Sender
from tests.faults.stages import POISONS
from tests.faults.wires import Closed, Refused, Wires

_MOST_AT_ONCE = 12
_HOLTER_S = 3600
_ROUNDS_EVERY_S = 5


class Hospital:
    def __init__(self, rig, rng):
        self.book, self.wires = Book(), Wires(rig)
        self._rig, self._rng, self._threads, self._unread = rig, rng, [], []
        self.sender = Sender(rig, self.book, self.wires, rng)
        self.record_system = RecordSystem(self.book, self.wires)
        self.carts = Carts(rig, self.book, self.wires)
        self._beds = Beds(self.book, self.wires, self.record_system)
        self._admin = threading.Thread(target=self._make_rounds)

    def connect(self):
        self._rig.ask("add_peer", "EHR", "hl7", f"127.0.0.1:{self.record_system.port}")
        self._rig.ask("add_peer", "MONITOR", "hl7", "127.0.0.1")
        self._rig.ask("add_peer", "CART", "dicom", f"127.0.0.1:{self.carts.port}")
        self._admin.start()

    def close(self):
        self.wires.close()
        for thread in (*self._threads, self._admin):
            if thread.is_alive():
                thread.join()
        self.record_system.close()
        self.carts.close()

    @property
    def at_work(self):
        """The names of the episodes that have not ended."""
        return [thread.name for thread in self._threads if thread.is_alive()]

    def prompt(self, episode):
        """Begin an episode, unless the hospital has its hands full. Tell whether it has begun."""
        if has_room := len(self.at_work) < _MOST_AT_ONCE:
            self.begin(episode)
        return has_room

    def begin(self, episode):
        self._start(getattr(self, f"_{episode}"), random.Random(self._rng.random()))

    def send(self, parcel):
        self._start(self.sender.upload, parcel)
        return parcel

    def _start(self, run, argument):
        def guarded():
            try:
                run(argument)
            except Closed:
                pass
            except Refused as refusal:
                self.book.complaints.append(f"refused: {refusal}")
            except Exception:
                self.book.complaints.append(f"broke off: {traceback.format_exc()}")

        thread = threading.Thread(target=guarded, name=run.__name__.strip("_"))
        thread.start()
        self._threads.append(thread)

    def _upload(self, _, **options):
        """The sender keeps its files until the archive has every copy."""
        parcel = self.sender.upload(self.sender.parcel(**options))
        self._await_result(parcel)
        while self._get(parcel.route, "uploader")["copies"]["intact"] <= self._rig.has_mirror:
            self.wires.pause(2)

    def _lossy_upload(self, rng):
        self._upload(rng, codec="pan-lp")

    def _upload_in_parts(self, rng):
        self._upload(rng, way="parts")

    def _holter(self, rng):
        signal = replace(synthetic_ecg(_HOLTER_S, RATE, seed=rng.randrange(2**16)), annotations=())
        number = self.record_system.admit(self.book.new_person()).number
        self._upload(
            rng, kind="holter", codec="lossless", way="parts", number=number, signal=signal
        )

    def _admission(self, rng):
        """Its order is cancelled, or else stays open."""
        person = self.record_system.admit(self.book.new_person())
        order = self.record_system.order(person)
        if rng.random() < 0.3:
            self.record_system.cancel(order)
            self.record_system.discharge(person)

    def _cart(self, rng, way="dicom"):
        order = self.record_system.order(self.record_system.admit(self.book.new_person()))
        self._await_result(self.carts.record(order, self.sender.excerpt(), way))
        if rng.random() < 0.5:
            self._reading(rng)

    def _folder(self, rng):
        self._cart(rng, "folder")

    def _earlier_order(self, _):
        order = next(order for order in self.book.orders if order.is_open)
        self._await_result(self.carts.record(order, self.sender.excerpt(), "dicom"))

    def _stream(self, rng):
        self._beds.stream(self.sender.excerpt(), rng)

    def _monitor(self, rng):
        self._beds.monitor(self.sender.excerpt(), rng)

    def _merge(self, rng, by_admin=False):
        """A patient has come under two numbers. A cart and an upload are still on their way."""
        person = self.record_system.admit(self.book.new_person())
        twin = self.record_system.admit(replace(person, number=self.book.new_person().number))
        self.record_system.order(twin)
        self._start(self._take_ecg, self.record_system.order(twin))
        early = self.sender.upload(self.sender.parcel(number=twin.number))
        if rng.random() < 0.5:
            self._await_result(early)
        if by_admin:
            self._merge_as_admin(twin, person)
        else:
            self.record_system.merge(twin, person)
        self.book.merges[twin.number] = person.number

    def _merge_by_admin(self, rng):
        self._merge(rng, by_admin=True)

    def _take_ecg(self, order):
        self._await_result(self.carts.record(order, self.sender.excerpt(), "dicom"))

    def _merge_as_admin(self, duplicate, remaining):
        [chart] = self._get(f"patients/?number={duplicate.number}", "admin")["results"]
        route, asked = f"patients/{chart['id']}/merge/", {"into": remaining.number}
        reply = self.wires.request("POST", route, "admin", "merge", allowed=[400], json=asked)
        if not (reply.ok or "one patient already" in reply.text):
            raise Refused(f"a merge with {reply.text}")

    def _await_result(self, parcel):
        def has_come():
            accession = parcel.order and parcel.order.accession
            own = (
                r
                for r in self.book.results
                if r.recording_id in parcel.ids or r.accession == accession
            )
            return next(own, None)

        self._unread.append((parcel, self.wires.wait_for(has_come).recording_id))

    def _reading(self, rng):
        """A physician opens an ECG from its result, confirms a reading, and may amend it."""
        try:
            parcel, id = self._unread.pop()
        except IndexError:
            self._upload(rng)
            self._reading(rng)
            return
        route = f"recordings/{id}/readings/"
        for version in range(rng.choice([1, 1, 2])):
            statement = f"Finding {version} of {parcel.label}"
            asked = {"base_version": version, "statements": [statement], "confirm": True}
            asked["measurements"] = []
            reply = self.wires.request(
                "POST", route, "physician", "reading", allowed=[409], json=asked
            )
            if not reply.ok and self._get(route, "physician")["version"] != version + 1:
                raise Refused(f"a reading of {parcel.label} with {reply.text}")
            parcel.readings.append(statement)

    def _backup(self, _):
        """It is run until it ends well, and must then have all that was accepted before."""
        folder = self._rig.folder / "backup"
        ids = [id for parcel in self.book.parcels if not parcel.is_erased for id in parcel.ids]
        while self._rig.command("backup", str(folder))[0]:
            self.wires.pause(1)
        status, output = self._rig.command("backup", str(folder), "--check")
        names = " ".join(path.name for path in folder.rglob("*"))
        if (missing := [id for id in ids if uuid.UUID(id).hex not in names]) or status:
            self.book.complaints.append(f"lost: the backup lacks {missing}. {output}")
        self.book.n_backups += 1

    def _make_rounds(self):
        """An admin retries a recording whose worker was killed in every one of its attempts."""
        with suppress(Closed):
            while True:
                self.wires.pause(_ROUNDS_EVERY_S)
                with suppress(Refused):  # A rebuild changes the tokens.
                    for each in self._get("recordings/?status=failed", "admin")["results"]:
                        is_poison = any(file["name"].startswith(POISONS) for file in each["files"])
                        if "The worker stopped" in each["error"] and not is_poison:
                            self.book.n_retried += 1
                            self.wires.request("POST", f"recordings/{each['id']}/retry/", "admin")

    def _get(self, route, role):
        return self.wires.request("GET", route, role).json()
