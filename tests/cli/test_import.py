import csv
import os
import re
import shutil
import sys
from contextlib import nullcontext
from dataclasses import replace

import pytest

import ecgarchive
from ecgarchive.archive.dicom import commitments
from ecgarchive.archive.holter import decisions
from ecgarchive.archive.ingest import compression, import_runs, uploads
from ecgarchive.archive.models import AuditEvent, Outgoing, Patient, Recording
from ecgarchive.cli.main import main
from ecgarchive.synthetic import synthetic_ecg
from tests.archive.helpers import set_policy
from tests.archive.patients import people
from tests.archive.reading import desk
from tests.listeners.hl7 import record_system


@pytest.fixture
def backlog(tmp_path):
    """Five recordings in nested folders: two name their patient, and one is in segments."""
    root = tmp_path / "backlog"
    for name, seed, number in [
        ("P1/2020/r.hea", 1, ""),
        ("P1/2020/r.ecgz", 2, "STATED"),
        ("P2/a.hea", 3, ""),
        ("P2/b.hea", 4, ""),
        ("P2/c.hea", 5, ""),
        ("top.ecgz", 6, "TOP"),
    ]:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        ecg = synthetic_ecg(duration_s=4, sampling_rate=250, n_leads=1, seed=seed)
        ecgarchive.write(replace(ecg, metadata={"patient": {"number": number}}), root / name)
    (root / "P2/whole.hea").write_text("whole/2 1 250 2000\na 1000\nb 1000\n")
    return root


@pytest.fixture
def run(hospital, backlog, monkeypatch, capsys):
    """Imports the backlog, and gives the exit status and what was printed."""
    monkeypatch.setattr("ecgarchive.service.startup.start", lambda: None)
    monkeypatch.setattr("ecgarchive.worker.tasks.notify", hospital.notify)

    def run(options="--site north --patient-from top-folder"):
        monkeypatch.setattr(sys, "argv", ["ecgarchive", "import", str(backlog), *options.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


def state_of(folder):
    return {p: (p.read_bytes(), p.stat().st_ctime_ns) for p in folder.rglob("*") if p.is_file()}


def archived():
    stored = Recording.objects.filter(status="stored")
    return sorted((r.patient.number, " ".join(f.name for f in r.files.all())) for r in stored)


EVERYTHING = [
    ("P1", "r.atr r.dat r.hea"),
    ("P2", "a.atr a.dat a.hea b.atr b.dat b.hea whole.hea"),
    ("P2", "c.atr c.dat c.hea"),
    ("STATED", "r.ecgz"),
    ("TOP", "top.ecgz"),
]


def test_records_are_grouped_stored_and_audited_and_the_folder_is_untouched(run, backlog):
    before = state_of(backlog)
    status, said = run()
    assert (status, archived(), state_of(backlog)) == (0, EVERYTHING, before)
    assert "5 stored" in said
    assert "% of the files" in said
    assert AuditEvent.objects.filter(action="upload", user=None).count() == 5


def test_every_refusal_is_listed_with_its_reason(run, backlog):
    (backlog / "P2/c.dat").unlink()
    (backlog / "letter\x1b.pdf").write_bytes(b"%PDF-1.4\0\1")
    (backlog / "loop").symlink_to(backlog)
    os.mkfifo(backlog / "pipe")
    status, said = run("--site north")
    reasons = dict(line[2:].split(": ", 1) for line in said.splitlines() if line.startswith("  "))
    assert (status, archived()) == (1, EVERYTHING[3:])
    assert set(reasons) == {
        "P1/2020/r.hea",
        "P2/c.hea",
        "P2/whole.hea",
        "letter .pdf",
        "loop",
        "pipe",
    }
    assert "--patient-from" in reasons["P2/whole.hea"]
    assert "c.dat" in reasons["P2/c.hea"]
    assert "2 stored, 0 queued, 2 imported earlier" in run("--site north --patient X")[1]


def test_an_interrupted_import_resumes_and_reads_only_what_is_new(
    run, backlog, monkeypatch, settings
):
    settings.JOB_LEASE_S = 0.2
    prove, examine, read = compression._verify, uploads._examine, []

    def interrupt_the_third(*args):
        if Recording.objects.count() == 3:
            raise KeyboardInterrupt
        prove(*args)

    monkeypatch.setattr("ecgarchive.archive.jobs.job_queue.heartbeat", lambda _: nullcontext())
    monkeypatch.setattr(compression, "_verify", interrupt_the_third)
    monkeypatch.setattr(uploads, "_examine", lambda *args: read.append(1) or examine(*args))
    assert run()[0] != 0
    assert len(archived()) == 2
    monkeypatch.setattr(compression, "_verify", prove)
    assert run()[0] == 0
    # The file that contradicts its folder is read on each walk, and again when it is settled.
    assert (archived(), len(read)) == (EVERYTHING, 4 + 3)
    (backlog / "P2/c.qrs").write_bytes((backlog / "P2/c.atr").read_bytes())
    assert "1 stored, 0 queued, 4 imported earlier" in run()[1]
    assert len(read) == 8


def test_an_import_is_held_to_the_sites_blocks(run, hospital):
    hospital.patch("sites/north/policy/", loosest_target="prdn=5")
    status, said = run("--site north --patient X --codec spiht --target prdn=5 --block-samples 0")
    assert (status, said.count("at most 512 samples"), archived()) == (1, 5, [])


def test_the_work_can_be_left_to_the_workers(run, hospital):
    assert "5 queued" in run("--site south --patient X --no-wait --codec spiht --target prdn=5")[1]
    hospital.work()
    kept = Recording.objects.values_list("status", "site__name", "codec", "target")
    assert set(kept) == {("stored", "south", "spiht", "prdn=5")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--site"),
        ("--site nroth", "no site"),
        ("--site north --codec zip", "zip"),
        ("--site north --patient X --patient-from name", "not both"),
    ],
)
def test_bad_options_are_refused_once_before_any_file(run, options, message):
    status, said = run(options)
    assert (status, len(said.splitlines()), Recording.objects.count()) == (1, 1, 0)
    assert message in said


def lay_out(backlog, files):
    """Replace the backlog by files that say these things of their patients."""
    shutil.rmtree(backlog)
    for name, stated in files.items():
        (backlog / name).parent.mkdir(parents=True, exist_ok=True)
        ecgarchive.write(people.ecg(stated), backlog / name)


def places():
    live = Recording.objects.filter(deleted_at=None)
    return {r.files.first().name: r.patient.number if r.patient else "held" for r in live}


BY_FOLDER = "--site north --patient-from folder"


def test_a_recorders_filler_text_is_no_record_number(run, backlog):
    lay_out(backlog, {"P-1/a.edf": {}, "P-2/b.edf": {}})
    for path in backlog.rglob("*.edf"):
        data = path.read_bytes()
        path.write_bytes(data[:8] + b"Recorder:_<NONE>,_Model:_ X X NN".ljust(80) + data[88:])
    assert run(BY_FOLDER)[0] == 0
    assert places() == {"a.edf": "P-1", "b.edf": "P-2"}
    assert {chart.name for chart in Patient.objects.all()} == {""}


def test_files_that_would_bring_two_folders_into_one_chart_are_held(run, backlog):
    stated = {"P1/a.ecgz": "CART", "P2/b.ecgz": "CART", "P1/c.ecgz": "P2", "P2/d.ecgz": ""}
    stated |= {"P3/e.ecgz": "OWN", "2019/P4/f.ecgz": "", "2020/P4/g.ecgz": ""}
    stated |= {"x/ecg/h.ecgz": "", "y/ecg/i.ecgz": ""}
    lay_out(backlog, {name: {"number": number} for name, number in stated.items()})
    _, said = run(BY_FOLDER)
    filed = {"d.ecgz": "P2", "e.ecgz": "OWN", "f.ecgz": "P4", "g.ecgz": "P4"}
    assert places() == {f"{name}.ecgz": "held" for name in "abchi"} | filed
    assert "P3/e.ecgz: The file states another record number" in said


def test_one_file_name_in_many_folders_is_not_one_patient(run, backlog):
    files = {"Ann/rec_1.ecgz": {}, "Bob/rec_1.ecgz": {}}
    lay_out(backlog, files | {"Ann/x.ecgz": {"number": "7"}, "Bob/y.ecgz": {"number": "7"}})
    assert (
        "2 stored, 0 queued, 0 imported earlier, 2 held"
        in run("--site north --patient-from name")[1]
    )


def test_the_folder_can_win_but_not_over_a_strangers_details(run, backlog):
    cart = {"number": "CART"}
    files = {"P1/a.ecgz": cart | people.MAN, "P1/b.ecgz": cart | people.GIRL, "P2/c.ecgz": cart}
    lay_out(backlog, files)
    run(f"{BY_FOLDER} --folder-wins")
    assert places() == {"a.ecgz": "P1", "b.ecgz": "held", "c.ecgz": "P2"}


def test_a_rerun_with_corrected_options_says_so_and_can_refile(run, backlog):
    lay_out(backlog, {"P1/a.ecgz": {}, "P2/b.ecgz": {}, "P3/c.ecgz": {"number": "X"}})
    run("--site north --patient X")
    status, said = run(f"{BY_FOLDER} --folder-wins")
    assert (status, set(places().values())) == (1, {"X"})
    assert "0 imported earlier, 0 held, 0 refused, 3 in another chart" in said
    assert "3 would be refiled" in run(f"{BY_FOLDER} --folder-wins --refile --dry-run")[1]
    assert "3 refiled" in run(f"{BY_FOLDER} --folder-wins --refile")[1]
    assert places() == {"a.ecgz": "P1", "b.ecgz": "P2", "c.ecgz": "P3"}
    assert "3 imported earlier" in run(f"{BY_FOLDER} --folder-wins")[1]


def test_a_dry_run_changes_nothing_and_reports_what_the_import_then_does(
    run, backlog, hospital, tmp_path
):
    files = {"P1/a.ecgz": people.MAN, "P1/b.ecgz": people.GIRL, "=P2/cut.edf": {}}
    lay_out(backlog, files | {"P1/c.ecgz": people.MAN | {"sex": "F"}})
    cut = backlog / "=P2/cut.edf"
    cut.write_bytes(cut.read_bytes()[:-100])
    (backlog / "notes.bin").write_bytes(b"\0\1")

    def report(options):
        status, said = run(f"{BY_FOLDER} --report {tmp_path / 'report.csv'} {options}")
        assert (status, "Warnings:" in said) == (1, True)
        lines = csv.DictReader((tmp_path / "report.csv").read_text("utf-8-sig").splitlines())
        return {line["file"]: (line["chart"], line["outcome"], line["warnings"]) for line in lines}

    rehearsed = report("--dry-run")
    assert (hospital.objects(), Patient.objects.count(), AuditEvent.objects.count()) == ([], 0, 0)
    real = report("")
    assert {n: (c, o.removeprefix("would be "), w) for n, (c, o, w) in rehearsed.items()} == real
    assert {name: (line[:2], bool(line[2])) for name, line in real.items()} == {
        "P1/a.ecgz": (("P1", "stored"), False),
        "P1/b.ecgz": (("", "held"), False),
        "P1/c.ecgz": (("P1", "stored"), True),
        "'=P2/cut.edf": (("'=P2", "stored"), True),
        "notes.bin": (("", "refused"), False),
    }


def test_an_import_is_undone_but_for_what_others_rely_on(
    run, backlog, hospital, monkeypatch, capsys
):
    lay_out(backlog, {"P1/a.ecgz": people.MAN, "P2/b.ecgz": {}, "P3/c.ecgz": {}})
    own = hospital.stored(patient="P1")
    number = re.search(r"undo-import (\d+)", run(BY_FOLDER)[1])[1]
    hospital.upload({"b.ecgz": (backlog / "P2/b.ecgz").read_bytes()}, patient="P2")
    hospital.post(f"recordings/{Recording.objects.get(sent_for='P3').pk}/legal-hold/", "admin")
    monkeypatch.setattr(sys, "argv", ["ecgarchive", "undo-import", number])
    with pytest.raises(SystemExit, match="1"):
        main()
    assert "legal hold" in capsys.readouterr().out
    assert (hospital.status(own), places().keys() & {"a.ecgz", "b.ecgz", "c.ecgz"}) == (
        "stored",
        {"b.ecgz", "c.ecgz"},
    )
    assert "1 stored, 0 queued, 2 imported earlier" in run(BY_FOLDER)[1]


@pytest.mark.parametrize(
    ("one", "other", "is_shared"),
    [
        ("Ann/visit1", "Bob/visit1", False),
        ("P1/ST000001", "P2/ST000001", False),
        ("P1/21.03.2019", "P2/21.03.2019", False),
        ("2001/visit1", "2002/visit1", False),
        ("11/A1", "12/A1", False),
        ("2019/03/21/P17", "2020-11/P17", True),
        ("ward/P17", "ward/2020/P17", True),
    ],
)
def test_folders_of_one_name_share_a_chart_only_if_dates_alone_part_them(
    run, backlog, one, other, is_shared
):
    lay_out(backlog, {f"{one}/a.ecgz": {}, f"{other}/b.ecgz": {}})
    run(BY_FOLDER)
    assert set(places().values()) == {"P17" if is_shared else "held"}


def test_a_rerun_warns_of_two_folders_that_are_in_one_chart_already(run, backlog):
    lay_out(backlog, {"Ann/rec_1.ecgz": {}, "Bob/rec_1.ecgz": {}})
    run("--site north --patient rec_1")
    assert run("--site north --patient-from name")[1].count("two folders into this chart") == 2


def test_a_refiled_recording_says_which_number_won_and_outlives_the_first_import(run, backlog):
    lay_out(backlog, {"P1/a.ecgz": {"number": "77"}})
    assert "the file's is used" in run(BY_FOLDER)[1]
    first = Recording.objects.get().import_run_id
    for options in ("--dry-run", ""):
        said = run(f"{BY_FOLDER} --folder-wins --refile {options}")[1]
        assert ("the folder's is used" in said, "the file's is used" in said) == (True, False)
    list(import_runs.undo(first))
    assert places() == {"a.ecgz": "P1"}


def undo_with_approval(run, backlog, hospital):
    """Import one man's file and undo that. Return the route of the waiting request."""
    lay_out(backlog, {"P1/a.ecgz": people.MAN})
    run(BY_FOLDER)
    set_policy(hospital, require_approval=True)
    (undone,) = import_runs.undo(Recording.objects.get().import_run_id)
    assert "approval" in undone.reason
    (request,) = people.results(hospital, "approvals/")
    return f"approvals/{request['id']}/"


def test_an_approved_undo_clears_the_chart_and_undeleting_fills_it_again(run, backlog, hospital):
    request = undo_with_approval(run, backlog, hospital)
    assert Patient.objects.get().name == people.MAN["name"]
    assert hospital.post(request + "approve/", "admin").status_code == 204
    assert (places(), Patient.objects.get().name) == ({}, "")
    hospital.post(f"recordings/{Recording.objects.get().pk}/undelete/", "admin")
    assert people.chart(hospital, "P1").items() >= people.MAN.items()


def test_a_waiting_undo_cannot_take_what_was_sent_again_meanwhile(run, backlog, hospital):
    request = undo_with_approval(run, backlog, hospital)
    hospital.upload({"a.ecgz": (backlog / "P1/a.ecgz").read_bytes()}, patient="P1")
    assert hospital.post(request + "approve/", "admin").status_code == 409
    assert places() == {"a.ecgz": "P1"}


def test_an_undo_leaves_what_a_physician_has_worked_on(run, backlog, hospital):
    lay_out(backlog, {"P1/a.ecgz": {}, "P2/b.ecgz": {}, "P3/c.ecgz": {}})
    run(BY_FOLDER)
    read, reviewed, other = Recording.objects.order_by("sent_for")
    desk.write(hospital, f"recordings/{read.pk}/", confirm=False)
    decisions.keep_strip(hospital.logins["physician"].user, reviewed.pk, 0, 1)
    left = {each.recording_id: each.reason for each in import_runs.undo(other.import_run_id)}
    assert "physician" in left[read.pk]
    assert places() == {"a.ecgz": "P1", "b.ecgz": "P2"}


def test_a_waiting_undo_cannot_take_what_was_read_meanwhile(run, backlog, hospital):
    request = undo_with_approval(run, backlog, hospital)
    desk.write(hospital, f"recordings/{Recording.objects.get().pk}/")
    assert hospital.post(request + "approve/", "admin").status_code == 409
    assert places() == {"a.ecgz": "P1"}


def test_a_held_file_that_a_later_import_files_gives_no_result(run, backlog):
    record_system.register(address="127.0.0.1:1")
    lay_out(backlog, {"P1/a.ecgz": people.MAN, "P2/b.ecgz": people.WOMAN})
    assert "1 held" in run("--site north --patient P1")[1]
    assert "1 refiled" in run(f"{BY_FOLDER} --refile")[1]
    assert not Outgoing.objects.exists()


def test_an_undo_leaves_what_a_peer_was_told_to_be_safe(run, backlog):
    lay_out(backlog, {"P1/a.ecgz": {}})
    run(BY_FOLDER)
    recording = Recording.objects.get()
    commitments.audit(commitments.Report("1.2.3", {("1.2", "1.3"): [recording]}, {}))
    (undone,) = import_runs.undo(recording.import_run_id)
    assert ("DICOM peer" in undone.reason, places()) == (True, {"a.ecgz": "P1"})
