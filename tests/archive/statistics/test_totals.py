"""Running totals and the patients' directory, against plain loops over randomly changed rows."""

import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from ecgarchive.archive.models import Blob, Patient, Recording, Site, UploadedFile
from ecgarchive.archive.patients import listing as directory
from ecgarchive.archive.statistics import savings, totals
from ecgarchive.archive.users import permissions

MIDNIGHT = datetime(2024, 3, 1, tzinfo=UTC)


def change_something(draw, patients):
    def blob():
        return Blob.objects.create(key=draw.randbytes(8).hex(), n_bytes=draw.randrange(1000))

    patient, rows = draw.choice(patients), list(Recording.objects.order_by("fingerprint"))
    if not rows or draw.random() < 0.35:
        new = Recording.objects.create(
            site=patient.site,
            patient=patient,
            fingerprint=draw.randbytes(8).hex(),
            uploaded_at=MIDNIGHT + timedelta(hours=12 * draw.randrange(-4, 4)),
            codec="lossless",
            lossless=True,
            channels=[],
            duration_s=10,
            original_bytes=draw.randrange(5000),
        )
        for _ in range(2):
            UploadedFile.objects.create(recording=new, n_bytes=draw.randrange(2500))
        return
    one = Recording.objects.filter(pk=draw.choice(rows).pk)
    draw.choice(
        [
            lambda: one.update(blob=blob(), model_bytes=draw.randrange(50), codec="beat"),
            lambda: one.update(lossless_copy=draw.choice([blob(), None])),
            lambda: one.update(patient=patient, site=patient.site, status="queued"),
            lambda: one.update(patient=None, status="held"),
            lambda: one.update(entry_bytes=draw.randrange(50)),
            lambda: one.update(analysis_bytes=draw.randrange(50)),
            lambda: one.update(deleted_at=MIDNIGHT),
            lambda: UploadedFile.objects.filter(recording__in=one).update(kept=False),
            one.delete,
        ]
    )()


@pytest.fixture
def patients(hospital):
    sites = Site.objects.order_by("name")
    return [Patient.objects.create(site=site, number=str(n)) for site in sites for n in range(9)]


def bytes_by(recordings, key):
    found = Counter()
    for each in recordings:
        blobs = sum(blob.n_bytes for blob in (each.blob, each.lossless_copy) if blob)
        kept = sum(file.n_bytes for file in each.files.all() if file.kept)
        beside = each.entry_bytes + each.analysis_bytes if each.blob else 0
        found[key(each)] += blobs + kept + each.model_bytes + beside
    return dict(found)


@pytest.mark.parametrize("most_apart", [0, 100])
def test_totals_follow_every_change(hospital, patients, monkeypatch, most_apart):
    monkeypatch.setattr(totals, "_SAMPLED", 1)
    monkeypatch.setattr(totals, "_ROWS_PER_LOOKUP", 1)
    monkeypatch.setattr(totals, "_MOST_PATIENTS_APART", most_apart)
    draw, admin = random.Random(most_apart), hospital.logins["admin"].user
    selections = [
        ({}, {}),
        ({"codec": "beat"}, {"codec": "beat"}),
        ({"site": "south"}, {"site__name": "south"}),
        ({"uploaded_after": MIDNIGHT}, {"uploaded_at__gte": MIDNIGHT}),
        ({"uploaded_before": MIDNIGHT}, {"uploaded_at__lt": MIDNIGHT}),
        ({"status": "held"}, {"status": "held"}),
        (
            {"codec": "lossless", "uploaded_after": MIDNIGHT},
            {"codec": "lossless", "uploaded_at__gte": MIDNIGHT},
        ),
    ]
    for step in range(30):
        for _ in range(3):
            change_something(draw, patients)
        filters, where = selections[step % len(selections)]
        rows = permissions.recordings_with_deleted(admin).filter(**where)
        window, listed = savings.window_of(admin, filters), list(rows.prefetch_related("files"))
        total, lines = savings.tally(rows, window), savings.ByPatient(rows, window)
        by_day = {day: group.stored_bytes for day, group in total.by_day.items()}
        assert by_day == bytes_by(listed, lambda each: each.uploaded_at.date())
        assert total.n_recordings == len(listed)
        assert total.original_bytes == sum(each.original_bytes for each in listed)
        by_patient = {line.group["patient"]: line.tally.stored_bytes for line in lines}
        assert by_patient == bytes_by(listed, lambda each: each.patient and each.patient.number)
        assert lines.count() == len(by_patient)
        assert lines[1:3] == list(lines)[1:3]
    assert savings.window_of(admin, {"uploaded_after": MIDNIGHT + timedelta(hours=1)}) is None


def test_a_change_that_the_savings_do_not_count_has_nothing_summed_again(patients):
    draw = random.Random(3)
    for _ in range(5):
        change_something(draw, patients)
    totals.refresh()
    assert Recording.objects.update(is_reviewed=True, location="Ward 7")
    with CaptureQueriesContext(connection) as queries:
        totals.refresh()
    assert not [query for query in queries if "INSERT" in query["sql"]]


def test_every_page_of_the_directory_is_in_order_of_latest_upload(patients):
    draw = random.Random(1)
    for _ in range(60):
        change_something(draw, patients)
    listing = directory.LatestFirst(Patient.objects.all())
    for size in (1, 5, 30):
        found = [each for at in range(0, listing.count(), size) for each in listing[at : at + size]]
        assert sorted(each.pk for each in found) == sorted(each.pk for each in patients)
        own = [[r.uploaded_at for r in each.recordings.filter(deleted_at=None)] for each in found]
        assert [each.n_recordings for each in found] == list(map(len, own))
        latest = [max(times, default=datetime.min.replace(tzinfo=UTC)) for times in own]
        assert latest == sorted(latest, reverse=True)
        assert own[0]
        assert not own[-1]


def test_more_data_takes_no_more_queries(hospital, patients):
    def counts():
        totals.refresh()
        found = {}
        for who, addresses in {
            "physician": ["/api/v1/recordings/", "/api/v1/patients/?search=1"],
            "admin": ["/admin/", "/admin/queue/", "/admin/patients/", "/api/v1/savings/"],
        }.items():
            client = hospital.client(None)
            client.force_login(hospital.logins[who].user)
            for address in addresses:
                with CaptureQueriesContext(connection) as queries:
                    assert client.get(address).status_code == 200
                found[address] = len(queries)
        return found

    hospital.accepted(patient="1")
    few, draw = counts(), random.Random(2)
    for _ in range(100):
        change_something(draw, patients)
    assert counts() == few
