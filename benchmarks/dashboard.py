"""The admin's pages on a large archive: `python -m benchmarks.dashboard`.

The rows are synthetic and have no blobs, which these pages never read.
"""

import os
import random
import statistics
import tempfile
import time
from datetime import UTC, datetime, timedelta

_RECORDINGS, _PATIENTS, _DAYS, _RUNS = 100_000, 30_000, 3 * 365, 3
_ADDRESSES = (
    "/admin/",
    "/admin/queue/",
    "/admin/patients/",
    "/admin/audit/",
    "/api/v1/savings/breakdown/?by=patient&format=csv",
)


def _fill() -> None:
    from ecgarchive.archive import models

    draw, sites = random.Random(0), list(models.Site.objects.all())
    patients = [models.Patient(site=draw.choice(sites), number=str(n)) for n in range(_PATIENTS)]
    models.Patient.objects.bulk_create(patients)
    blobs = models.Blob.objects.bulk_create(
        models.Blob(key=str(n), n_bytes=draw.randrange(10**4, 10**6)) for n in range(_RECORDINGS)
    )
    origin = datetime(2023, 1, 1, tzinfo=UTC)
    recordings = models.Recording.objects.bulk_create(
        models.Recording(
            site=patient.site,
            patient=patient,
            fingerprint=blob.key,
            status="stored" if n % 100 else "queued",
            blob=blob if n % 100 else None,
            uploaded_at=origin + timedelta(days=_DAYS * n / _RECORDINGS),
            codec=draw.choice(["lossless", "beat", "spiht"]),
            lossless=False,
            channels=[{"label": "II", "sampling_rate": 500, "unit": "mV", "n_samples": 5000}] * 12,
            duration_s=10,
            original_bytes=4 * blob.n_bytes,
        )
        for n, (blob, patient) in enumerate((blob, draw.choice(patients)) for blob in blobs)
    )
    models.UploadedFile.objects.bulk_create(
        models.UploadedFile(recording=each, n_bytes=each.original_bytes, kept=not each.blob)
        for each in recordings
    )
    models.AuditEvent.objects.bulk_create(
        models.AuditEvent(site=each.site, action="upload", at=each.uploaded_at)
        for each in recordings
    )


def main() -> None:
    from ecgarchive.service.startup import start

    start()
    from django.db import connection
    from django.test import Client
    from django.test.utils import CaptureQueriesContext

    from ecgarchive.archive import accounts

    client = Client(headers={"Host": "localhost"})
    client.force_login(accounts.add_user("admin", "admin", ["north", "south", "west"]).user)
    _fill()
    for address in _ADDRESSES:
        times_s = []
        for _ in range(_RUNS):
            with CaptureQueriesContext(connection) as queries:
                began_s = time.process_time()
                response = client.get(address)
                response.getvalue()
                times_s.append(time.process_time() - began_s)
            assert response.status_code == 200, address
        print(f"{address}: {len(queries)} queries, {statistics.median(times_s):.2f} s of CPU")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(ECGARCHIVE_HOME=home, DATABASE_URL="", REDIS_URL="")
        main()
