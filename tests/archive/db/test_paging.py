import pytest

from ecgarchive.archive.db import paging
from ecgarchive.archive.models import Patient, Site


@pytest.mark.parametrize("few", [0, 100])
def test_pages_keep_the_filter_and_the_order(db, monkeypatch, few):
    monkeypatch.setattr(paging, "FEW", few)
    monkeypatch.setattr(paging, "_MOST_LISTED", few)
    for site in (Site.objects.create(name=name) for name in "AB"):
        for number in range(9):
            Patient.objects.create(site=site, number=str(number), name=site.name)
    odd = paging.among(Patient.objects.filter(number__in="13579"), "pk")
    rows = paging.Paged(Patient.objects.filter(odd, site__name="B").order_by("-number"))
    pages = [[each.name + each.number for each in rows[at : at + 3]] for at in (0, 3, 6)]
    assert (rows.count(), pages) == (4, [["B7", "B5", "B3"], ["B1"], []])
