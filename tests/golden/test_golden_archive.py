"""An archive that a release left behind. If this fails, mend the code or add a migration."""

import json
import shutil
import socket
import sqlite3
from contextlib import closing

import pytest
import requests

import ecgarchive
from tests.archive.helpers import unzipped
from tests.deployment import Deployment, eventually
from tests.golden.archives import (
    FOLDER,
    PASSWORD,
    VERSIONS,
    answers_in,
    digests_of,
    known_part,
    token_of,
)
from tests.golden.facts import sha256
from tests.listeners.hl7.record_system import Receiver

WHOSE = """
    SELECT r.id, r.status, r.legal_hold, r.findings, r.model_bytes, b.sha256, c.sha256, mb.sha256,
        p.id, p.number, p.name, s.name, s.lossless_copy_days
    FROM archive_recording r JOIN archive_patient p ON p.id = r.patient_id
    JOIN archive_site s ON s.id = r.site_id JOIN archive_blob b ON b.id = r.blob_id
    LEFT JOIN archive_blob c ON c.id = r.lossless_copy_id
    LEFT JOIN archive_modeluse u ON u.recording_id = r.id
    LEFT JOIN archive_patientmodel m ON m.id = u.model_id
    LEFT JOIN archive_blob mb ON mb.id = m.blob_id ORDER BY r.id, mb.sha256"""

IN_THE_LEDGER = (
    WHOSE,
    "SELECT name, time_zone, issuers, require_approval, deletion_grace_days FROM archive_site",
    "SELECT id, number, name, birth_date, registered_details, merged_into_id FROM archive_patient",
    "SELECT id, patient_id, ordered, over_read, aged_at, erase_at FROM archive_recording",
    "SELECT recording_id, version, author, is_confirmed, statements, note FROM archive_reading",
    "SELECT id, recording_id, start_s, duration_s, kind, author FROM archive_dismissal",
    "SELECT id, recording_id, start_s, duration_s, leads, caption FROM archive_strip",
    "SELECT name, protocol, host, port, gets_results FROM archive_peer",
    "SELECT recording_id, payload FROM archive_outgoing WHERE kind = 'result' AND sent_at IS NULL",
    "SELECT recording_id, filing FROM archive_sentresult",
    "SELECT day_id, start_s, stop_s FROM archive_streampart",
    "SELECT id FROM archive_erasure",
)

UNSETTLED = """
    SELECT 1 FROM archive_recording WHERE pending > 0 OR (needs_supplement AND NOT has_supplement)
    UNION SELECT 1 FROM archive_patient WHERE pending > 0
    UNION SELECT 1 FROM archive_site WHERE pending > 0
    UNION SELECT 1 FROM archive_streamday WHERE state IN ('closed', 'sealed')
    UNION SELECT 1 FROM archive_streampiece UNION SELECT 1 FROM archive_discard
    UNION SELECT 1 FROM archive_outgoing
        WHERE sent_at IS NULL AND (kind = 'result' OR attempts = 0)"""


@pytest.fixture(params=VERSIONS)
def old(request, tmp_path):
    """A copy, which the first command migrates."""
    never = {"ECGARCHIVE_STREAM_IDLE_S": str(10**9)}
    deployment = Deployment(tmp_path, {"ECGARCHIVE_WORKER_PROCESSES": "1"} | never)
    shutil.copytree(FOLDER / request.param, deployment.home)
    assert (deployment.home / "archive.sqlite3").is_file()
    yield deployment
    deployment.close()


@pytest.fixture
def record_system(old):
    """The archive's peers get ports of this test's: an HL7 receiver, and one that is closed.

    Ask for it once the database is migrated.
    """
    with closing(Receiver()) as receiver, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        ports = {"hl7": receiver.server_address[1], "dicom": closed.getsockname()[1]}
        for protocol, port in ports.items():
            rows(old, f"UPDATE archive_peer SET port = {port} WHERE protocol = '{protocol}'")
        yield receiver


def ask(old, who, route, method="GET", **options):
    response = old.call(method, route, token_of(who), **options)
    assert response.ok, (route, response.text)
    return response


def read(old, site, route, files, samples):
    who = f"{site}-physician"
    segment = ask(old, who, route + "segment/").json()
    assert digests_of(channel["samples"] for channel in segment["channels"]) == samples
    exported = ecgarchive.decompress(ask(old, who, route + "export/").content)  # with its models
    assert digests_of(channel.samples for channel in exported.channels) == samples
    assert len(ask(old, who, route + "quality/").json()["leads"]) == len(samples)
    assert ask(old, who, route + "summary/").json()["thumbnail"]
    if files is None:
        assert old.call("GET", route + "original/", token_of(who)).status_code == 409
    elif not files:
        streamed = ecgarchive.decompress(ask(old, who, route + "original/").content)
        assert digests_of(channel.samples for channel in streamed.channels) == samples
    else:
        content = ask(old, who, route + "original/").content
        given = unzipped(content) if len(files) > 1 else dict.fromkeys(files, content)
        assert {name: sha256(data) for name, data in given.items()} == files
    outsider = "south-physician" if site == "north" else "north-physician"
    assert old.call("GET", route, token_of(outsider)).status_code == 404


def read_live(old, expected):
    for route, samples in expected.get("live", {}).items():
        segment = ask(old, "east-physician", route + "segment/").json()
        assert segment["live"]["is_open"]
        assert digests_of(channel["samples"] for channel in segment["channels"]) == samples


def verify(old):
    """No other process may be running, or the count could change meanwhile."""
    found = json.loads(old.start("verify", "--json").finish())
    n_objects = sum(path.is_file() for path in (old.home / "blobs").glob("*/**/*"))
    assert found == found | {"n_checked": n_objects, "findings": [], "orphans": []}


def logs_in(old, username):
    with requests.Session() as session:
        session.trust_env = False
        csrf = session.get(f"{old.url}/login/").cookies["csrftoken"]
        form = {"username": username, "password": PASSWORD, "csrfmiddlewaretoken": csrf}
        return session.post(f"{old.url}/login/", form, allow_redirects=False).is_redirect


def test_it_answers_as_it_did_and_its_unfinished_work_goes_on(old, request):
    expected = json.loads((old.home / "expected.json").read_text())
    verify(old)
    old.serve("--no-worker", "--no-scheduler")
    for who, route, answer in answers_in(expected):
        assert known_part(ask(old, who, route).json(), answer) == answer, route
    assert logs_in(old, "north-physician")
    read_live(old, expected)

    record_system, recordings = request.getfixturevalue("record_system"), expected["recordings"]
    for name, each in recordings.items():
        admin = f"{each['site']}-admin"
        if name.endswith("deleted"):
            ask(old, admin, each["route"] + "undelete/", "POST")
        if name.endswith("held"):
            ask(old, admin, each["route"] + "release/", "POST", json={"patient": "N-1"})
    old.start("worker")
    for each in recordings.values():
        old.await_stored(each["route"], token_of(f"{each['site']}-admin"))
        read(old, **each)
    eventually(lambda: not any((old.home / "blobs/uploads").iterdir()))
    eventually(lambda: not rows(old, UNSETTLED))
    read_live(old, expected)
    if ordered := recordings.get("east ordered"):
        [result] = (text for text in record_system.texts if ordered["route"][11:-1] in text)
        assert "Normal ECG" in result
        assert "ACC1" in result
        [(error,)] = rows(old, "SELECT last_error FROM archive_outgoing WHERE kind = 'commitment'")
        assert "be reached" in error
    old.close()
    verify(old)

    before = rows(old, WHOSE)
    rebuild(old)
    assert rows(old, WHOSE) == before
    assert len({row[0] for row in before}) == len(recordings)
    verify(old)


@pytest.mark.parametrize("old", VERSIONS[1:], indirect=True)
def test_its_store_alone_gives_it_back(old):
    """The entries are as that release wrote them. The first release had no ledger."""
    before = [sorted(rows(old, query), key=str) for query in IN_THE_LEDGER]
    assert all(before)
    rebuild(old)
    assert [sorted(rows(old, query), key=str) for query in IN_THE_LEDGER] == before


def rebuild(old):
    for path in old.home.glob("archive.sqlite3*"):
        path.unlink()
    old.start("rebuild").finish()


def rows(old, query):
    with closing(sqlite3.connect(old.home / "archive.sqlite3", 60)) as database, database:
        return database.execute(query).fetchall()


def layout(home):
    """Columns, indexes and triggers, without the SQL's wording, which is Django's to change."""
    with closing(sqlite3.connect(home / "archive.sqlite3")) as database:
        return set(
            database.execute(
                """SELECT part.type, part.name, c.name, c.type, c."notnull"
                FROM sqlite_master part LEFT JOIN pragma_table_info(part.name) c"""
            )
        )


def test_it_migrates_to_what_a_new_archive_is(old):
    """It would not, had a released migration been edited."""
    old.start("user", "list").finish()
    old.start("user", "list", ECGARCHIVE_HOME=str(old.folder / "new")).finish()
    assert layout(old.home) == layout(old.folder / "new")
