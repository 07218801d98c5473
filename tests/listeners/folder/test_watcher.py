"""The watched folder takes whole files, moves them only once stored, and loses none."""

import errno
import random
from pathlib import Path

import pytest

from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.ingest import compression
from ecgarchive.archive.models import AuditEvent, Recording
from ecgarchive.archive.storage.blob_store import FolderStore, StoreUnavailableError
from ecgarchive.errors import CodecError
from ecgarchive.listeners.folder import taking, watcher
from ecgarchive.service.home import SetupError
from tests.archive.helpers import originals
from tests.archive.patients.people import MAN, WOMAN, file, results
from tests.archive.reading import desk

SETTLE_S, PATIENT_S = 5, 30


class Crash(BaseException):
    """Stands for the end of the process: no handler of the watcher sees it."""


class Share:
    """A watched folder, with a clock that moves only when told to."""

    def __init__(self, hospital):
        self.hospital, self.root, self.now_s = hospital, hospital.folder / "share", 0
        self.root.mkdir()
        self.restart("folder")

    def restart(self, patient_from="folder"):
        watch = watcher.prepare(self.root, "north", patient_from)
        self.watcher = watcher.Watcher(watch, self.hospital.notify, lambda: self.now_s)

    def put(self, name, content):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_bytes(content)
        return content

    def put_set(self, folder="P1"):
        for name, content in self.hospital.files.items():
            self.put(f"{folder}/{name}", content)

    def wait(self, seconds=SETTLE_S):
        self.watcher.look()
        self.now_s += seconds
        self.watcher.look()

    def finish(self, seconds=SETTLE_S):
        self.wait(seconds)
        self.hospital.work()
        self.watcher.look()

    def files(self, outcome=""):
        """Those that wait, or those with an outcome, by their paths as they were sent."""
        found = [p.relative_to(self.root) for p in self.root.rglob("*") if p.is_file()]
        if not outcome:
            return sorted(str(p) for p in found if p.parts[0] not in list(watcher.Outcome))
        return sorted("/".join(p.parts[3:]) for p in found if p.parts[0] == outcome and p.parts[3:])

    def reasons(self, outcome):
        return [path.read_text() for path in self.root.glob(f"{outcome}/*/*.txt")]


@pytest.fixture
def share(hospital):
    return Share(hospital)


def ecg(number="7", **details):
    return file({"number": number, **details})["a.ecgz"]


def only_route():
    return f"recordings/{Recording.objects.get().pk}/"


def test_a_file_is_taken_when_it_has_settled_and_moved_when_it_is_stored(share, hospital):
    content = ecg()
    for end in (10, 100, len(content)):
        share.put("a.ecgz", content[:end])
        share.wait(SETTLE_S - 1)
    assert not Recording.objects.exists()
    share.wait(1)
    share.wait(PATIENT_S)
    assert (hospital.status(only_route()), share.files()) == ("queued", ["a.ecgz"])
    share.finish()
    assert (share.files(), share.files("stored")) == ([], ["a.ecgz"])
    assert hospital.get(only_route() + "original/").getvalue() == content
    assert (Recording.objects.get().site.name, Recording.objects.get().sent_for) == ("north", "7")
    assert AuditEvent.objects.get(action__endswith="upload").issued_by == "folder"


@pytest.mark.parametrize("seed", range(3))
def test_a_wfdb_set_is_one_recording_however_its_signals_arrive(share, hospital, seed):
    chance, files = random.Random(seed), hospital.files
    half = files["ecg.dat"][: len(files["ecg.dat"]) // 2]
    steps = [(name, content) for name, content in files.items() if name != "ecg.dat"]
    steps = [*chance.sample([*steps, ("ecg.dat", half)], len(files)), ("ecg.dat", files["ecg.dat"])]
    for name, content in steps:
        share.put(f"P1/{name}", content)
        share.finish(chance.uniform(0, PATIENT_S - 1))
    share.finish()
    assert originals(hospital, only_route()) == files
    assert share.files("stored") == sorted(f"P1/{name}" for name in files)
    assert Recording.objects.get().patient.number == "P1"


def test_a_set_waits_for_a_file_that_is_still_arriving_under_a_temporary_name(share):
    share.put_set()
    for name in (".hidden", "Thumbs.db", "other.tmp"):
        share.put(name, b"x")
    for n_bytes in (1, 2, 3):
        share.put("P1/ecg.txt.part", bytes(n_bytes))
        share.wait(SETTLE_S - 1)
    assert not Recording.objects.exists()
    share.finish(PATIENT_S)
    assert share.files() == [".hidden", "P1/ecg.txt.part", "Thumbs.db", "other.tmp"]
    assert share.files("refused") == []


def test_a_refused_file_goes_aside_with_its_reason(share, hospital, settings, caplog):
    share.root.chmod(0o770)
    share.put("berg.dat", b"\x00\x01not an ECG")
    share.wait(PATIENT_S - 1)
    assert share.files() == ["berg.dat"]
    share.wait(1)
    assert (share.files(), share.files("refused")) == ([], ["berg.dat"])
    (shown,) = results(hospital, "refusals/")
    assert (share.root / f"{shown['subject']}.txt").read_text() == f"{shown['reason']}\n"
    assert (share.root / f"{shown['subject']}.txt").stat().st_mode & 0o777 == 0o660
    assert (share.root / shown["subject"]).stat().st_mode & 0o777 == 0o770
    assert (shown["site"], "berg" in shown["reason"], "berg" in caplog.text) == (
        "north",
        True,
        False,
    )

    (hospital.folder / "private.ecgz").write_bytes(ecg())
    (share.root / "link.ecgz").symlink_to(hospital.folder / "private.ecgz")
    settings.MAX_UPLOAD_BYTES = len(share.put("large.ecgz", ecg())) - 1
    share.wait()
    assert share.files("refused") == ["berg.dat", "large.ecgz", "link.ecgz"]
    assert not Recording.objects.exists()


def test_a_file_in_doubt_is_held_and_a_folders_name_counts_only_if_asked(share, hospital):
    share.restart(patient_from=None)
    share.put("1.ecgz", ecg(**MAN)), share.put("2.ecgz", ecg(**WOMAN))
    share.put("cart 3/3.ecgz", ecg(""))
    share.finish()
    assert (share.files("stored"), share.files("held")) == (["1.ecgz"], ["2.ecgz", "cart 3/3.ecgz"])
    unnamed = Recording.objects.get(sent_for="")
    assert f"Recording {unnamed.pk} is held. {unnamed.error}\n" in share.reasons("held")
    assert "no record number" in unnamed.error
    hospital.post(f"recordings/{unnamed.pk}/release/", "admin", patient="8")
    hospital.work()
    assert hospital.get(f"recordings/{unnamed.pk}/segment/").status_code == 200


def test_a_name_that_is_used_again_overwrites_nothing(share):
    sent = [share.put("ECG", ecg())]
    share.finish()
    sent.append(share.put("ECG", sent[0]))
    share.finish()
    share.put("ECG", ecg())
    share.wait()  # This one is accepted, and then replaced before it is moved.
    sent.append(share.put("ECG", ecg("a longer number")))
    share.hospital.work()
    share.finish()
    assert sorted(path.read_bytes() for path in share.root.glob("stored/*/*/ECG")) == sorted(sent)
    assert Recording.objects.filter(status="stored").count() == 3


def test_a_file_that_changes_while_it_is_read_is_left_for_later(share, monkeypatch):
    share.put("a.ecgz", ecg())
    pieces = taking._pieces

    def overtaken(path):
        yield from pieces(path)
        share.put("a.ecgz", ecg("a longer number"))

    with monkeypatch.context() as patch:
        patch.setattr(taking, "_pieces", overtaken)
        share.wait()
    share.finish()
    assert Recording.objects.get().sent_for == "a longer number"


def test_a_sender_that_writes_on_after_the_move_gets_its_file_taken_again(share):
    content = ecg()
    with (share.root / "a.ecgz").open("wb", buffering=0) as sender:
        sender.write(content[:100])
        share.wait(PATIENT_S)
        assert share.files("refused") == ["a.ecgz"]
        sender.write(content[100:])
    share.finish()
    assert (share.files("refused"), share.files("stored")) == ([], ["a.ecgz"])


@pytest.mark.parametrize("is_read", [False, True])
def test_a_table_that_was_taken_in_a_pause_gives_way_once_the_rest_comes(share, is_read):
    rows = ["time (s),II (mV)\n", *(f"{n / 250},{n % 50 / 100}\n" for n in range(1000))]
    (share.root / "P1").mkdir()
    with (share.root / "P1/a.csv").open("w", buffering=1) as sender:
        sender.writelines(rows[:500])
        share.finish()
        if is_read:
            desk.write(share.hospital, f"recordings/{Recording.objects.get().pk}/")
        sender.writelines(rows[500:])
    share.finish()
    share.put("P1/a.csv", "".join([*rows[:1], "0.0,1\n", *rows[2:], "4.0,0\n"]).encode())
    share.finish()
    cut, whole, other = Recording.objects.order_by("uploaded_at")
    assert cut.warnings[-1] == taking.CUT_SHORT.format(whole.pk)
    assert whole.warnings == other.warnings == cut.warnings[:-1]
    assert set(Recording.objects.filter(deleted_at=None)) == {whole, other, *[cut] * is_read}


def test_two_records_that_share_a_signal_file_both_get_it(share, hospital):
    share.put_set()
    share.watcher.look()
    share.now_s += 3
    share.put("P1/again.hea", hospital.files["ecg.hea"].replace(b"ecg ", b"again ", 1))
    share.finish(2)
    assert share.files() == ["P1/again.hea", "P1/ecg.dat"]
    share.finish()
    assert (share.files(), Recording.objects.filter(status="stored").count()) == ([], 2)


def test_an_outage_refuses_nothing(share, monkeypatch):
    def down(*_):
        raise StoreUnavailableError(errno.EIO, "down")

    share.put("a.ecgz", ecg())
    with monkeypatch.context() as patch:
        patch.setattr(FolderStore, "put", down)
        with pytest.raises(StoreUnavailableError):
            share.wait(10 * PATIENT_S)
    assert share.files() == ["a.ecgz"]
    share.finish()
    assert share.files("stored") == ["a.ecgz"]


def test_a_recording_that_fails_is_refused_and_tried_again_if_put_back(share, monkeypatch):
    def fail(*_):
        raise CodecError("It does not fit.")

    content = share.put("a.ecgz", ecg())
    with monkeypatch.context() as patch:
        patch.setattr(compression, "_write_and_verify", fail)
        share.finish()
    assert share.reasons("refused")[0].endswith(" failed. It does not fit.\n")
    share.put("a.ecgz", content)
    share.finish()
    assert (share.files("stored"), Recording.objects.get().status) == (["a.ecgz"], "stored")


def test_files_that_cannot_be_moved_are_not_sent_again(share, caplog):
    share.put("a.ecgz", ecg())
    (share.root / "stored").symlink_to(share.hospital.blobs)
    share.finish()
    share.finish()
    assert (share.files(), caplog.text.count("cannot be moved")) == (["a.ecgz"], 1)
    (share.root / "stored").unlink()
    share.wait()
    assert share.files("stored") == ["a.ecgz"]
    assert not AuditEvent.objects.filter(action="repeat_upload").exists()


def test_crashes_before_and_during_the_move_leave_one_recording(share, hospital, monkeypatch):
    share.put_set()
    share.wait()
    share.restart()
    rename = Path.rename

    def move_one(path, target):
        rename(path, target)
        raise Crash

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", move_one)
        with pytest.raises(Crash):
            share.finish()
    assert len(share.files("stored")) == 1
    share.restart()
    share.finish(PATIENT_S)
    assert (share.files(), len(share.files("stored"))) == ([], len(hospital.files))
    assert originals(hospital, only_route()) == hospital.files


def test_a_file_that_keeps_ending_the_process_is_refused(share, monkeypatch):
    def crash(*_):
        raise Crash

    monkeypatch.setattr(taking, "take", crash)
    share.put("a.ecgz", ecg())
    for _ in range(3):
        with pytest.raises(Crash):
            share.wait()
        share.restart()
    share.wait()
    assert share.reasons("refused") == ["The archive stopped 3 times while reading it.\n"]


def test_the_archives_own_folders_and_an_unnamed_site_are_refused(share, hospital, settings):
    for folder in (settings.HOME.folder, hospital.blobs, hospital.folder):
        with pytest.raises(SetupError, match="archive's own files"):
            watcher.prepare(folder, "north", None)
    with pytest.raises(RequestError, match="--watch-site"):
        watcher.prepare(share.root, None, None)
