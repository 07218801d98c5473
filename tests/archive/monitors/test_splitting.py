"""A recording in which the patient changed is split, and an admin says whose each half is."""

import pytest
from typer.testing import CliRunner

from ecgarchive.archive.errors import ConflictError, RequestError
from ecgarchive.archive.models import Recording, Site
from ecgarchive.cli.main import app
from tests.archive.monitors.test_occupancy import adt
from tests.archive.streams.sender import Sender, finish
from tests.listeners.hl7.gateway import channels, lead, push, ramp, recordings

pytestmark = pytest.mark.usefixtures("ehr")


@pytest.fixture
def split(monkeypatch):
    monkeypatch.setattr("ecgarchive.service.startup.start", lambda: None)

    def split(id, at):
        line = ["recording", "split", str(id), "--at", at]
        return CliRunner().invoke(app, line, catch_exceptions=False).output

    return split


def release(hospital, *numbers):
    halves = recordings()[1:]
    assert [each.status for each in halves] == ["held", "held"]
    for half, number in zip(halves, numbers, strict=True):
        hospital.post(f"recordings/{half.pk}/release/", "admin", patient=number)
    finish(hospital)
    return recordings()[1:]


@pytest.mark.parametrize("is_filed", [True, False])
def test_each_sample_ends_in_one_half_at_its_own_time(hospital, split, is_filed):
    if is_filed:
        adt("A01", "A1", -60)
    for second in (*range(20), *range(22, 25)):
        waves = lead(ramp(100 * second, 100 * second + 100)), lead([second] * 5, "V", rate=5)
        push(second, *waves, patient="PID|||")
    [whole] = recordings()
    hospital.post(f"streams/{whole.pk}/close/", "admin")
    finish(hospital)
    adt("A01", "A1", -60), adt("A01", "B2", 12)

    said = split(whole.pk, "2024-03-01 12:00:12")
    before, after = release(hospital, "A1", "B2")
    assert str(after.pk) in said
    assert [each["samples"] for each in channels(hospital, before)] == [
        ramp(0, 1200),
        [n // 5 for n in range(60)],
    ]
    assert channels(hospital, after)[0]["samples"] == [
        *ramp(1200, 2000),
        *[None] * 200,
        *ramp(2200, 2500),
    ]
    assert (after.status, after.start_time) == ("stored", "2024-03-01T12:00:12+00:00")
    assert hospital.get(f"recordings/{whole.pk}/").status_code == 404
    assert not Recording.objects.filter(deleted_at=None).exclude(doubt="")
    adt("A03", "B2", 15)
    assert [bool(each.doubt) for each in recordings()[1:]] == [False, True]


def test_the_halves_of_a_lossy_recording_say_so_and_lose_no_more(hospital, split):
    sender = Sender(hospital, codec="spiht")
    sender.send(0, 30), sender.close(), finish(hospital)
    decoded = sender.read()
    split(sender.id, "2024-05-06T09:15:10+02:00")
    before, after = (channels(hospital, each) for each in release(hospital, "1", "2"))
    assert [a["samples"] + b["samples"] for a, b in zip(before, after, strict=True)] == decoded
    assert all("spiht" in row["lossy"] for half in recordings()[1:] for row in half.channels)


def test_what_cannot_be_split_stays_as_it_is(hospital, split):
    sender, inside = Sender(hospital), "2024-05-06 07:15:02"
    sender.send(0, 4)
    with pytest.raises(ConflictError, match="not been closed"):
        split(sender.id, inside)
    sender.close(), finish(hospital)
    with pytest.raises(RequestError, match="not inside"):
        split(sender.id, "2024-05-06 07:15:04")
    hospital.post(f"{sender.route}legal-hold/", "admin")
    with pytest.raises(ConflictError, match="legal hold"):
        split(sender.id, inside)
    assert Recording.objects.get().deleted_at is None


def test_a_split_that_awaits_approval_is_not_made_twice(hospital, split):
    Site.objects.update(require_approval=True)
    sender, inside = Sender(hospital), "2024-05-06 07:15:02"
    sender.send(0, 4), sender.close(), finish(hospital)
    assert "is approved" in split(sender.id, inside)
    with pytest.raises(ConflictError, match="waits for approval"):
        split(sender.id, inside)
    assert Recording.objects.count() == 3
