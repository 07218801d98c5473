"""Run version 0.1.0 from this repository's history, and have it fill an archive with real files."""

import base64
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import requests

from benchmarks.common import data_folder
from benchmarks.served import Served, files_of
from tests.deployment import COMMAND, eventually

VERSION, COMMIT = "0.1.0", "66dea3b"
SITES = ("north", "south", "east")
USERS = {
    "ward": ("uploader", SITES),
    "doctor": ("physician", SITES),
    "south-doctor": ("physician", ("south",)),
    "south-admin": ("admin", ("south",)),
}
TUS = {"Tus-Resumable": "1.0.0"}

_CARTS = (
    *("dicom/cardio_sample.dcm", "dicom/ecgtoolkit_Example.dcm"),
    *("aecg/fda_subject1_0.xml", "aecg/hl7_2003_example.xml"),
    *("scp/contec_demo.scp", "scp/ecgtoolkit_Example.scp"),
    *("muse/easyrecg_1.xml", "muse/easyrecg_2.xml", "sierra/129DYPRG.XML"),
    *("sierra/2020-5-18_15-48-11.xml", "sierra/3191723_ZZDEMOPTONLY_1-04_orig.xml"),
)
_OTHERS = (
    *("twelve-lead/HR06000.hea", "twelve-lead/JS20000.hea", "ludb/1.hea", "cdb/08730_01.hea"),
    *("wfdb-variants/v102s.hea", "wfdb-variants/flacformats.hea", "qtdb/sel14046.hea"),
    *("edf/cardio_sample.edf", "edf/plux_supine_1min.edf", "edf/stagpoint_Discontinuous2.edf"),
    *("csv/plain.csv", "csv/watch_style_en.csv", "ishne/1-300m.ecg", "mitdb/100.hea"),
)
_ONE_OF_EACH = tuple(_CARTS[n] for n in (1, 3, 5, 6, 9))
_WRITTEN = {"fhir": "json", "bdf": "bdf", "ecgz": "ecgz", "wfdb": "zip"}
_FORMATS = {"wfdb", "dicom", "aecg", "muse", "sierra", "scp", "ishne", "edf", "csv", *_WRITTEN}


def variables() -> dict[str, str]:
    """Return the environment in which the `ecgarchive` command is the first release's.

    Its source stays in the user's cache folder, so that its kernels are compiled only once.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "ecgarchive-releases" / VERSION
    if not folder.exists():
        source = subprocess.check_output(["git", "archive", COMMIT], cwd=Path(__file__).parents[1])
        folder.parent.mkdir(parents=True, exist_ok=True)
        unpacked = Path(tempfile.mkdtemp(dir=folder.parent))
        with tarfile.open(fileobj=io.BytesIO(source)) as files:
            files.extractall(unpacked, filter="data")
        unpacked.rename(folder)
    (about := folder / f"ecgarchive-{VERSION}.dist-info").mkdir(exist_ok=True)
    (about / "METADATA").write_text(f"Name: ecgarchive\nVersion: {VERSION}\n")
    return {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": ""}


def compile_kernels() -> None:
    for environment in (variables(), {}):
        subprocess.run(
            [COMMAND, "warm-up"], env=os.environ | environment, check=True, stdout=sys.stderr
        )


@dataclass
class Sent:
    route: str
    files: dict[str, bytes]
    fields: dict[str, str]


@dataclass
class Left:
    """What the first release left behind, by the names under which `fill` sent it."""

    sent: dict[str, Sent] = field(default_factory=dict)
    password: str = ""
    cookies: dict[str, str] = field(default_factory=dict)
    revoked_token: str = ""
    half_sent: Sent | None = None


def log_in(archive: Served, username: str, password: str) -> dict[str, str]:
    with requests.Session() as session:
        session.trust_env = False
        csrf = session.get(f"{archive.url}/login/").cookies["csrftoken"]
        form = {"username": username, "password": password, "csrfmiddlewaretoken": csrf}
        session.post(f"{archive.url}/login/", form, allow_redirects=False)
        return session.cookies.get_dict()


def import_folder(archive: Served) -> str:
    folder = data_folder().resolve() / "ecgid/Person_03"
    return archive.run("import", folder, "--site=north", "--patient=IMPORTED", "--no-wait")


def send_part(archive: Served, route: str, part: bytes, offset: int) -> None:
    headers = {"Upload-Offset": str(offset), "Content-Type": "application/offset+octet-stream"}
    archive.ask("ward", route, "PATCH", data=part, headers=TUS | headers)


class _Hospital:
    def __init__(self, archive: Served) -> None:
        self.archive, self.left = archive, Left()

    def send(self, name: str, files: dict[str, bytes], site: str, **fields: str) -> str:
        """Leave the record number to the file, if it states one."""
        fields["site"] = site
        response = self.archive.send("ward", files, **fields)
        if response.status_code == 400 and "patient" not in fields:
            fields["patient"] = f"P{len(self.left.sent)}"
            response = self.archive.send("ward", files, **fields)
        assert response.status_code == 202, (name, response.text)
        self.left.sent[name] = Sent(f"recordings/{response.json()['id']}/", files, fields)
        return self.left.sent[name].route

    def upload(self, path: str, site: str = "north", name: str = "", **fields: str) -> str:
        name = name or f"{path} at {site} as {fields.get('codec', 'lossless')}"
        return self.send(name, files_of(data_folder() / path), site, **fields)

    def admin(self, route: str, method: str = "POST", **body: object) -> dict:
        return self.archive.ask("admin", route, method, json=body).json()

    def chart(self, route: str) -> str:
        return f"patients/{self.archive.ask('admin', route).json()['patient_id']}/"

    def await_workers(self) -> None:
        busy = "SELECT id FROM archive_recording WHERE status IN ('queued', 'compressing')"
        self.archive.await_none(busy)

    def add_users(self) -> None:
        archive = self.archive
        passwords = {name: archive.add_user(name, *rights) for name, rights in USERS.items()}
        self.left.password = passwords["doctor"]
        self.left.cookies = log_in(archive, "doctor", passwords["doctor"])
        log_in(archive, "doctor", "mistyped")
        gone = self.admin("users/", name="gone", role="physician", sites=["north"])
        archive.ask("admin", f"users/{gone['id']}/revoke/", "POST")
        self.left.revoked_token = gone["token"]

    def age_and_erase(self) -> None:
        for path in (*_ONE_OF_EACH[::3], "cpsc2021/data_35_6.hea"):
            self.upload(path, "east")
        erased = self.upload("sierra/129DYPRG.XML", "east", name="erased")
        self.await_workers()
        self.admin("sites/east/policy/", "PATCH", deletion_grace_days=0)
        self.admin(erased + "delete/", reason="Sent by mistake")
        self.admin("sites/east/policy/", "PATCH", ageing_after_days=0)

    def store_every_format_and_codec(self) -> None:
        for path in (*_CARTS, *_OTHERS):
            self.upload(path)
        self.admin("sites/south/policy/", "PATCH", lossless_copy_days=30)
        for path in _ONE_OF_EACH:
            self.upload(path, "south", codec="beat")
            self.upload(path, codec="spiht", target="rms_uv=10,peak_uv=50")
        self.upload("svdb/800.hea", codec="beat")
        self.upload("cpsc2021/data_8_2.hea", "south", codec="spiht")
        for each in self.archive.ask("ward", "codecs/").json():
            self.upload("ecgid/Person_01/rec_1.hea", codec=each["name"], patient="EVERY-CODEC")
        for record in ("6", "8", "9"):
            for codec in ("beat", "pan-lp"):
                self.upload(f"cpsc2021/data_101_{record}.hea", codec=codec, patient="MODELS")
            self.await_workers()
        source = self.left.sent["twelve-lead/HR06000.hea at north as lossless"].route
        for format, extension in _WRITTEN.items():
            written = self.archive.ask("doctor", f"{source}segment/?format={format}").content
            self.send(f"written as {format}", {f"written.{extension}": written}, "north")
        self.upload("faults/samples/public/spezi_watch_1.json", name="misread")
        import_folder(self.archive)

    def correct(self) -> None:
        routes = {
            name: self.upload(f"ecgid/Person_09/rec_{n}.hea", "south", name, patient=name)
            for n, name in enumerate(("moved", "merged", "kept", "deleted", "undeleted"), 1)
        }
        self.upload("muse/easyrecg_2.xml", "south", "held", patient="ANOTHER")
        released = self.upload("sierra/129DYPRG.XML", "south", "released", patient="ANOTHER")
        self.admin(released + "release/", patient="RELEASED")
        self.await_workers()
        sent = self.left.sent
        self.admin(sent["cpsc2021/data_101_6.hea at north as beat"].route + "move/", patient="M-2")
        self.admin(routes["moved"] + "move/", patient="merged")
        self.admin(self.chart(routes["kept"]), "PATCH", name="Müller^Zoë", birth_date="1961-02-03")
        self.admin(self.chart(routes["merged"]) + "merge/", into="kept")
        self.admin(self.chart(routes["kept"]), "PATCH", number="RENUMBERED")
        self.admin(routes["kept"] + "legal-hold/", reason="An inquiry")
        self.admin(routes["deleted"] + "delete/", reason="Doubled")
        self.admin(routes["undeleted"] + "delete/")
        self.admin(routes["undeleted"] + "undelete/")
        self.archive.ask("doctor", "patients/?search=müller")

    def leave_work_unfinished(self) -> None:
        """One upload fails for want of its files, and a worker is killed in the middle of one."""
        archive = self.archive
        failed = self.upload("twelve-lead/E07500.hea", name="failed")
        [upload] = (archive.home / "blobs/uploads").glob(f"{failed[11:-1].replace('-', '')}*-0")
        upload.rename(aside := archive.folder / "aside")
        worker = archive.start("worker")
        eventually(lambda: archive.ask("ward", failed).json()["status"] == "failed")
        aside.rename(upload)
        self.admin(failed + "verify/")
        interrupted = self.upload("mitdb/119.hea", name="interrupted", codec="beat")
        eventually(lambda: archive.ask("ward", interrupted).json()["status"] != "queued")
        worker.kill()
        self.upload("muse/easyrecg_2.xml", name="queued lossy", codec="beat")
        self.upload("dicom/cardio_sample.dcm", "south", "queued")
        [(name, content)] = files_of(data_folder() / "scp/contec_demo.scp").items()
        about = {"Upload-Metadata": f"filename {base64.b64encode(name.encode()).decode()}"}
        headers = TUS | about | {"Upload-Length": str(len(content))}
        route = f"uploads/{archive.ask('ward', 'uploads/', 'POST', headers=headers).json()['id']}/"
        send_part(archive, route, content[: len(content) // 2], 0)
        self.left.half_sent = Sent(route, {name: content}, {"site": "south"})


def fill(archive: Served) -> Left:
    """Leave the archive's web server running, and no worker."""
    hospital = _Hospital(archive)
    archive.variables["ECGARCHIVE_JOB_LEASE_S"] = "15"
    archive.add_by_command("admin", "admin", SITES)
    archive.serve("--no-worker", "--no-scheduler")
    worker = archive.start("worker")
    hospital.add_users()
    hospital.age_and_erase()
    hospital.store_every_format_and_codec()
    hospital.correct()
    archive.await_none(
        """SELECT r.id FROM archive_recording r JOIN archive_site s ON s.id = r.site_id
        WHERE s.name = 'east' AND r.aged_at IS NULL"""
    )
    worker.popen.terminate()
    worker.finish()
    hospital.leave_work_unfinished()
    stored = {row[0] for row in archive.rows("SELECT format FROM archive_recording")}
    assert stored >= _FORMATS, _FORMATS - stored
    return hospital.left
