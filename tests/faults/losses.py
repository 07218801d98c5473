"""Faults that destroy something, which only a mirror or `ecgarchive rebuild` can make up for.

Each waits until both copies are whole, so that there is one fault at a time.
"""

import re
import uuid

from tests.deployment import eventually
from tests.faults import audit, stages
from tests.faults.drills import Drills
from tests.faults.rig import PATIENCE_S

_NEVER_ACCEPTED = re.compile(r"No entry says whose uploads/(\w{32})-")
_LOGGED = re.compile(r"\S+ \S+ (INFO |WARNING |ERROR .*: It is missing\.$)")
CHANGES = ("upload", "move", "legal hold", "erasure")


class LossInjector(Drills):
    def damage_upload(self, harm, store):
        self._await_copies()
        with self._held_at("worker: job claimed") as (parcel, _):
            self._await_status(parcel, lambda found: found["copies"]["intact"] == 2)
            key = f"uploads/{uuid.UUID(min(parcel.ids)).hex}-{self._rng.randrange(2)}"
            assert self._rig.ask("harm_object", store, key, harm, self._rng.random())
        self._await_job(parcel, "done")

    def unmount(self, store, stage):
        """The volume stays away until the upload has gone as far as it can without it."""
        self._await_copies()
        volume = self._rig.volumes[store]
        with self._held_at(stage) as (parcel, _):
            offset = self._rig.log_end()
            self._rig.ask("unmount", volume)
        refusal = "Service Unavailable: /api"
        eventually(lambda: parcel.ids or self._is_logged(refusal, offset), PATIENCE_S)
        if store == "mirror":
            self._await_job(parcel, "done")
            self._await_log("Uploads are kept until", offset)
            assert self._get(parcel)["copies"]["intact"] == 1
        else:
            self._await_log("StoreUnavailableError", offset)
            if stage in stages.WORKER:
                ended = f"{min(parcel.ids)} (must wait|is stored)"
                self._await_log(ended, offset)
        self._rig.ask("mount", volume)

    def lose_mirror(self):
        self._await_copies()
        self._accepted()
        self._rig.ask("empty_store", "mirror")

    def drop_database(self, *changes):
        """As soon as the last change is answered."""
        self._await_copies()
        for change in changes:
            self._change(change, self._stored() if change != "upload" else None)
        with self._rig.switched_off():
            self._rig.ask("drop_database")
            self._rebuild(self._book.parcels)
            self._rig.tokens = self._rig.ask("add_users")

    def lose_database_and_store(self):
        """As soon as a sender is told that it may delete its files. Only the mirror is left."""
        self._await_copies()
        self._await_status(
            self._accepted(),
            lambda found: (found["status"], found["copies"]["intact"]) == ("stored", 2),
        )
        with self._rig.switched_off():
            self._rig.ask("drop_database")
            self._rig.ask("empty_store", "main")
            self._rebuild(self._book.parcels)
            self._rig.tokens = self._rig.ask("add_users")

    def set_database_back(self):
        """To a copy that has missed one change of each kind, and the end of a job."""
        parcels = {change: self._accepted("lossless") for change in CHANGES if change != "upload"}
        self._await_copies()
        copy = self._rig.folder / "older-database"
        with self._held_at("worker: blob proved") as (parcel, _):
            eventually(lambda: parcel.ids, PATIENCE_S)
            self._rig.ask("copy_database", copy)
        n_known = len(self._book.parcels)
        self._await_copies()
        for change in reversed(CHANGES):
            self._change(change, parcels.get(change))
        with self._rig.switched_off():
            self._rig.ask("put_database_back", copy)
            self._rebuild(self._book.parcels[n_known:])

    def _change(self, change, parcel):
        if change == "upload":
            self._accepted()
        elif change == "move":
            parcel.number = self._book.new_person().number
            self._post(parcel, "move/", patient=parcel.number)
        elif change == "legal hold":
            parcel.is_on_hold = True
            self._post(parcel, "legal-hold/")
        else:
            parcel.is_erased = True
            self._post(parcel, "delete/")
            self._rig.ask("erase", *parcel.ids)

    def _rebuild(self, forgotten):
        """It may complain only of the files of uploads that were cut off before their answer."""
        for parcel in forgotten:
            parcel.is_in_audit_log = False
        for parcel in self._book.parcels:
            parcel.n_rebuilds += 1
        status, output = self._rig.command("rebuild")
        said, summary, _ = output.partition("Rebuilt ")
        assert summary, output
        complaints = [line for line in said.splitlines() if not _LOGGED.match(line)]
        assert status == bool(complaints), output
        accepted = {uuid.UUID(id).hex for parcel in self._book.parcels for id in parcel.ids}
        for line in complaints:
            named = _NEVER_ACCEPTED.match(line)
            assert named, output
            assert named[1] not in accepted, output

    def _accepted(self, codec=None):
        parcel = self._hospital.send(self._sender.parcel(codec=codec))
        eventually(lambda: parcel.ids, PATIENCE_S)
        return parcel

    def _stored(self):
        parcel = self._accepted("lossless")
        self._await_job(parcel, "done")
        return parcel

    def _await_copies(self):
        self._settle()
        eventually(lambda: not self._rig.ask("sql", audit.UNFINISHED), PATIENCE_S)
        eventually(lambda: not audit.of_copies(self._rig), PATIENCE_S)

    def _await_status(self, parcel, is_met):
        eventually(lambda: parcel.ids and is_met(self._get(parcel)), PATIENCE_S)

    def _get(self, parcel):
        return self._wires.request("GET", parcel.route, "admin").json()

    def _post(self, parcel, action, **fields):
        self._wires.request("POST", parcel.route + action, "admin", json=fields)
