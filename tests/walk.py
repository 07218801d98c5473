"""One of everything at the north site, and a well-formed request for each route."""

import json
from dataclasses import dataclass, field, replace
from datetime import datetime

from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import transaction
from django.test import Client
from django.test.client import BOUNDARY, MULTIPART_CONTENT, encode_multipart

import ecgarchive
from ecgarchive.archive.exchange import outbox, peers
from ecgarchive.archive.models import AuditEvent, Blob, Patient, Recording
from ecgarchive.archive.retention import approval_requests
from ecgarchive.archive.users import accounts
from ecgarchive.formats import fhir, write_recording
from tests.archive.patients import people
from tests.archive.streams.sender import OPENING, Sender
from tests.expected_access import CALLERS, EXPECTED, OTHER_METHODS
from tests.formats.test_document import PDF

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
ROUTES = sorted({row.split()[1] for row in EXPECTED})
MRN, NORTH = "MRN-OF-THE-WALK", "OF-THE-NORTH"
"""Each record number begins with the first. Whatever else only the north may see has the second."""
OTHER = f"{MRN}-other"

_TUS = {"Upload-Length": "9", "Upload-Metadata": "filename YQ==", "Upload-Offset": "0"}
_AGEING = {"ageing_after_days": 9, "ageing_codec": "spiht", "ageing_target": "rms_uv=20"}
_POLICY = _AGEING | {"lossless_copy_days": 9, "deletion_grace_days": 40, "min_retention_days": 0}
_POLICY |= {"allowed_codecs": ["spiht"], "loosest_target": "rms_uv=30", "time_zone": "Europe/Oslo"}
_POLICY |= {"issuers": ["urn:oid:1.2.3"], "placeholder_numbers": ["000"]}
_CHART = {"number": "new", "name": "Berg^Anna", "birth_date": "1970-01-02", "sex": "female"}
_PEER = {"name": "CART", "protocol": "dicom", "address": "127.0.0.1:104"}
_FIGURE = {"name": "qtc_interval", "value": 420, "unit": "ms", "formula": "Bazett"}


def statuses(method, route):
    written = {
        each: row_statuses
        for row, row_statuses in EXPECTED.items()
        if row.split()[1] == route
        for each in row.split()[0].split(",")
    }
    others = next(row for start, row in OTHER_METHODS.items() if route.startswith(start))
    return written.get(method) or (method == "HEAD" and written.get("GET")) or others


@dataclass(frozen=True)
class Request:
    """`body` is a form if it is a dict. Bytes are sent as they are, as `media_type`."""

    method: str
    route: str
    address: str
    body: bytes | dict = b""
    media_type: str = "text/plain"
    headers: dict = field(default_factory=dict)


class Walk:
    def __init__(self, hospital):
        self.hospital = hospital
        self._add_recordings()
        self.spare = accounts.add_user(f"spare-{NORTH}", "uploader", ["north"]).user
        self.approval = approval_requests.ask_to_delete(None, self.recording, NORTH)
        self.peer = peers.add(None, peers.NewPeer(name=NORTH, protocol="hl7", site="north"))
        self.message = outbox.add(self.peer, "result", self.recording)
        peers.refuse("hl7", self.peer, "", NORTH)
        self.upload = hospital.client("uploader").post("/api/v1/uploads/", headers=_TUS).json()
        stretch = {"start_s": 0, "duration_s": 1}
        self.inner_ids = {
            "dismissal_id": self.recording.dismissals.create(kind="noise", **stretch).pk,
            "strip_id": self.recording.strips.create(leads=[0], **stretch).pk,
            "user_id": self.spare.pk,
            "token_id": self.spare.tokens.get().pk,
        }
        self.sessions = {}
        for who in filter(None, CALLERS):
            browser = Client()
            browser.force_login(hospital.logins[who].user)
            browser.get("/")
            self.sessions[who] = browser.session.session_key
        self.client = Client()
        self.last_event = AuditEvent.objects.latest("pk").pk

    def _add_recordings(self):
        hospital = self.hospital

        def add(files, number, keep=hospital.stored, **options):
            return Recording.objects.get(pk=keep(files, patient=number, **options).split("/")[1])

        def dated(year):
            signal = replace(hospital.signal, start_time=datetime(year, 5, 6, 9, 15))
            return {"ecg.ecgz": ecgarchive.compress(signal)}

        self.earlier = add(dated(2023), MRN)
        self.recording = add(dated(2024) | {"report.pdf": PDF}, MRN)
        self.lossy = add(hospital.files, OTHER, codec="spiht", target="rms_uv=30")
        self.deleted, self.merged, doubtful = (
            add(people.file(), f"{MRN}-{each}") for each in ("deleted", "merged", "OTHER")
        )
        hospital.post(f"recordings/{self.deleted.pk}/delete/", "admin")
        hospital.post(f"patients/{self.merged.patient_id}/merge/", "admin", into=OTHER)
        Recording.objects.filter(pk=doubtful.pk).update(doubt="It may be another's.")
        Blob.objects.filter(pk=doubtful.blob_id).update(fault="It is missing.")
        self.held = add(people.file({"number": MRN}), OTHER, hospital.accepted)
        self.failed = add(people.file(), OTHER, hospital.accepted)
        Recording.objects.filter(pk=self.failed.pk).update(status="failed")
        hospital.notified.clear()
        self.stream = Sender(hospital, patient=f"{MRN}-in-bed")
        self.stream.send(1, 3)
        tables = (Recording, Patient)
        self.ids = {str(pk) for each in tables for pk in each.objects.values_list("pk", flat=True)}
        write_recording(people.ecg(), path := hospital.folder / "ecg.json", fhir.FORMAT)
        self.observation = path.read_bytes()

    def request(self, method, route):
        ids = {  # by a word of the route; the first that fits counts
            "/unmerge/": self.merged.patient_id,
            "/patient": self.recording.patient_id,
            "/uploads/": self.upload["id"],
            **dict.fromkeys(("/streams/", "/stretch/"), self.stream.id),
            "/users/": self.spare.pk,
            "/approvals/": self.approval.pk,
            "/peers/": self.peer.pk,
            "/outbox/": self.message.pk,
            "/keeping/": self.recording.site_id,
            "/release/": self.held.pk,
            "/retry/": self.failed.pk,
            "/undelete/": self.deleted.pk,
            "/lossy-original/": self.lossy.pk,
        }
        id = next((id for word, id in ids.items() if word in route.lower()), self.recording.pk)
        address = route.format(id=id, site="north", number=0, **self.inner_ids)
        address += "?codecs=lossless&duration=1" * route.endswith("{id}/compare/")
        request = Request(method, route, address, headers=_TUS if "/uploads/" in route else {})
        if method not in ("POST", "PATCH") or route.endswith("/_search"):
            return request
        if "/uploads/" in route:
            return replace(request, body=b"x", media_type="application/offset+octet-stream")
        if route.endswith("/Observation"):
            request = replace(request, address=f"{address}?patient=new")
            return replace(request, body=self.observation, media_type="application/fhir+json")
        if (form := self._form(route)) or not route.startswith("/api/"):
            return replace(request, body=form)
        body = json.dumps(self._document(route)).encode()
        return replace(request, body=body, media_type="application/json")

    def _form(self, route):
        files = list(self.hospital.files.items())
        return {
            "/api/v1/recordings/": {"files": files, "patient": "new"},
            "/api/v1/compare/": {"files": files, "codecs": "lossless", "duration": 1},
            "/login/": {"username": "nobody", "password": "wrong", "next": "/live/"},
            "/admin/recordings/{id}/keep/": {"do": "hold", "reason": "A claim"},
            "/admin/approvals/": {"approve": self.approval.pk},
            "/admin/keeping/{id}/": _POLICY | {"seen": "9 spiht rms_uv=20"},
            "/admin/peers/": _PEER | {"site": "north"},
            "/admin/users/": {"name": "new", "role": "admin", "sites": ["north"], "token_days": 9},
            "/admin/users/{id}/": {"do": f"revoke {self.inner_ids['token_id']}"},
            "/admin/recordings/{id}/": {"to": OTHER},
            "/admin/patients/{id}/merge/": {"to": OTHER},
            "/admin/patients/{id}/": _CHART,
        }.get(route, {})

    def _document(self, route):
        first_beat = self.hospital.signal.annotations[0]
        reading = {"statements": ["Sinus rhythm"], "measurements": [_FIGURE], "note": "None"}
        return {
            **{name: {"patient": OTHER} for name in ("release", "move", "distinct")},
            **{name: {"reason": "A claim"} for name in ("delete", "legal-hold")},
            "readings": reading | {"base_version": 0, "confirm": True},
            "dismissals": {"source": "file", "kind": "Normal beat", "start_s": first_beat.onset_s},
            "strips": {"start_s": 0, "duration_s": 10, "leads": [0], "caption": "new"},
            "{strip_id}": {"caption": "new"},
            "streams": OPENING,
            "pieces": {"start_s": 0, "samples": [[1, 2], [3, 4]]},
            "merge": {"into": OTHER},
            "{id}": _CHART,
            "users": {"name": "new", "role": "admin", "token_days": 9},
            "{user_id}": {"role": "physician", "sites": ["north"]},
            "tokens": {"days": 9},
            "peers": _PEER,
            "policy": _POLICY,
            "ageing-dry-run": _AGEING,
        }.get(route.split("/")[-2], {})

    def send(self, request, who):
        headers, client, body = dict(request.headers), self.client, request.body
        client.cookies.clear()
        if who and request.route.startswith(("/api/", "/metrics")) and "docs" not in request.route:
            headers["Authorization"] = f"Bearer {self.hospital.logins[who].token}"
        elif who:
            client.cookies["sessionid"] = self.sessions[who]
        media_type = request.media_type
        if isinstance(body, dict):
            files = [SimpleUploadedFile(*file) for file in body.get("files", ())]
            body, media_type = (
                encode_multipart(BOUNDARY, body | {"files": files}),
                MULTIPART_CONTENT,
            )
        return client.generic(request.method, request.address, body, media_type, headers=headers)

    def call(self, request, who):
        """The answer and the events that it left. Whatever it changed is undone."""
        with transaction.atomic():
            response = self.send(request, who)
            events = AuditEvent.objects.filter(pk__gt=self.last_event)
            events = list(events.values("user", "site", "action"))
            transaction.set_rollback(True)
        return response, events
