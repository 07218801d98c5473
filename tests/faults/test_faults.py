"""The short form of `make bench ARGS=faults`."""

import gc
import logging
import os
import re
from dataclasses import replace

import pytest

from tests.conftest import unavailable
from tests.faults import stages
from tests.faults.book import Order
from tests.faults.campaign import campaign

pytestmark = pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")


@pytest.fixture(autouse=True)
def _collect_sockets(caplog):
    """pynetdicom leaves the socket of an association that broke off to the garbage collector."""
    caplog.set_level(logging.CRITICAL, "pynetdicom")  # or its logged errors would keep them
    yield
    gc.collect()


def test_a_short_day_on_a_cluster_loses_nothing_and_neither_does_a_rebuild(tmp_path):
    if not os.environ.get("ECGARCHIVE_TEST_POSTGRES_URL"):
        unavailable("set ECGARCHIVE_TEST_POSTGRES_URL for the tests of the cluster set-up")
    with campaign(tmp_path, is_cluster=True, seed=1, has_mirror=True) as run:
        run.day(
            [
                ("kill_process", "dicom: answer unsent"),
                ("kill_process", "worker: rows uncommitted"),
                ("kill_process", "result: acknowledged"),
            ],
            [("kill_machine", "hl7: entry unwritten"), ("kill_process", "stream: piece kept")],
            [
                ("outage", "database", "web: rows uncommitted"),
                ("outage", "store", "worker: blob written"),
                ("outage", "redis", "web: entry written"),
            ],
            [("mishap", "cut", "waveform"), ("mishap", "duplicate", "store")],
            [("mishap", "cut", "result"), ("damage", "flip", "blob", "main")],
        )
        assert (run.missed, run.verdict().findings) == ([], [])
        run.rebuild()
        verdict = run.verdict()
    assert verdict.findings == []
    assert verdict.statuses["stored"] >= len(run.book.parcels) > 5


def test_with_a_mirror_no_loss_of_one_part_loses_a_recording(tmp_path):
    with campaign(tmp_path, is_cluster=False, seed=1, has_mirror=True) as run:
        run.inject(
            [
                ("damage", "cut", "model", "mirror"),
                ("damage_upload", "remove", "main"),
                ("unmount", "main", "web: one file kept"),
                ("set_database_back",),
                ("lose_database_and_store",),
            ]
        )
        assert (run.missed, run.verdict().findings) == ([], [])

        with run.rig.switched_off():  # or the mirror's upkeep might mend them
            blob, entry = (
                min(run.rig.ask("objects", "mirror", kind))
                for kind in ("recordings/", "ledger/sites/")
            )
            for key in (blob, entry):
                run.rig.ask("overwrite_object", "mirror", key, b"damaged")
        kept = next(parcel for parcel in run.book.parcels if not parcel.is_erased)
        kept.is_erased = True
        found = "\n".join(run.verdict(patience_s=0).findings)
    for expected in (f"{blob} in the mirror", "lost: the entry of", f"revived: {kept.label}"):
        assert expected in found


def test_an_embedded_archive_keeps_all_that_it_accepted_and_the_audit_can_fail(tmp_path):
    with campaign(tmp_path, is_cluster=False, seed=1) as run:
        run.inject([("kill_idle",), ("poison", stages.KILLS_PROCESS)])
        for episode in ("cart", "folder", "reading", "upload", "merge", "stream", "monitor"):
            run.hospital.begin(episode)
        run.inject(
            [
                ("kill_machine", "worker: models written"),
                ("outage", "disk", "web: body unread"),
                ("kill_process", "part: kept"),
            ]
        )
        verdict = run.verdict()
        assert (run.missed, verdict.findings, verdict.statuses["failed"]) == ([], [], 1)
        assert verdict.n_models

        expected = [*falsify_the_book(run), *spoil_the_archive(run)]
        found = "\n".join(run.verdict(patience_s=0).findings)
    assert [each for each in expected if not re.search(each, found)] == []


def falsify_the_book(run):
    """Yield the finding that each change must lead to."""
    book = run.book
    cart, folder = (next(p for p in book.parcels if p.way == way) for way in ("dicom", "folder"))
    first, second, third, *_ = (p for p in book.parcels if p.label.startswith("ecg"))
    for parcel in (first, cart, folder):
        name = max(parcel.files)
        parcel.files[name] = re.sub(rb"Synthetic|250", lambda m: m[0][::-1], parcel.files[name])
        yield f"wrong: files of {parcel.label}"
    cart.signal.channels[0].samples[7] += 1
    yield f"wrong: samples of {cart.label}"
    first.number, first.is_on_hold, first.is_in_audit_log = "another", True, False
    first.fields["codec"] = "another"
    for what in ("chart of", "legal hold of", "audit log for", "undelivered: the result of"):
        yield f"{what} {first.label}"
    yield from (f"result of {first.label} stays in", f"{first.label} has the codec")
    second.answers.append((202, "another id"))
    yield f"duplicated: {second.label}"
    book.parcels.remove(third)
    yield from (f"{what} {min(third.ids)}" for what in ("nobody sent recording", "a result for"))
    unsent = run.hospital.sender.parcel()
    unsent.answers.append((202, "an id that the archive forgot"))
    yield f"lost: {unsent.label}"
    cart.readings.append("Never confirmed")
    yield f"undelivered: the last reading of {cart.label}"
    yield f"wrong: readings of {cart.label}"
    result = next(each for each in book.results if each.accession == folder.order.accession)
    book.results += [replace(result, control_id=str(n)) for n in range(4)]
    book.results.append(replace(result, content="other words", name="Another^Name"))
    yield f"duplicated: a result of {folder.label}"
    yield from (f"two results of {folder.label}", f"{folder.label} names Another")
    for stream in book.streams:
        stream.samples[1][-1] += 1
        stream.is_closed = True
        yield f"wrong: samples of {stream.label}"
    yield r"stuck: monitor\d+ is live"
    book.commitments["1.2.3"] = None
    yield "undelivered: commitment 1.2.3"
    stranger = book.new_person()
    book.people[stranger.number] = stranger
    yield f"wrong: chart {stranger.number}"
    next(order for order in book.orders if order.is_open).is_open = False
    book.orders.append(Order("ACC0", stranger))
    book.bed_events[0] = (stranger.number, "admission", "ICU^9^9")
    for kind in ("lost", "duplicated"):
        yield from (f"{kind}: the order", f"{kind}: the bed event")
    with (run.rig.folder / "log").open("a") as log:
        print(stranger.name, file=log)
    yield "private: the log has Synthetic"


def spoil_the_archive(run):
    ask = run.rig.ask
    [(key,)] = ask("sql", "SELECT max(key) FROM archive_blob WHERE key LIKE 'mod%%'")
    ask("remove_object", "main", key)
    yield from (f"lost: object {key}", "stored_bytes, not")
    _, parcel, *_ = (each for each in run.book.parcels if each.label.startswith("ecg"))
    for key in ask("objects", "main", "recordings/"):
        if any(id.replace("-", "") in key for id in parcel.ids):
            ask("remove_object", "main", key)
    yield f"lost: {parcel.label} cannot be read"
    ask("sql", "UPDATE archive_recording SET status = 'queued' WHERE status = 'failed'")
    yield from (f"stuck: {stages.KILLS_PROCESS}", "stuck: recording")
    ask("sql", "UPDATE archive_recording SET doubt = 'Whose?', is_reviewed = true")
    yield "wrong: doubt about"
    ask("sql", "UPDATE archive_recording SET ordered = NULL")
    yield "wrong: order of"
    ask("sql", "UPDATE archive_outgoing SET sent_at = NULL, next_try_at = '2999-01-01 00:00'")
    yield "stuck: a result in the outbox"
