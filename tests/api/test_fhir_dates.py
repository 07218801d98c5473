"""A searched day goes by the recording's own clock, however far that is from UTC."""

import operator
from datetime import datetime, timedelta
from itertools import product

from ecgarchive.api.fhir import date_search
from ecgarchive.archive.models import Patient, Recording, Site

PREFIXES = {name: getattr(operator, name) for name in ("eq", "ne", "gt", "ge", "lt", "le")}
DAYS = ("2023", "2024", "2024-01", "2023-12", "2024-02", "2023-12-31", "2024-01-02", "9999", "0001")


def test_every_prefix_agrees_with_a_comparison_of_the_written_dates(db):
    site = Site.objects.create(name="north")
    for hours, zone in product((*range(-75, 100, 15), 743, 744), ("-23:59", "+00:00", "+23:59")):
        start = (datetime(2024, 1, 1) + timedelta(hours=hours)).isoformat() + zone
        instant = datetime.fromisoformat(start)
        Recording.objects.create(
            site=site,
            patient=Patient.objects.create(site=site, number=start, birth_date=start[:10]),
            fingerprint=start,
            start_time=start,
            recorded_at=instant.astimezone(),
            lossless=True,
            channels=[],
            duration_s=10,
            original_bytes=1,
        )
    starts = list(Recording.objects.values_list("start_time", flat=True))
    for (prefix, compare), day in product(PREFIXES.items(), DAYS):
        expected = {start for start in starts if compare(start[: len(day)], day)}
        taken = date_search.matching(prefix + day, "start_time", "recorded_at")
        born = date_search.matching(prefix + day, "birth_date")
        assert {each.start_time for each in Recording.objects.filter(taken)} == expected
        assert {each.number for each in Patient.objects.filter(born)} == expected
