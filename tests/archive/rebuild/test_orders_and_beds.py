"""What the record system was told is applied comes back with its chart."""

import pytest

from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import BedEvent, FormerNumber, Order, Recording
from ecgarchive.archive.storage import store_marker
from tests.archive.helpers import days_pass
from tests.archive.patients.people import merge
from tests.archive.rebuild.test_rebuild import (
    lose_database_and_rebuild,
    rebuild,
    set_back,
    snapshot,
)
from tests.listeners.hl7.record_system import (
    chart,
    details,
    ecg_files,
    line,
    pid,
    register,
    send,
)

pytestmark = pytest.mark.django_db(transaction=True)

LATER = "20240301130000"


def order(n, control="NW", number="A1", **options):
    request = line("OBR", f4="93000^12-lead ECG", f18=f"ACC{n}")
    visit = "PV1||I|ICU^1^A"
    send("ORM^O01", pid(number), visit, f"ORC|{control}|P{n}^EHR", request, **options)


def answer(hospital, n):
    return hospital.stored(ecg_files(identifiers={"accession": f"ACC{n}"}), patient="A1")


def records():
    def rows(table):
        found = table.objects.values()
        return sorted((row | {"id": 0, "site_id": 0} for row in found), key=repr)

    answered = set(Recording.objects.values_list("pk", "order__accession"))
    return rows(Order), rows(BedEvent), rows(FormerNumber), answered


def test_each_change_outlasts_the_database(hospital):
    store_marker.claim_store()
    writing.write_everything()
    register()
    routes, copies = [], []

    def erase(route):
        hospital.post(route + "delete/", "admin")
        days_pass(hospital, 31)

    for change in (
        lambda: [send("ADT^A01", pid(), "PV1||I|ICU^1^A"), order(1), order(2), order(3)],
        lambda: order(3, "CA", at=LATER),
        lambda: [routes.append(answer(hospital, n)) for n in (1, 2)],
        lambda: send("ADT^A03", pid(), "PV1||I", at=LATER),
        lambda: send("ADT^A13", pid(), at=LATER),
        lambda: hospital.post(routes[0] + "move/", "admin", patient="B2"),
        lambda: [merge(hospital, "A1", into="B2"), order(4, at=LATER)],
        lambda: hospital.post(f"patients/{chart('A1').pk}/unmerge/", "admin"),
        lambda: erase(routes[1]),
        lambda: send("ADT^A47", pid("C3"), "MRG|A1", at=LATER),
    ):
        before = records()
        change()
        assert (expected := records()) != before
        lose_database_and_rebuild(hospital)
        assert records() == expected
        copies.append(snapshot())
    set_back(copies[2])
    rebuild()
    assert records() == expected


def test_an_erasure_that_an_older_database_missed_spares_what_came_after_it(hospital):
    store_marker.claim_store()
    writing.write_everything()
    register(), order(1)
    route = answer(hospital, 1)
    older = snapshot()
    hospital.post(route + "delete/", "admin")
    days_pass(hospital, 31)
    send("ADT^A01", pid(), "PV1||I|ICU^1^A", at=LATER), order(2, at=LATER), order(2, "CA", at=LATER)
    expected = records()
    assert list(map(len, expected)) == [1, 1, 0, 0]
    set_back(older)
    assert rebuild().recordings.n_erased == 1
    assert (records(), details()[0]) == (expected, "Berg^Anna")
