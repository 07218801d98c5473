"""Named moments in the archive's work, and traps that hold a process at one for a fault.

The product has no hooks: `install` wraps its functions in the processes that the harness starts.
"""

import functools
import os
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name

from tests.deployment import eventually
from tests.faults.rig import PATIENCE_S

_UPLOADS, _JOBS = "ecgarchive.archive.ingest.uploads", "ecgarchive.archive.jobs.job_queue"
_COMPRESSION, _STORE = "ecgarchive.archive.ingest.compression", "the store's class"
_VIEW = "ecgarchive.api.views.recordings:Recordings"

_ARCHIVE, _HL7 = "ecgarchive.archive", "ecgarchive.listeners.hl7.receiving"
_RECEIVING, _COMMITMENTS = f"{_ARCHIVE}.dicom.receiving", f"{_ARCHIVE}.dicom.commitments"
_PART_VIEW = "ecgarchive.api.views.uploads:OneUpload"
_LEDGER = "ecgarchive.archive.ledger.writing"

# When, and in which function. For the store, also how the key begins.
PARTS = {
    "part: kept": ("after", _STORE, "put", "parts/"),
    "part: noted": ("after", "ecgarchive.archive.ingest.resumable", "_add_part"),
    "part: files joined": ("before", _UPLOADS, "examine"),
    "part: recording committed": ("after", _UPLOADS, "_register"),
}
WEB = {
    "web: body unread": ("before", _VIEW, "post"),
    "web: body read": ("before", _UPLOADS, "examine"),
    "web: files checked": ("before", _UPLOADS, "_keep"),
    "web: one file kept": ("after", _STORE, "put", "uploads/"),
    "web: all files kept": ("after", _UPLOADS, "_keep"),
    "web: rows uncommitted": ("after", _JOBS, "enqueue"),
    "web: entry unwritten": ("before", _LEDGER, "write_changed"),
    "web: entry written": ("after", _STORE, "put", "ledger/recordings/"),
    "web: rows committed": ("after", _UPLOADS, "_register"),
    "web: reply unsent": ("after", _VIEW, "post"),
}
WORKER = {
    "worker: message taken": ("before", _JOBS, "claim"),
    "worker: job claimed": ("before", _COMPRESSION, "_write_and_verify"),
    "worker: upload fetched": ("before", _COMPRESSION, "make_plan"),
    "worker: models written": ("before", "ecgarchive.archive.ingest.analysing", "make_attachments"),
    "worker: blob packed": ("after", _COMPRESSION, "pack"),
    "worker: blob written": ("before", _COMPRESSION, "_verify"),
    "worker: copy unwritten": ("before", _COMPRESSION, "_key_of_copy"),
    "worker: blob proved": ("before", _COMPRESSION, "_commit"),
    "worker: rows uncommitted": ("after", _JOBS, "finish"),
    "worker: entry written": ("after", _STORE, "put", "ledger/recordings/"),
    "worker: rows committed": ("after", _COMPRESSION, "_commit"),
    "worker: one file dropped": ("after", _STORE, "delete", "uploads/"),
}
_ANY_WAY_IN = {
    "files kept": ("after", _UPLOADS, "_keep"),
    "rows uncommitted": ("after", _JOBS, "enqueue"),
    "entry unwritten": ("before", _LEDGER, "write_changed"),
}
DICOM = {f"dicom: {stage}": place for stage, place in _ANY_WAY_IN.items()} | {
    "dicom: answer unsent": ("after", _RECEIVING, "accept"),
    "commitment: request noted": ("after", _COMMITMENTS, "request"),
}
FOLDER = {f"folder: {stage}": place for stage, place in _ANY_WAY_IN.items()} | {
    "folder: files unmoved": ("before", "ecgarchive.listeners.folder.moving:Mover", "move"),
}
HL7 = {
    "hl7: order uncommitted": ("after", f"{_ARCHIVE}.patients.ordering", "apply"),
    "hl7: bed uncommitted": ("after", f"{_ARCHIVE}.patients.beds", "note"),
    "hl7: entry unwritten": ("before", _LEDGER, "write_changed"),
    "hl7: answer unsent": ("after", _HL7, "_apply"),
    "monitor: piece uncommitted": ("after", f"{_ARCHIVE}.monitors.feeding", "feed"),
    "monitor: stream opened": ("after", f"{_ARCHIVE}.streams.opening", "_add_day"),
    "merge: rows uncommitted": ("after", f"{_ARCHIVE}.patients.registration", "merge"),
}
PEOPLE = {
    "stream: piece kept": ("after", f"{_ARCHIVE}.streams.pieces", "append"),
    "reading: reply unsent": ("after", f"{_ARCHIVE}.reading.over_reads", "save"),
    "admin: merge uncommitted": ("after", f"{_ARCHIVE}.patients.merging", "merge_charts"),
    "admin: reply unsent": ("after", f"{_ARCHIVE}.patients.merging", "merge"),
}
PERIODIC = {
    "result: prepared": ("after", f"{_ARCHIVE}.retrieval.results", "prepare"),
    "result: acknowledged": ("before", f"{_ARCHIVE}.exchange.outbox", "mark_sent"),
    "report: unsent": ("before", _COMMITMENTS, "audit"),
    "fold: part written": ("after", f"{_ARCHIVE}.streams.folding", "_write_and_verify"),
    "fold: all parts kept": ("before", f"{_ARCHIVE}.streams.upkeep", "_seal"),
}
MIRROR = {
    "mirror: object copied": ("after", f"{_ARCHIVE}.integrity.copies", "_copy_to_mirror"),
    "mirror: entry copied": ("after", _LEDGER, "_mirror"),
    "mirror: one file dropped": ("after", _STORE, "delete", "uploads/"),
}
AGEING = {"ageing: rows uncommitted": ("after", "ecgarchive.archive.retention.ageing", "finish")}
LOSSY_ONLY = ("worker: models written", "worker: copy unwritten")
LABEL_HEADER = "X-Upload-Label"
POISONS = KILLS_PROCESS, KILLS_MACHINE = "killsprocess", "killsmachine"  # how labels begin
ANY = "any"  # the label of a trap for whatever comes by

# A stage with one of these names is passed only by a thread that is doing that work.
_ROLES = {"part": "web", "ageing": "worker", "monitor": "hl7", "merge": "hl7"}
_ROLES |= {role: role for role in ("web", "worker", "dicom", "folder", "hl7")}

_at_work = threading.local()


@dataclass(frozen=True)
class Trap:
    """A file that one process takes, by renaming it, and then waits on until it is removed."""

    folder: Path
    stage: str
    label: str

    @property
    def _path(self):
        return self.folder / f"{self.label} {self.stage}"

    def lay(self):
        self._path.touch()

    def caught(self):
        """The id of the process, once there is one."""
        return eventually(self.holder, PATIENCE_S)

    def holder(self):
        return next((int(taken.suffix[1:]) for taken in self._taken()), None)

    def release(self):
        self._path.unlink(missing_ok=True)
        for taken in self._taken():
            taken.unlink()

    def _taken(self):
        return list(self.folder.glob(f"{self._path.name}.*"))

    def pass_through(self):
        taken = Path(f"{self._path}.{os.getpid()}")
        try:
            self._path.rename(taken)
        except FileNotFoundError:
            return
        while taken.exists():
            time.sleep(0.02)


def install(folder):
    from ecgarchive.archive.models import UploadedFile
    from ecgarchive.archive.storage.blob_store import blob_store

    agents_group = os.getpgrp()

    def reach(stage, prefix, *args):
        role = _ROLES.get(stage.partition(":")[0])
        is_own = os.getpgrp() != agents_group and role in (None, getattr(_at_work, "role", None))
        if is_own and (not prefix or args[1].startswith(prefix[0])):
            for label in filter(None, (getattr(_at_work, "label", None), ANY)):
                Trap(folder, stage, label).pass_through()

    def note_request(_, request):
        _at_work.label, _at_work.role = request.headers.get(LABEL_HEADER), "web"

    def note_role(role, *_):
        _at_work.label, _at_work.role = None, role

    def note_job(job_id):
        file = UploadedFile.objects.filter(recording__jobs=job_id).first()
        _at_work.label, _at_work.role = file and Path(file.name).stem, "worker"

    def die_of_poison(*_):
        if _at_work.label and _at_work.label.startswith(POISONS):
            with (folder / _at_work.label).open("a") as deaths:
                deaths.write("x")
            os.kill(0 if _at_work.label.startswith(KILLS_MACHINE) else os.getpid(), signal.SIGKILL)

    every = PARTS | WEB | WORKER | DICOM | FOLDER | HL7 | PEOPLE | PERIODIC | MIRROR | AGEING
    for stage, (when, owner, name, *prefix) in every.items():
        owner = type(blob_store()) if owner == _STORE else resolve_name(owner)
        _wrap(owner, name, **{when: functools.partial(reach, stage, prefix)})
    _wrap(resolve_name(_VIEW), "post", before=note_request)
    _wrap(resolve_name(_PART_VIEW), "patch", before=note_request)
    for role, owner, name in (
        ("dicom", _RECEIVING, "accept"),
        ("folder", "ecgarchive.listeners.folder.taking", "take"),
        ("hl7", _HL7, "_apply"),
    ):
        _wrap(resolve_name(owner), name, before=functools.partial(note_role, role))
    _wrap(resolve_name(_COMPRESSION), "run", before=note_job)
    _wrap(resolve_name(_COMPRESSION), "pack", before=die_of_poison)


def _wrap(owner, name, before=lambda *_: None, after=lambda *_: None):
    inner = getattr(owner, name)

    @functools.wraps(inner)
    def wrapped(*args, **options):
        before(*args)
        result = inner(*args, **options)
        after(*args)
        return result

    setattr(owner, name, wrapped)
