"""An archive inside the test's process. Its broker is a list, and `work` is its worker."""

from contextlib import suppress
from copy import deepcopy

from django.core.files.uploadedfile import SimpleUploadedFile
from django.test import Client
from django.utils import timezone

from ecgarchive.archive.ingest import compression
from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import Recording, Site, Token, User
from ecgarchive.archive.users import accounts
from ecgarchive.formats import write_recording
from ecgarchive.synthetic import synthetic_ecg

CAST = {
    "uploader": ("uploader", "north"),
    "teammate": ("uploader", "north"),
    "physician": ("physician", "north"),
    "admin": ("admin", "north"),
    "outside_uploader": ("uploader", "south"),
    "outside_physician": ("physician", "south"),
    "outside_admin": ("admin", "south"),
}

_first_cast = []


def _add_cast():
    """The first archive's users are added as anyone's are. Copying their rows is far quicker."""
    if not _first_cast:
        logins = {name: accounts.add_user(name, role, [s]) for name, (role, s) in CAST.items()}
        _first_cast.extend((deepcopy(each), each.user.tokens.get()) for each in logins.values())
        return logins
    sites = {name: Site.objects.get_or_create(name=name)[0] for name in ("north", "south")}
    logins, tokens = zip(*deepcopy(_first_cast), strict=True)
    users, now = [login.user for login in logins], timezone.now()
    for row in (*users, *tokens):
        row.pk, row.created_at = None, now
    User.objects.bulk_create(users)
    for token, user in zip(tokens, users, strict=True):
        token.user = user
    Token.objects.bulk_create(tokens)
    User.sites.through.objects.bulk_create(
        User.sites.through(user=user, site=sites[CAST[user.username][1]]) for user in users
    )
    return dict(zip(CAST, logins, strict=True))


class Hospital:
    def __init__(self, settings, folder, monkeypatch):
        self.folder = folder
        self.blobs = folder / "blobs"
        self.blobs.mkdir()
        settings.BLOB_STORE = settings.BLOB_STORE | {"OPTIONS": {"root": self.blobs}}
        self.notified = []
        monkeypatch.setattr("ecgarchive.api.views.recordings.notify", self.notify)
        monkeypatch.setattr("ecgarchive.api.views.patients.notify", self.notify)
        self.logins = _add_cast()
        self.signal = synthetic_ecg(duration_s=30, sampling_rate=250, n_leads=2, seed=3)
        self.files = self.wfdb_files(self.signal)

    def wfdb_files(self, recording, name="ecg"):
        (self.folder / name).mkdir()
        write_recording(recording, self.folder / name / f"{name}.hea")
        return {path.name: path.read_bytes() for path in (self.folder / name).iterdir()}

    def notify(self, job_id):
        self.notified.append(job_id)
        return True

    def work(self):
        while self.notified:
            compression.run(self.notified.pop(0))
        # A test's own transaction keeps back what follows each commit.
        with suppress(OSError):  # as after a commit, an outage only delays it
            writing.write_overdue(older_than_s=0)

    def client(self, who, **options):
        headers = {"Authorization": f"Bearer {self.logins[who].token}"} if who else {}
        return Client(headers=headers, **options)

    def get(self, route, who="physician", **query):
        return self.client(who).get(f"/api/v1/{route}", query)

    def post(self, route, who="uploader", **fields):
        return self.client(who).post(f"/api/v1/{route}", fields)

    def post_json(self, route, document, who="uploader"):
        return self.client(who).post(f"/api/v1/{route}", document, "application/json")

    def patch(self, route, who="admin", **fields):
        return self.client(who).patch(f"/api/v1/{route}", fields, "application/json")

    def upload(self, files=None, who="uploader", patient="MRN-1", **fields):
        parts = [SimpleUploadedFile(*file) for file in (files or self.files).items()]
        return self.post("recordings/", who, files=parts, patient=patient, **fields)

    def accepted(self, *args, **fields):
        """The route of a new upload."""
        response = self.upload(*args, **fields)
        assert response.status_code == 202, response.content
        return f"recordings/{response.json()['id']}/"

    def stored(self, *args, **fields):
        route = self.accepted(*args, **fields)
        self.work()
        status = self.get(route, fields.get("who", "uploader")).json()
        assert status["status"] == "stored", status["error"]
        return route

    def status(self, route):
        return self.get(route, "admin").json()["status"]

    def objects(self, kind=""):
        """The objects of one kind, or else all but the ledger's entries."""
        found = (path for path in self.blobs.glob(f"{kind or '*'}/**/*") if path.is_file())
        return sorted(path for path in found if kind or self.blobs / "ledger" not in path.parents)

    def counted_bytes(self):
        """Every object, and the ledger's entries of the stored recordings."""
        stored = Recording.objects.exclude(blob=None).values_list("pk", flat=True)
        ids = {pk.hex for pk in stored}
        entries = [path for path in self.objects("ledger") if path.name[:32] in ids]
        return sum(path.stat().st_size for path in [*self.objects(), *entries])

    def upload_is_kept(self):
        kept = [path.read_bytes() for path in self.objects("uploads")]
        return sorted(kept) == sorted(self.files.values())


def refusal(response, status):
    """The detail of a well-formed problem document with this status."""
    assert response.status_code == status, response.content
    assert response["Content-Type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    assert document["type"]
    assert document["title"]
    return document["detail"]
