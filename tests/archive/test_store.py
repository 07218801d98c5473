"""One contract for the folder and for a real S3 server."""

import io
import random
import socket
from datetime import UTC, datetime, timedelta

import pytest

import ecgarchive
from ecgarchive.archive import remote
from ecgarchive.archive.s3 import S3Store
from ecgarchive.archive.store import FolderStore, StoredObject, StoreUnavailableError
from ecgarchive.container import Container
from ecgarchive.errors import DamagedError
from ecgarchive.recording import Span
from ecgarchive.synthetic import synthetic_ecg


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    if request.param == "folder":
        return FolderStore(tmp_path)
    return S3Store(**request.getfixturevalue("s3_server").options())


@pytest.mark.parametrize("n_bytes", [0, 1, 70_000, 17 * 2**20])
def test_ranges_are_slices_of_what_was_put(store, n_bytes):
    draw = random.Random(n_bytes)
    data = draw.randbytes(n_bytes)
    content = io.BytesIO(data)
    store.put("a/b", content)
    assert not content.closed
    ranges = [(0, n_bytes), (0, 0), (n_bytes, 5), (n_bytes + 9, 1), (n_bytes // 2, n_bytes + 1)]
    ranges += [(draw.randint(0, n_bytes), draw.randint(1, 5000)) for _ in range(5)]
    for offset, length in ranges:
        assert store.read("a/b", offset, length) == data[offset : offset + length]


def test_listing_and_deleting(store):
    store.check()
    sizes = {"one/a": 1, "one/deep/b": 2, "onerous": 3, "two/c": 4}
    for key, n_bytes in sizes.items():
        store.put(key, io.BytesIO(bytes(n_bytes)))
    for prefix in ("", "one", "one/", "one/de", "three/"):
        expected = {key: n for key, n in sizes.items() if key.startswith(prefix)}
        assert {each.key: each.n_bytes for each in store.list(prefix)} == expected
    assert abs(next(store.list()).modified_at - datetime.now(UTC)) < timedelta(minutes=5)
    for _ in range(2):
        store.delete("two/c")
    with pytest.raises(DamagedError, match="two/c is missing"):
        store.read("two/c", 0, 1)


def test_trouble_with_the_server_is_not_taken_for_damage(s3_server):
    with socket.socket() as never_listens:
        never_listens.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{never_listens.getsockname()[1]}"
        for wrong in ({"endpoint_url": down}, {"bucket": "absent"}, {"secret_access_key": "no"}):
            with pytest.raises(StoreUnavailableError):
                S3Store(**s3_server.options() | wrong).read("key", 0, 1)


@pytest.mark.parametrize("duration_s", [10, 3600])
def test_a_repeated_read_is_one_round_trip(s3_server, monkeypatch, duration_s):
    signal, store = synthetic_ecg(duration_s, 250), S3Store(**s3_server.options())
    blob = ecgarchive.compress(signal)
    store.put("blob", io.BytesIO(blob))
    trips, read = [], S3Store.read
    monkeypatch.setattr(S3Store, "read", lambda *args: trips.append(args) or read(*args))
    for start in (duration_s * 125, duration_s * 125 + 100):
        trips.clear()
        container = Container(remote.remembering(StoredObject(store, "blob", len(blob))))
        [lead] = container.read([Span(1, start, start + 100)])
        assert list(lead.samples) == list(signal.channels[1].samples[start : start + 100])
    assert len(trips) == 1
