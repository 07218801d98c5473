"""Taking backups, into new folders and into earlier ones."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from django.core.management import call_command
from django.db import connection

from ecgarchive.archive.db import dump
from ecgarchive.archive.errors import ConflictError, RequestError
from ecgarchive.archive.integrity import backups, mirroring, verification
from ecgarchive.archive.integrity.backup_folder import layout, reading, writing
from ecgarchive.archive.models import Blob, Recording
from ecgarchive.archive.storage import retries
from ecgarchive.archive.users import accounts
from tests.archive.helpers import age, days_pass, flip, row, set_policy, unzipped
from tests.archive.mirrors import contents, use_mirror
from tests.archive.storage.test_s3 import BROKEN, REFUSED, Clock, only
from tests.conftest import require_tool
from tests.deployment import Deployment, cluster_variables
from tests.misbehaving_s3 import MisbehavingS3

pytestmark = pytest.mark.django_db(transaction=True)


def table_files(folder):
    """The rows, without the columns that describe one store's copies."""
    columns = json.loads((folder / "manifest.json").read_text())["schema"]["columns"]
    local = {"backed_up_at", "pending", "written_revision", "entry_bytes"}
    return {
        path.stem: [
            [v for c, v in zip(columns[path.stem], json.loads(line), strict=True) if c not in local]
            for line in path.read_text().splitlines()
        ]
        for path in (folder / "tables").iterdir()
    }


@pytest.fixture
def fetched(monkeypatch):
    """The keys that are read from the store in full."""
    keys, pieces = [], verification.store_pieces
    monkeypatch.setattr(verification, "store_pieces", lambda key: keys.append(key) or pieces(key))
    return keys


def test_a_busy_archive_goes_to_the_cluster_and_back(hospital, tmp_path, monkeypatch, s3_server):
    set_policy(hospital, lossless_copy_days=1)
    stored = [hospital.stored(), hospital.stored(codec="pan-lp"), hospital.stored(patient="MRN-2")]
    exports = {route: hospital.get(route + "export/").getvalue() for route in stored}
    queued, rows_of = hospital.accepted(patient="MRN-3"), dump.rows_of

    def life_goes_on():
        with closing(connection):
            hospital.stored(patient="MRN-4")
            for route in stored[:2]:
                hospital.post(route + "delete/", "admin")
            set_policy(hospital, ageing_after_days=0)
            age(hospital)
            days_pass(hospital, 31)
            assert list(Recording.objects.values_list("lossless", flat=True)) == [False] * 3

    def amid_the_snapshot(table):
        if table is Recording:
            with ThreadPoolExecutor() as other_process:
                other_process.submit(life_goes_on).result()
        return rows_of(table)

    monkeypatch.setattr(dump, "rows_of", amid_the_snapshot)
    first, second = tmp_path / "first", tmp_path / "second"
    assert backups.back_up(first).faulty == []

    (tmp_path / "cluster").mkdir()
    with cluster_variables() as variables:
        cluster = Deployment(tmp_path / "cluster", variables | s3_server.variables())
        with closing(cluster):
            cluster.start("restore", first).finish()
            cluster.start("backup", second).finish()
    before, after = table_files(first), table_files(second)
    events = "archive_auditevent"
    assert after.pop(events)[:-2] == before.pop(events)  # each site has noted the restore
    assert after == before

    with closing(Deployment(tmp_path, {})) as embedded:
        embedded.start("restore", second).finish()
        embedded.serve("--no-worker")
        token = hospital.logins["physician"].token
        assert embedded.call("GET", "recordings/", token).json()["count"] == 4
        for route, export in exports.items():
            assert embedded.call("GET", route + "export/", token).content == export
        for route in stored:
            assert unzipped(embedded.call("GET", route + "original/", token).content) == (
                hospital.files
            )
        kept = (embedded.home / "blobs/uploads").glob(f"{row(queued).pk.hex}-*")
        assert sorted(path.read_bytes() for path in kept) == sorted(hospital.files.values())
        assert "0 missing or damaged. Orphans: 0" in embedded.start("verify").finish()
        next((embedded.home / "blobs").rglob("*.ecgz")).unlink()
        assert "It is missing" in embedded.start("verify").finish(1)


def test_a_backup_names_what_was_already_lost(hospital, tmp_path):
    keys = [row(hospital.stored(patient=f"MRN-{n}")).blob.key for n in range(3)]
    flip(hospital.blobs / keys[0])
    (hospital.blobs / keys[1]).unlink()
    assert sorted(backups.back_up(tmp_path / "backup").faulty) == sorted(keys[:2])
    assert [blob.key for blob in Blob.objects.exclude(backed_up_at=None)] == keys[2:]
    assert sorted(reading.check(tmp_path / "backup").faulty) == sorted(keys[:2])


def test_a_later_backup_fetches_what_is_new_or_damaged_and_drops_the_erased(
    hospital, tmp_path, fetched
):
    folder = tmp_path / "backup"
    routes = [hospital.stored(patient=f"MRN-{n}") for n in range(4)]
    keys = [row(route).blob.key for route in routes]
    backups.back_up(folder)
    flip(folder / "objects" / keys[0])
    (folder / "objects" / keys[1]).unlink()
    for name in ("manifest.json", "second-copy/tables/archive_recording.jsonl"):
        flip(folder / name)
    hospital.post(routes[2] + "delete/", "admin")
    days_pass(hospital, 31)
    new = hospital.stored(patient="MRN-9")
    assert not hospital.get(new, "admin").json()["copies"]["backed_up"]
    in_store = contents(hospital.blobs)
    flip(hospital.blobs / keys[3])  # The backup's intact copy must outlast this.
    fetched.clear()

    assert backups.back_up(folder).damage == []
    assert fetched == [*keys[:2], row(new).blob.key]
    assert contents(folder / "objects") == in_store
    assert keys[2] not in in_store
    assert reading.check(folder).damage == []
    assert hospital.get(new, "admin").json()["copies"]["backed_up"]


def test_a_replaced_object_stays_while_its_successor_is_damaged(hospital, tmp_path):
    route, folder = hospital.accepted(), tmp_path / "backup"
    backups.back_up(folder)
    hospital.work()
    flip(hospital.blobs / row(route).blob.key)
    assert backups.back_up(folder).faulty
    assert set(hospital.files.values()) < set(contents(folder / "objects").values())


def test_a_backup_that_is_cut_off_anywhere_leaves_a_whole_one_and_resumes(
    hospital, tmp_path, monkeypatch, fetched
):
    first, move_into, steps = tmp_path / "first", writing.move_into, []
    hospital.stored()
    backups.back_up(first)
    new = row(hospital.stored(patient="MRN-2")).blob.key
    monkeypatch.setattr("ecgarchive.util.atomic_write._sync", lambda _: None)

    def keep_each_state(*args):
        steps.append(shutil.copytree(first, tmp_path / f"step-{len(steps)}", copy_function=os.link))
        move_into(*args)

    with monkeypatch.context() as patch:
        patch.setattr(writing, "move_into", keep_each_state)
        backups.back_up(first)
    found = [reading.check(step) for step in steps]
    assert [each.damage for each in found] == [[]] * len(steps)
    assert {each.n_objects for each in found} == {1, 2}
    for step in steps[::7]:
        shutil.rmtree(step / layout.DRAFTS)  # Its files are links to later steps' files.
        has_it = (step / "objects" / new).exists()
        fetched.clear()
        assert backups.back_up(step).n_objects == 2
        assert fetched == [new] * (not has_it)
        assert reading.check(step).damage == []
        assert not (step / "next").exists()


def test_a_first_backup_resumes(hospital, tmp_path, monkeypatch, fetched):
    keys = [row(hospital.stored(patient=f"MRN-{n}")).blob.key for n in range(2)]
    folder, pieces = tmp_path / "backup", verification.store_pieces

    def cut_off(key):
        if key == keys[1]:
            raise KeyboardInterrupt
        return pieces(key)

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(verification, "store_pieces", cut_off)
        backups.back_up(folder)
    with pytest.raises(RequestError, match="never finished"):
        reading.check(folder)
    assert not Blob.objects.exclude(backed_up_at=None).exists()
    fetched.clear()
    assert backups.back_up(folder).n_objects == 2
    assert fetched == keys[1:]


def test_a_folder_that_is_not_this_archives_is_refused(hospital, tmp_path):
    hospital.stored()
    backups.back_up(folder := tmp_path / "backup")
    for name in ("notes.txt", "objects/recordings/notes.txt", "tables/notes.txt"):
        (folder / name).touch()
        with pytest.raises(RequestError, match=f"it has {name}"):
            backups.back_up(folder)
        (folder / name).unlink()
    with layout.locked(folder), pytest.raises(ConflictError, match="Another backup"):
        backups.back_up(folder)
    held = contents(folder / "objects")
    call_command("flush", interactive=False)
    for n in range(20):  # Its events have the same ids.
        accounts.add_user(f"user-{n}", "admin", ["north"])
    with pytest.raises(ConflictError, match="another archive"):
        backups.back_up(folder)
    assert contents(folder / "objects") == held


@pytest.mark.parametrize("answer", [BROKEN, REFUSED])
def test_a_key_that_s3_refuses_is_named_or_taken_from_the_mirror(
    hospital, settings, tmp_path, monkeypatch, s3_server, answer
):
    monkeypatch.setattr(retries, "time", Clock())
    with MisbehavingS3(s3_server.url) as proxy:
        options = s3_server.options() | {"endpoint_url": proxy.url}
        backend = "ecgarchive.archive.storage.s3.S3Store"
        settings.BLOB_STORE = {"BACKEND": backend, "OPTIONS": options}
        use_mirror(settings, tmp_path / "mirror")
        assert mirroring.connect()
        bad, good = (row(hospital.stored(patient=f"MRN-{n}")).blob.key for n in range(2))
        mirroring.catch_up()
        proxy.rule = only(bad, answer)
        assert backups.back_up(tmp_path / "with").faulty == []
        assert contents(tmp_path / "with/objects") == contents(tmp_path / "mirror")
        settings.MIRROR_STORE = None
        assert backups.back_up(tmp_path / "without").faulty == [bad]
        assert list(contents(tmp_path / "without/objects")) == [good]


def test_the_recipe_for_restic_encrypts_a_backup_and_gives_it_back(hospital, tmp_path):
    require_tool("restic", "restic")
    hospital.stored(patient="MRN-SECRET")
    taken = backups.back_up(tmp_path / "backup")
    (tmp_path / "password").write_text("only for this test")
    variables = {"PATH": os.environ["PATH"], "RESTIC_CACHE_DIR": str(tmp_path / "cache")}
    variables |= {"RESTIC_REPOSITORY": str(tmp_path / "repository")}
    variables |= {"RESTIC_PASSWORD_FILE": str(tmp_path / "password")}
    for step in ("init", "backup .", f"restore latest --target {tmp_path / 'fetched'}"):
        subprocess.run(
            ["restic", *step.split()], cwd=tmp_path / "backup", env=variables, check=True
        )
    assert reading.check(tmp_path / "fetched") == taken
    stored = (path for path in (tmp_path / "repository").rglob("*") if path.is_file())
    assert not any(b"MRN-SECRET" in path.read_bytes() for path in stored)
