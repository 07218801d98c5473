"""What the newest golden archive adds to the one before, and what it is expected to answer."""

from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime
from unittest.mock import patch

import typer
from django.core.files.uploadedfile import SimpleUploadedFile
from django.test import Client
from django.utils import timezone

from ecgarchive.archive.dicom import commitments
from ecgarchive.archive.ingest import compression
from ecgarchive.archive.models import Job, Lease, Peer, Recording, Site, StreamDay
from ecgarchive.archive.periodic import maintenance, recovery
from ecgarchive.archive.retention import ageing
from ecgarchive.archive.streams import upkeep
from ecgarchive.archive.users import console
from ecgarchive.cli.commands.import_folder import import_folder
from ecgarchive.formats import write_recording
from ecgarchive.source import Excerpt, load
from ecgarchive.synthetic import synthetic_ecg, synthetic_holter
from tests.golden.archives import PASSWORD, digests_of, token_of
from tests.golden.facts import sha256
from tests.listeners.hl7 import gateway
from tests.listeners.hl7.record_system import Receiver, line, pid, send
from tests.listeners.outgoing import deliver_due

SITE = "east"
ROLES = ("uploader", "physician", "admin")
CENTURY_DAYS = 36_500
BEA = {"number": "E-1", "name": "Synthetic^Bea", "birth_date": "1980-03-04", "sex": "F"}
BEAS_PID = pid("E-1", "Synthetic^Bea", "19800304")
CARTS_READING = {
    **{"by": "machine", "author": "", "at": None, "status": "unconfirmed"},
    "statements": ["*** Critical: a synthetic alert", "Sinus rhythm"],
    "measurements": [{"name": "heart_rate", "value": 72, "unit": "/min"}],
}
NOT_KEPT = (
    "age_s",
    "backed_up",
)  # The first goes with the clock, and a restore changes the second.


def ignore(job_id):
    return True


class Maker:
    def __init__(self, folder, earlier_recordings):
        self.folder, self.recordings, self.live = folder, earlier_recordings, {}
        self.physicians_routes = ["worklist/"]

    def call(self, role, method, route, data=None, site=SITE, **options):
        token = token_of(f"{site}-{role}")
        client = Client(headers={"Authorization": f"Bearer {token}", "Host": "localhost"})
        response = getattr(client, method)(f"/api/v1/{route}", data, **options)
        assert response.status_code < 300, response.content
        return response.json()

    def post(self, role, route, **document):
        return self.call(role, "post", route, document, content_type="application/json")

    def policy(self, **changes):
        route = f"sites/{SITE}/policy/"
        self.call("admin", "patch", route, changes, content_type="application/json")

    def note(self, name, id, signal, files):
        self.recordings[f"{SITE} {name}"] = {
            "site": SITE,
            "route": f"recordings/{id}/",
            "files": {name: sha256(content) for name, content in files.items()},
            "samples": digests_of(channel.samples for channel in signal.channels),
        }
        return f"recordings/{id}/"

    def upload(self, name, signal, extension="hea", **fields):
        (self.folder / name).mkdir()
        paths = write_recording(signal, self.folder / name / f"{name}.{extension}")
        files = {path.name: path.read_bytes() for path in paths}
        fields["files"] = [SimpleUploadedFile(*file) for file in files.items()]
        return self.note(
            name, self.call("uploader", "post", "recordings/", fields)["id"], signal, files
        )

    def work(self):
        """The earlier archive's queue is left waiting."""
        for job in Job.objects.filter(state="waiting", recording__site__name=SITE).order_by("pk"):
            compression.run(job.pk)

    def catch_up(self):
        for _ in range(3):
            Lease.objects.all().delete()
            with patch("ecgarchive.archive.audit.listing._BLOCK", 100):  # so that it has a tally
                maintenance.run_due(ignore)
            recovery.run_pass(ignore)

    def fill(self):
        for role in ROLES:
            name = f"{SITE}-{role}"
            with (
                patch("secrets.token_hex", return_value=token_of(name).removeprefix("ecg_")),
                patch("secrets.token_urlsafe", return_value=PASSWORD),
            ):
                console.add_user(name, role, [SITE])
        self.age_and_erase()
        self.correct()
        self.import_a_folder()
        self.review_a_holter()
        with closing(Receiver()) as record_system:
            self.answer_an_order(record_system)
        self.stream()
        self.leave_waiting()
        self.catch_up()

    def age_and_erase(self):
        self.upload("aged", short(1), patient="E-2")
        erased = self.upload("erased", short(2), patient="E-2")
        self.work()
        self.policy(deletion_grace_days=0, time_zone="Europe/Berlin", issuers=["EAST"])
        self.post("admin", erased + "delete/")
        del self.recordings[f"{SITE} erased"]
        self.catch_up()
        self.policy(deletion_grace_days=CENTURY_DAYS, lossless_copy_days=CENTURY_DAYS)
        self.policy(ageing_after_days=0)
        ageing.enqueue_due(ignore)
        self.work()
        Site.objects.update(ageing_after_days=None)  # through the policy, this would undo it

    def correct(self):
        self.policy(lossless_copy_days=0)
        learner = synthetic_ecg(duration_s=240, sampling_rate=125, n_leads=1, seed=3)
        self.upload("learner", learner, patient="E-2", codec="beat")
        merged = self.upload("merged", short(4), patient="E-old")
        deleted = self.upload("deleted", short(5), patient="E-2")
        self.work()
        duplicate = self.call("admin", "get", merged)["patient_id"]
        self.post("admin", f"patients/{duplicate}/merge/", into="E-2")
        self.post("admin", merged + "legal-hold/", reason="An example")
        self.post("admin", deleted + "delete/", reason="An example")
        self.call("admin", "get", "patients/?search=synthetic")
        chart = self.call("admin", "get", merged)["patient_id"]
        for change in ({"number": "E-2a"}, {"number": "E-2"}):
            self.call(
                "admin", "patch", f"patients/{chart}/", change, content_type="application/json"
            )

    def import_a_folder(self):
        (folder := self.folder / "imported").mkdir()
        paths = write_recording(signal := short(12), folder / "imported.hea")
        with suppress(typer.Exit):
            import_folder(folder, site=SITE, patient="E-2", no_wait=True)
        files = {path.name: path.read_bytes() for path in paths}
        self.note("imported", Recording.objects.latest("uploaded_at").pk, signal, files)

    def review_a_holter(self):
        signal = replace(synthetic_holter(300, 125, 1), annotations=())
        route = self.upload("holter", signal, patient="E-3")
        self.work()
        pause = self.call("physician", "get", route + "events/?kind=pause")["results"][0]
        which = {"source": "automatic", "kind": "pause", "start_s": pause["start_s"]}
        self.post("physician", route + "dismissals/", **which)
        self.post("physician", route + "strips/", start_s=20, caption="An example")
        parts = ("events/", "families/", "hours/", "beats/?duration=20", "dismissals/", "strips/")
        self.physicians_routes += [route + part for part in parts]

    def answer_an_order(self, record_system):
        """The first result is sent. A later one and a commitment report wait."""
        for name, protocol in (("EHR", "hl7"), ("CART", "dicom")):
            self.post(
                "admin", "peers/", name=name, protocol=protocol, address=record_system.address
            )
        visit = line("PV1", f2="I", f3=gateway.BED, f19="V1")
        send("ADT^A01", line("EVN", f6="202403010800"), BEAS_PID, visit)
        for n in (1, 2):
            request = line("OBR", f4="93000^12-lead ECG^C4", f18=f"ACC{n}")
            send("ORM^O01", BEAS_PID, visit, f"ORC|NW|P{n}|F{n}", request)
        send("ADT^A47", pid("E-3a", "", "", ""), "MRG|E-3")
        send("QRY^A19", BEAS_PID, expect="AR")
        signal = short(6, patient=BEA, identifiers={"accession": "ACC1"}, readings=[CARTS_READING])
        signal = replace(signal, median_beats=load(Excerpt(short(6), 0.3, 0.8)))
        route = self.upload("ordered", signal, "dcm")
        self.work()
        deliver_due()
        assert len(record_system.take()) == 1
        for version, is_confirmed in enumerate((False, True)):
            reading = {"statements": ["Normal ECG"], "measurements": [], "note": "An example"}
            self.post(
                "physician",
                route + "readings/",
                base_version=version,
                confirm=is_confirmed,
                **reading,
            )
        uid = Recording.objects.get(pk=route.split("/")[1]).sop_uid
        commitments.request(
            Peer.objects.get(name="CART"), "1.2.3", [("1.2.840.10008.5.1.4.1.1.9.1.2", uid)]
        )
        self.physicians_routes += [route, route + "readings/", route + "median-beats/"]

    def stream(self):
        """One is stored and one is only closed. That and the live ones have a part and a piece."""
        opened = {}
        for seed, name in enumerate(("streamed", "closed", "live"), 7):
            signal = short(seed)
            calibration = ("label", "sampling_rate", "gain", "baseline", "unit")
            channels = [
                {key: getattr(each, key) for key in calibration} for each in signal.channels
            ]
            id = self.post(
                "uploader", "streams/", patient="E-3a", start_time=None, channels=channels
            )["id"]
            opened[name] = id, signal
            self.note(name, id, signal, {})
            self.send_half(id, signal, 0)
        self.send_half(*opened.pop("streamed"), 5, closes=True)
        gateway.push(0, gateway.lead(gateway.ramp(0, 100)), patient=BEAS_PID)
        for _ in range(3):
            StreamDay.objects.update(due_at=timezone.now())
            upkeep.run_due(ignore)
            self.work()
        self.send_half(*opened["closed"], 5, closes=True)
        self.send_half(*opened["live"], 5)
        gateway.push(1, gateway.lead(gateway.ramp(100, 200)), patient=BEAS_PID)
        live = self.recordings.pop(f"{SITE} live")
        monitored = Recording.objects.latest("uploaded_at").pk
        self.live = {
            live["route"]: live["samples"],
            f"recordings/{monitored}/": digests_of([gateway.ramp(0, 200)]),
        }

    def send_half(self, id, signal, start_s, closes=False):
        samples = [each.samples.tolist() for each in load(Excerpt(signal, start_s, 5)).channels]
        self.post("uploader", f"streams/{id}/pieces/", start_s=start_s, samples=samples)
        if closes:
            self.post("uploader", f"streams/{id}/close/")

    def leave_waiting(self):
        self.upload("held", short(10, patient=BEA), "dcm", patient="E-2")
        self.upload("queued", short(11), patient="E-2")
        self.policy(require_approval=True)
        self.policy(deletion_grace_days=1)
        self.post(
            "admin", self.recordings[f"{SITE} aged"]["route"] + "delete/", reason="An example"
        )

    def expectations(self):
        learner = self.recordings[f"{SITE} learner"]
        learner["files"] = None
        for each in (learner, self.recordings[f"{SITE} aged"]):
            channels = self.call("physician", "get", each["route"] + "segment/")["channels"]
            each["samples"] = digests_of(channel["samples"] for channel in channels)
        # These blobs are the first release's, so the database has the events and the supplement.
        late_events = self.recordings["learner"]["route"] + "beats/?duration=20"
        supplemented = self.recordings["lossless"]["route"]
        physicians = {SITE: self.physicians_routes, "north": [late_events, supplemented]}
        return {
            "recordings": self.recordings,
            "live": self.live,
            "physicians_answers": {
                site: self.answers("physician", site, routes) for site, routes in physicians.items()
            },
            "answers": {SITE: self.answers("admin", SITE, self.admins_routes())},
        }

    def admins_routes(self):
        patients = self.call("admin", "get", "patients/")["results"]
        last = self.call("admin", "get", "audit/")["results"][0]["at"]
        return [
            *("recordings/", "deleted/", "patients/", "savings/", "queue/", "users/", "approvals/"),
            *("peers/", "outbox/", "outbox/?sent=true", "refusals/", "changes/?cursor=0"),
            *(f"sites/{SITE}/policy/", f"audit/?page_size=500&before={last}"),
            *(f"patients/{patient['id']}/models/" for patient in patients),
        ]

    def answers(self, role, site, routes):
        found = {route: lasting(self.call(role, "get", route, site=site)) for route in routes}
        for answer in found.values():
            if "statement" in answer:
                del answer["statement"]  # Its wording may change.
        return found


def lasting(answer):
    if isinstance(answer, dict):
        return {key: lasting(value) for key, value in answer.items() if key not in NOT_KEPT}
    return list(map(lasting, answer)) if isinstance(answer, list) else answer


def short(seed, **metadata):
    signal = synthetic_ecg(duration_s=10, sampling_rate=250, seed=100 + seed)
    return replace(signal, start_time=datetime(2024, 5, seed, 8, 30), metadata=metadata)
