"""What is left of a name once a patient's last recording is erased."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest
from django.apps import apps
from django.db import IntegrityError, connection
from django.test import Client

import ecgarchive
from ecgarchive.archive.audit import chain_check, personal_details
from ecgarchive.archive.db import dump
from ecgarchive.archive.models import AuditEvent, Patient
from tests.archive.helpers import days_pass, row
from tests.deployment import Deployment
from tests.golden.archives import FOLDER

NAMES = ("quillfeather", "zebedee", "marchbanks", "thistlewood", "1931-07-09")


def named(hospital, name, **fields):
    stated = {"patient": {"name": name, "birth_date": "1931-07-09"}}
    blob = ecgarchive.compress(replace(hospital.signal, metadata=stated))
    return hospital.stored({f"{name}.ecgz": blob}, **fields)


def erase(hospital, route):
    assert hospital.post(route + "delete/", "admin").status_code == 200
    days_pass(hospital, 31)


def names_left():
    """In any row, and on SQLite in any byte of the database's files."""
    tables = apps.get_models()
    found = json.dumps([list(dump.rows_of(table)) for table in tables]).encode()
    if connection.vendor == "sqlite":
        path = Path(connection.settings_dict["NAME"])
        found += b"".join(file.read_bytes() for file in path.parent.glob(f"{path.name}*"))
    return {name for name in NAMES if name.encode() in found.lower()}


def corrections(hospital):
    events = hospital.get("audit/", "admin", action="correct_patient").json()["results"]
    return [event["detail"]["after"] for event in events if "after" in event["detail"]]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("max_rewritten_bytes", [0, personal_details.MAX_REWRITTEN_BYTES])
def test_no_name_outlasts_the_last_recording(hospital, monkeypatch, max_rewritten_bytes):
    monkeypatch.setattr(personal_details, "MAX_REWRITTEN_BYTES", max_rewritten_bytes)
    first = named(hospital, "Zebedee Quillfeather", patient="A")
    second = named(hospital, "Zebedee Marchbanks", patient="A-OLD")
    chart, other = row(first).patient_id, row(hospital.stored(patient="B")).patient_id
    hospital.patch(f"patients/{other}/", name="Someone Else")
    merged = hospital.post(f"patients/{row(second).patient_id}/merge/", "admin", into="A")
    assert merged.status_code == 200
    hospital.patch(f"patients/{chart}/", name="Zebedee Thistlewood")
    for who, address in [
        ("physician", "/api/v1/patients/?search=Quillfeather&birth_date=1931-07-09"),
        ("physician", "/api/v1/recordings/?patient=Quillfeather"),
        ("physician", "/api/v1/fhir/Patient?name=Thistlewood&birthdate=1931-07-09"),
        ("physician", "/api/v1/fhir/Patient?name=Thistlewood"),
        ("physician", "/patients/?q=Zebedee"),
        ("admin", "/admin/patients/?q=Marchbanks"),
        ("admin", "/admin/audit/?patient=Marchbanks"),
    ]:
        browser = Client()
        browser.force_login(hospital.logins[who].user)
        browser.get(address)
    assert names_left() == set(NAMES)

    erase(hospital, first)
    assert corrections(hospital)[0]["name"] == "Zebedee Thistlewood"
    erase(hospital, second)
    assert names_left() == set()
    assert corrections(hospital) == [{"number": "A"}, {"number": "B", "name": "Someone Else"}]
    assert Patient.objects.get(pk=chart).number == "A"
    assert chain_check.check().faults == []


@pytest.mark.django_db(transaction=True)
def test_the_scrub_is_tried_again_after_a_long_read(hospital, monkeypatch):
    route = named(hospital, "Zebedee Quillfeather")
    if connection.vendor == "sqlite":
        monkeypatch.setattr("ecgarchive.archive.db.scrub._WAIT_MS", 1)
        with closing(sqlite3.connect(connection.settings_dict["NAME"])) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM archive_patient").fetchall()
            erase(hospital, route)
            assert personal_details.scrub_after_erasures(0) == 0
    else:
        erase(hospital, route)
    assert personal_details.scrub_after_erasures(0) == AuditEvent.objects.latest("pk").pk
    assert names_left() == set()


@pytest.mark.django_db(transaction=True)
def test_the_migration_moves_names_out_of_the_log_and_back(hospital):
    migration = import_module("ecgarchive.archive.migrations.0006_first_release_data")
    details = {
        "view": {"query": {"name": "Zebedee", "page": "2"}},
        "correct_patient": {"before": {"number": "A"}, "after": {"number": "A", "name": "Zebedee"}},
    }
    for action, detail in details.items():
        AuditEvent.objects.create(action=action, detail=detail)
    for step, is_in_log in ((migration._move_out, False), (migration._move_back, True)):
        with connection.schema_editor() as editor:
            step(apps, editor)
        events = AuditEvent.objects.all()
        assert {event.action: event.whole_detail for event in events} == details
        assert {"Zebedee" in str(event.detail) for event in events} == {is_in_log}
        with pytest.raises(IntegrityError, match="append-only"):
            events.update(action="view")


FIRST_RELEASE_SEARCH = """
INSERT INTO archive_auditevent (at, site_id, action, detail)
VALUES ('2026-01-01 00:00:00', 1, 'view', '{"query": {"search": "%s", "page": "2"}}')
"""
FIRST_RELEASE_SECRETS = """
INSERT INTO archive_auditevent (at, site_id, user_id, action, detail)
SELECT '2026-01-02 00:00:00', 1, id, column1, '{"account": "north-physician"}'
FROM archive_user, (VALUES ('issue_token'), ('reset_password')) WHERE username = 'north-admin';
INSERT INTO archive_token (created_at, user_id, sha256)
SELECT '2026-01-02 00:00:00.01', id, 'earlier' FROM archive_user WHERE username = 'north-physician';
"""
AFTER_THE_UPGRADE = """
from ecgarchive.service.startup import start
start()
from django.utils import timezone
from ecgarchive.archive.audit import chain_check, personal_details
from ecgarchive.archive.models import AuditEvent, Recording
from ecgarchive.archive.retention import deletion

def searches():
    events = AuditEvent.objects.filter(detail__query__page="2").order_by("pk")
    return [event.whole_detail["query"]["search"] for event in events]

assert searches() == ["quillfeather, z", "Elsewhere"]
held = Recording.objects.filter(status="held")
held.update(stated_patient={"name": "Zebedee Quillfeather"}, erase_at=timezone.now())
deletion.erase_due()
assert personal_details.scrub_after_erasures(0)
assert searches() == ["…", "Elsewhere"]
outcome = chain_check.check()
assert (outcome.faults, outcome.n_events) == ([], AuditEvent.objects.count())
"""


def test_the_first_releases_events_join_the_chain_and_lose_their_words(tmp_path):
    old = Deployment(tmp_path, {})
    shutil.copytree(FOLDER / "0.1.0", old.home)
    with closing(sqlite3.connect(old.home / "archive.sqlite3")) as database, database:
        for words in ("quillfeather, z", "Elsewhere"):
            database.execute(FIRST_RELEASE_SEARCH % words)
        database.executescript(FIRST_RELEASE_SECRETS)
    subprocess.run(
        [sys.executable, "-c", AFTER_THE_UPGRADE], env=os.environ | old.variables, check=True
    )
    assert not any(b"quillfeather" in file.read_bytes() for file in old.home.glob("archive.sq*"))
    with closing(sqlite3.connect(old.home / "archive.sqlite3")) as database:
        issued = "SELECT issued_by FROM archive_token WHERE sha256 = 'earlier'"
        setter = "SELECT password_set_by FROM archive_user WHERE username = 'north-physician'"
        assert database.execute(f"{issued} UNION ALL {setter}").fetchall() == [("north-admin",)] * 2
        with pytest.raises(sqlite3.IntegrityError, match="append-only"):
            database.execute("UPDATE archive_auditevent SET action = 'view'")
