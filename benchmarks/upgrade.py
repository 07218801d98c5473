"""Upgrade archives that version 0.1.0 made from real files, and compare every answer.

It needs this repository's history, and the PostgreSQL and Redis that the tests use.
"""

import json
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pydicom import Dataset
from pynetdicom import AE, sop_class

from benchmarks import first_release
from benchmarks.common import print_table
from benchmarks.first_release import SITES, USERS, Left, Sent
from benchmarks.recorded_answers import (
    Question,
    answer,
    differences,
    files_in,
    questions,
    record,
    sha256,
)
from benchmarks.served import DATABASES, Served, served

Answers = Mapping[Question, Any]

_IDLE = ("--no-worker", "--no-scheduler")
_TWINS_SITE, _LONG_S = "west", 180

# Each pattern matches "ROUTE FIELD: OLD became NEW". "From version 0.1.0" in docs/operations.md
# explains these changes to operators. Any other is a failure.
_BY_THE_UPGRADE = (
    r"\.statement: |^codecs/ \.summary",  # wording
    r"^fhir/Observation.*\.status: 'final' became 'preliminary'",
    r"^fhir/Observation.*\.(extension|note|coding) has grown",
    r"\.lossless_copy_until: '.*' became '|original/ \.refused: 409 became None",  # aged ones
)
_BY_THE_LEDGER = (r"\.((stored|saved|blob)_bytes|compression_ratio_uploaded_bytes): ",)
_BY_THE_BACKGROUND = (
    r"^long recordings/\S+/summary/ \.(?!duration_s|refused)",  # Their beats are found anew.
    r"^dicom \S+ \.annotations: .* became \[\]|^fhir/.*\.extension: .*QRS onset",  # to median beats
    r"'compressing' became 'queued'|is compressing.*is queued",
    r"\.error: '' became 'The worker stopped",
    r"^queue/ |^recordings/\?status=queued",
)
_BY_A_REBUILD = (r"^integrity/ \.oldest_check_at", r"\.copies\.(intact: 1 became 2|backed_up)")

_MIRROR_LACKS = "SELECT key FROM archive_blob WHERE mirror_checked_at IS NULL"


class Check:
    """One archive's way through the upgrade. Each step counts what it checked."""

    def __init__(self, archive: Served, left: Left, then: Answers) -> None:
        self.archive, self.left, self.then = archive, left, then
        self.counts: Counter[str] = Counter()
        self.failures: list[str] = []
        self.blobs = _blobs(archive.home / "blobs")
        self.mirror = archive.folder / "mirror"

    def expect(self, what: str, holds: object, detail: object = "") -> None:
        self.counts[what] += 1
        if not holds:
            self.failures.append(f"{what}: {detail!s:.400}")

    def compare(self, what: str, then: Answers, now: Answers, *explained: str) -> None:
        for (who, route), given in now.items():
            about = self.then.get(("doctor", route[: len("recordings/") + 37]), {})
            kind = "long " * (about.get("duration_s", 0) > _LONG_S)
            kind += "dicom " * (about.get("format") == "dicom")
            self.counts[what] += 1
            for difference in differences(then[who, route], given):
                line = f"{kind}{route} {difference}"
                if not any(re.search(pattern, line) for pattern in explained):
                    self.failures.append(f"{what}: {who} {line:.500}")

    def open(self) -> None:
        archive, left = self.archive, self.left
        self.mirror.mkdir()
        archive.variables["ECGARCHIVE_MIRROR_DIR"] = str(self.mirror)
        server = archive.serve(*_IDLE, "--dicom-port", "0")
        self.dicom_port = int(server.says(r"Listening for DICOM on \S+ port (\d+)")[1])
        now = record(archive, self.then)
        self.compare("Answers right after the upgrade", self.then, now, *_BY_THE_UPGRADE)
        logins = "Sessions, passwords and revoked tokens"
        for cookies in (left.cookies, first_release.log_in(archive, "doctor", left.password)):
            as_browser = {"cookies": cookies, "headers": {"Authorization": None}}
            self.expect(logins, archive.call("GET", "patients/", "", **as_browser).ok, cookies)
        self.expect(logins, archive.call("GET", "patients/", left.revoked_token).status_code == 401)

    def catch_up(self) -> None:
        """Only the scheduler runs, so the queue stays as it was."""
        archive = self.archive
        for site in SITES:
            peer = {"name": site, "protocol": "dicom", "site": site}
            archive.ask("admin", "peers/", "POST", json=peer)
        archive.start("scheduler")
        archive.settle(but_for="compression")
        archive.await_none(_MIRROR_LACKS)
        explained = (*_BY_THE_UPGRADE, *_BY_THE_LEDGER, *_BY_THE_BACKGROUND)
        now = record(archive, self.then)
        self.compare("Answers after the background work", self.then, now, *explained)
        kept, mirrored = _blobs(archive.home / "blobs"), _blobs(self.mirror)
        for key, (digest, written) in self.blobs.items():
            self.expect("Blobs and models not rewritten", kept.get(key) == (digest, written), key)
            self.expect("Blobs and models in the mirror", mirrored.get(key, [""])[0] == digest, key)

    def finish_work(self) -> None:
        archive, sent, half = self.archive, self.left.sent, self.left.half_sent
        archive.start("worker", "--no-scheduler")
        archive.ask("ward", sent["failed"].route + "retry/", "POST")
        archive.ask("admin", sent["held"].route + "release/", "POST", json={"patient": "ANOTHER"})
        archive.ask("admin", sent["deleted"].route + "undelete/", "POST")
        offset = int(
            archive.ask("ward", half.route, headers=first_release.TUS).headers["Upload-Offset"]
        )
        [content] = half.files.values()
        self.expect("Unfinished work that ends well", offset == len(content) // 2, "resumable")
        first_release.send_part(archive, half.route, content[offset:], offset)
        fields = half.fields | {"uploads": half.route.split("/")[1], "patient": "RESUMED"}
        parts = {name: (None, value) for name, value in fields.items()}
        resumed = archive.ask("ward", "recordings/", "POST", files=parts).json()
        if resumed["status"] == "held":
            archive.ask(
                "admin", f"recordings/{resumed['id']}/release/", "POST", json={"patient": "RESUMED"}
            )
        archive.settle()
        names = ("failed", "held", "deleted", "interrupted", "queued", "queued lossy")
        for each in (*map(sent.get, names), Sent(f"recordings/{resumed['id']}/", half.files, {})):
            status = archive.ask("admin", each.route).json()["status"]
            self.expect("Unfinished work that ends well", status == "stored", each.files.keys())
        for name, each in sent.items():
            given = answer(archive, "doctor", each.route + "original/")
            if "codec" not in each.fields and name != "erased":
                uploaded = _as_original(each.files)
                self.expect("Originals equal to the upload", given == uploaded, (name, given))

    def repeat_uploads(self) -> None:
        before = self.archive.rows("SELECT count(*) FROM archive_recording")
        for name, each in self.left.sent.items():
            if name != "erased":
                response = self.archive.send("ward", each.files, **each.fields)
                is_known = response.status_code == 200 and response.json()["id"] in each.route
                self.expect("Repeated uploads recognised", is_known, (name, response.text))
        said = first_release.import_folder(self.archive)
        after = self.archive.rows("SELECT count(*) FROM archive_recording")
        self.expect("Repeated uploads recognised", after == before, said)

    def compare_with_twins(self) -> None:
        """An earlier recording must now say what the same files say if they are uploaded today."""
        archive, twins = self.archive, {}
        archive.add_by_command("west-admin", "admin", [_TWINS_SITE])
        body = {"name": "west-doctor", "role": "physician"}
        archive.tokens["west-doctor"] = archive.ask(
            "west-admin", "users/", "POST", json=body
        ).json()["token"]
        for name, each in self.left.sent.items():
            status = archive.call("GET", each.route, archive.tokens["doctor"]).json()
            is_exact = status.get("lossless") or status.get("lossless_copy_until")
            is_misread = any("misread" in each for each in status.get("warnings", ()))
            self.expect(
                "Warned of, if and only if misread", is_misread == (name == "misread"), name
            )
            if is_exact and " at " in name and "EVERY-CODEC" not in each.fields.values():
                key = tuple(each.files)
                if key not in twins:
                    number = status["stated_patient"].get("number") or f"TWIN-{len(twins)}"
                    twin = archive.send("west-admin", each.files, patient=number).json()
                    route = f"recordings/{twin['id']}/"
                    if twin["status"] == "held":
                        body = {"patient": f"TWIN-{len(twins)}"}
                        archive.ask("west-admin", route + "release/", "POST", json=body)
                    twins[key] = (route, [])
                twins[key][1].append((name, each.route))
        archive.settle()
        for twin, earlier in twins.values():
            today = _whole_record(archive, "west-doctor", twin)
            for name, route in earlier:
                gained = _whole_record(archive, "doctor", route)
                what = "Whole records equal to those of a new upload"
                self.compare(what, {("", name): today}, {("", name): gained})
                self.counts["… with a reading"] += bool(gained["readings"])
                self.counts["… with median beats"] += bool(gained["median beats"]["channels"])
                self.counts["… with events"] += bool(gained["events"])

    def find_by_dicom(self) -> None:
        model = sop_class.StudyRootQueryRetrieveInformationModelFind
        query = Dataset()
        query.QueryRetrieveLevel, query.PatientID, query.SOPInstanceUID = "IMAGE", "", ""
        for site in SITES:
            peer = AE(site)
            peer.add_requested_context(model)
            association = peer.associate("127.0.0.1", self.dicom_port, ae_title="ECGARCHIVE")
            found = Counter(
                row.PatientID for _, row in association.send_c_find(query, model) if row
            )
            association.release()
            listed = self.archive.ask("doctor", f"recordings/?site={site}&page_size=500").json()
            for each in listed["results"]:
                if not each["is_duplicate"]:
                    self.expect("Recordings found by C-FIND", found[each["patient"]] > 0, each)
                    found[each["patient"]] -= 1

    def rebuild(self) -> None:
        archive = self.archive
        asked = [each for each in self.then if not each[1].startswith(("audit/", "users/"))]
        before = record(archive, asked)
        archive.stop()
        self.verify(archive)
        archive.drop_database()
        archive.add_by_command("ward", *USERS["ward"])  # so that it sees its uploads again
        archive.run("rebuild")
        archive.add_by_command("admin", "admin", SITES)
        archive.serve("--no-worker")
        for name in USERS.keys() - {"ward"}:
            archive.add_user(name, *USERS[name])
        archive.settle()
        now = record(archive, asked)
        self.compare("Answers after a rebuild", before, now, *_BY_A_REBUILD)
        archive.stop()
        self.verify(archive)

    def restore(self, empty: Served) -> None:
        backup = self.archive.folder / "backup"
        empty.run("backup", backup, "--check")
        empty.run("restore", backup)
        empty.tokens = self.tokens
        empty.serve(*_IDLE)
        explained = (*_BY_THE_UPGRADE, *_BY_THE_LEDGER)
        now = record(empty, self.then)
        self.compare("Answers from the restored backup", self.then, now, *explained)
        empty.stop()
        self.verify(empty)

    def verify(self, archive: Served) -> None:
        said = archive.run("verify", "--json")
        found = json.loads(said[said.index("{\n") :])
        self.expect("Clean runs of `verify`", not found["findings"] and not found["orphans"], found)

    def upgrade(self) -> None:
        self.tokens = dict(self.archive.tokens)
        self.open()
        self.catch_up()
        self.finish_work()
        self.compare_with_twins()
        self.find_by_dicom()
        self.repeat_uploads()
        self.archive.settle()
        self.rebuild()


def _blobs(store: Path) -> dict[str, tuple[str, int]]:
    paths = (path for kind in ("recordings", "models") for path in (store / kind).rglob("*"))
    return {
        str(path.relative_to(store)): (sha256(path.read_bytes()), path.stat().st_mtime_ns)
        for path in paths
        if path.is_file()
    }


def _as_original(files: Mapping[str, bytes]) -> dict[str, list[str]]:
    if len(files) == 1:
        return {"files": files_in(*files.values())}
    return {"files": [f"{name} {sha256(files[name])}" for name in sorted(files)]}


def _whole_record(archive: Served, who: str, route: str) -> dict[str, Any]:
    status = answer(archive, who, route)
    rows = answer(archive, who, f"patients/{status['patient_id']}/readings/?page_size=500")
    [row] = (each for each in rows["results"] if each["id"] == status["id"])
    said = (
        "readings",
        "identifiers",
        "acquisition",
        "device",
        "channels",
        "start_time",
        "documents",
    )
    listed = ("location", "accession", "rate", "qtc", "statement", "is_critical", "is_confirmed")
    events = answer(archive, who, route + "events/?source=automatic")["results"]
    medians = answer(archive, who, route + "median-beats/")
    return {name: status.get(name) for name in said} | {
        "worklist": {name: row[name] for name in listed},
        "median beats": {name: medians[name] for name in ("channels", "annotations")},
        "events": events if status["duration_s"] > _LONG_S else [],  # Others are never stored.
    }


def _run(database: str) -> Check:
    with served(database) as archive:
        today = dict(archive.variables)
        archive.variables |= first_release.variables()
        left = first_release.fill(archive)
        then = record(archive, questions(archive, SITES))
        archive.run("backup", archive.folder / "backup")
        archive.stop()
        archive.variables = today
        check = Check(archive, left, then)
        check.upgrade()
        with served(database) as empty:
            check.restore(empty)
    return check


def main() -> Iterable[str]:
    warnings.filterwarnings("ignore", "Invalid value for VR UI")  # One cart's UIDs are malformed.
    first_release.compile_kernels()
    with ThreadPoolExecutor() as pool:
        checks = dict(zip(DATABASES, pool.map(_run, DATABASES), strict=True))
    rows = [
        [what, *(each.counts[what] for each in checks.values())] for what in checks["SQLite"].counts
    ]
    rows.append(["**Failures**", *(len(each.failures) for each in checks.values())])
    print_table("Upgrade from version 0.1.0", ["Checked", *checks], rows)
    return [f"{name}: {each}" for name, check in checks.items() for each in check.failures]
