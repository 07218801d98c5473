"""A stored record that is mutated, even inside its checksum, is read or named as damaged."""

import gzip
import hashlib
import json
import zlib
from contextlib import contextmanager

import pytest
from django.db import transaction

from ecgarchive.archive.ingest import rereading
from ecgarchive.archive.integrity import backups
from ecgarchive.archive.integrity.backup_folder import reading
from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import StreamPart, StreamPiece, Supplement
from ecgarchive.archive.rebuild.run import rebuild
from ecgarchive.archive.storage import store_marker
from ecgarchive.container import Container
from ecgarchive.errors import DamagedError
from tests.api.test_whole_record import files_of, stored_earlier  # noqa: F401
from tests.archive.patients import people
from tests.archive.rebuild.test_rebuild import empty_the_database
from tests.archive.streams.sender import Sender, fold
from tests.golden.mutation import with_one_record_mutated
from tests.mutation import assert_read_or_refused, mutate_bytes, mutate_json, pick


@contextmanager
def replaced(path, mutate):
    whole = path.read_bytes()
    path.write_bytes(mutate(whole))
    try:
        yield
    finally:
        path.write_bytes(whole)


def read(hospital, route, causes=("damaged",)):
    response = hospital.get(route)
    if response.status_code != 200:
        assert response.json()["code"] in causes, response.content
        raise DamagedError(response.json()["detail"])
    return response


@pytest.mark.django_db(transaction=True)
def test_mutated_ledger_entries(hospital):
    store_marker.claim_store()
    Sender(hospital).send(0, 1)
    people.send(hospital, people.MAN)
    hospital.work()
    writing.write_everything()
    empty_the_database()
    whole = {path: path.read_bytes() for path in hospital.objects("ledger")}

    def rebuild_with_a_mutant(random):
        for path in hospital.objects("ledger"):
            path.unlink()
        for path, data in whole.items():
            path.write_bytes(data)
        path = pick(list(whole), random)
        resealed = gzip.compress(mutate_json(gzip.decompress(whole[path]), random))
        path.write_bytes(resealed if random.integers(4) else mutate_bytes(whole[path], random))
        empty_the_database()
        if problems := rebuild().problems:
            raise DamagedError(problems[0])

    assert_read_or_refused("ledger", 8, rebuild_with_a_mutant)


@pytest.mark.django_db(transaction=True)
def test_a_mutated_catalogue_of_a_backup(hospital, tmp_path):
    hospital.stored(people.file())
    backups.back_up(folder := tmp_path / "backup")
    names = [path.relative_to(folder / "second-copy") for path in folder.glob("second*/**/*.json*")]
    names = sorted(name for name in names if (folder / name).stat().st_size)

    def resealed(data, random):
        said = json.loads(mutate_json(data, random))
        if isinstance(said, dict):
            said.pop("sha256", None)
            said["sha256"] = hashlib.sha256(json.dumps(said).encode()).hexdigest()
        return json.dumps(said, indent=1).encode()

    def check_with_a_mutant(random):
        name = pick(names, random) if random.integers(2) else "manifest.json"
        how = resealed if name == "manifest.json" and random.integers(4) else mutate_bytes
        mutant = how((folder / name).read_bytes(), random)
        with (
            replaced(folder / name, lambda _: mutant),
            replaced(folder / "second-copy" / name, lambda _: mutant),
        ):
            if damage := reading.check(folder).damage:
                raise DamagedError(damage[0])

    assert_read_or_refused("backup", 40, check_with_a_mutant)


def test_mutated_supplements(hospital, stored_earlier, tmp_path):  # noqa: F811
    route = stored_earlier(files_of(tmp_path))
    rereading.run_due(0)
    whole = Container(bytes(Supplement.objects.get().content))

    def read_with_a_mutant(random):
        Supplement.objects.update(content=with_one_record_mutated(whole, random))
        tail = pick(("segment/", "median-beats/", "export/"), random)
        read(hospital, route + tail, ("damaged", "bad_format"))

    assert_read_or_refused("supplement", 30, read_with_a_mutant)


def test_mutated_pieces_and_parts_of_a_stream(hospital):
    bed = Sender(hospital)
    bed.send(0, 1)
    fold(hospital)
    bed.send(1, 2)
    part = hospital.blobs / StreamPart.objects.get().blob.key
    piece = bytes(StreamPiece.objects.get().content)

    def read_with_a_mutant(random):
        resealed = zlib.compress(mutate_bytes(zlib.decompress(piece), random))
        in_part, is_resealed = random.integers(2, size=2)
        with (
            transaction.atomic(),
            replaced(part, lambda data: mutate_bytes(data, random) if in_part else data),
        ):
            try:
                if not in_part:
                    mutant = resealed if is_resealed else mutate_bytes(piece, random)
                    StreamPiece.objects.update(content=mutant)
                channels = read(hospital, bed.route + "segment/").json()["channels"]
            finally:
                transaction.set_rollback(True)
        if in_part or not is_resealed:
            assert [each["samples"] for each in channels] == bed.between(0, 2)

    assert_read_or_refused("stream", 40, read_with_a_mutant)
