"""The backups of the golden archives. test_restore.py has the first release's."""

import json
from datetime import UTC, datetime

import pytest
from django.test import Client

from ecgarchive.archive.audit import chain_check
from ecgarchive.archive.dicom import index
from ecgarchive.archive.integrity import backups, verification
from ecgarchive.archive.models import Order, Site
from ecgarchive.archive.patients import beds
from tests.archive.storage.test_store_marker import use_store
from tests.golden.archives import (
    BACKUPS,
    FOLDER,
    VERSIONS,
    answers_in,
    digests_of,
    known_part,
    token_of,
)
from tests.listeners.hl7 import gateway
from tests.listeners.hl7.record_system import pid

pytestmark = pytest.mark.django_db(transaction=True)


def ask(who, route):
    client = Client(headers={"Authorization": f"Bearer {token_of(who)}"})
    return client.get(f"/api/v1/{route}").json()


def without_sizes(answer):
    """The restore has written the ledger anew, whose entries count as stored bytes."""
    if isinstance(answer, dict):
        return {key: without_sizes(each) for key, each in answer.items() if key != "stored_bytes"}
    return list(map(without_sizes, answer)) if isinstance(answer, list) else answer


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_it_is_restored_whole(version, settings, tmp_path):
    use_store(settings, tmp_path / "store")
    assert backups.restore(BACKUPS / version).damage == []
    assert not any(verification.check_all())
    assert chain_check.check().faults == []

    expected = json.loads((FOLDER / version / "expected.json").read_text())
    for who, route, answer in answers_in(expected):
        if route != "savings/":
            given = known_part(ask(who, route), answer)
            assert without_sizes(given) == without_sizes(answer), route
    for route, samples in expected["live"].items():
        channels = ask("east-physician", route + "segment/")["channels"]
        assert digests_of(channel["samples"] for channel in channels) == samples

    site, noon = Site.objects.get(name="east"), datetime(2024, 3, 1, 12, tzinfo=UTC)
    orders = Order.objects.order_by("accession").values_list("accession", "state")
    assert list(orders) == [("ACC1", "done"), ("ACC2", "scheduled")]
    [stay] = beds.stays_in(site, beds.Bed(*gateway.BED.split("^")), noon, noon.replace(hour=13))
    assert stay.patient.number == "E-1"
    index.run_due(1)
    assert index.offered(site).get(accession="ACC1").recording.order.accession == "ACC1"
    gateway.push(
        2, gateway.lead(gateway.ramp(200, 300)), patient=pid("E-1", "Synthetic^Bea", "19800304")
    )
    monitored = ask("east-physician", [*expected["live"]][-1] + "segment/")
    assert monitored["channels"][0]["samples"] == gateway.ramp(0, 300)
