"""Restoring backups that are old or damaged, and never into another database's store."""

import json
import random
import re
import shutil
from contextlib import closing, suppress

import pytest
from django.core.management import call_command
from django.db import IntegrityError, connection
from django.test import Client

from ecgarchive.archive.audit import chain_check, heads
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.integrity import backups, mirroring, verification
from ecgarchive.archive.integrity.backup_folder import bit_flips, manifest, reading
from ecgarchive.archive.integrity.backups import restoring
from ecgarchive.archive.models import AuditEvent, Blob, Recording, StoreMark, User
from ecgarchive.archive.rebuild import run
from ecgarchive.archive.storage import store_marker
from ecgarchive.service.home import SetupError
from tests.archive.helpers import days_pass, flip, row, unzipped
from tests.archive.mirrors import contents, copies_of, use_mirror
from tests.archive.storage.test_store_marker import use_store
from tests.deployment import Deployment
from tests.golden.archives import BACKUPS, FOLDER, digests_of, known_part, token_of

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture
def old(settings, tmp_path):
    """A copy of the first release's backup of its golden archive, and an empty store."""
    use_store(settings, tmp_path / "store")
    return shutil.copytree(BACKUPS / "0.1.0", tmp_path / "0.1.0")


def lose_the_archive(hospital, settings):
    call_command("flush", interactive=False)
    hospital.blobs = hospital.folder / "new-store"
    use_store(settings, hospital.blobs)


def flip_bit(path, at, bit):
    data = bytearray(path.read_bytes())
    data[at] ^= 1 << bit
    path.write_bytes(data)


def guards():
    """The triggers and indexes, which a migration that rebuilds a table may lose."""
    query = {
        "sqlite": "SELECT name FROM sqlite_master WHERE sql IS NOT NULL",
        "postgresql": "SELECT tgname FROM pg_trigger WHERE NOT tgisinternal AND tgenabled = 'O' "
        "UNION ALL SELECT indexname FROM pg_indexes WHERE schemaname = 'public'",
    }
    with connection.cursor() as cursor:
        cursor.execute(query[connection.vendor])
        return sorted(cursor.fetchall())


def without_sizes(answer):
    """What is stored now includes the ledger, which the restore has written."""
    return re.sub(r'"stored_bytes": \d+', "", json.dumps(answer, indent=0)).splitlines()


def ask(who, route):
    return Client(headers={"Authorization": f"Bearer {token_of(who)}"}).get(f"/api/v1/{route}")


def test_an_earlier_releases_backup_is_restored_after_interruptions(old, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = guards()
    for step in ((restoring, "_describe_copies"), (heads, "replace")):  # around the commit
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            patch.setattr(*step, interrupt)
            backups.restore(old)
    restored = backups.restore(old)
    assert (restored.n_rows, restored.n_objects, restored.damage) == (173, 18, [])
    assert guards() == before
    with pytest.raises(ConflictError, match="archive is not empty"):
        backups.restore(old)

    expected = json.loads((FOLDER / old.name / "expected.json").read_text())
    for site, answers in expected["answers"].items():
        for route, answer in answers.items():
            if route != "savings/":
                given = known_part(ask(f"{site}-admin", route).json(), answer)
                assert without_sizes(given) == without_sizes(answer), route
    for name in ("aged", "lossless"):
        each = expected["recordings"][name]
        channels = ask("north-physician", each["route"] + "segment/").json()["channels"]
        assert digests_of(channel["samples"] for channel in channels) == each["samples"]
    assert not any(verification.check_all())
    assert chain_check.check().faults == []
    assert not User.objects.filter(password_set_by="").exists()  # A data migration fills this.
    with pytest.raises(IntegrityError), connection.cursor() as cursor:
        cursor.execute("DELETE FROM archive_auditevent")
    assert AuditEvent.objects.filter(action="restore").count() == 2  # one for each site

    files = {path: path.stat().st_ino for path in old.glob("objects/**/*")}
    assert backups.back_up(old).n_objects == 18
    assert files == {path: path.stat().st_ino for path in old.glob("objects/**/*")}
    assert reading.check(old).damage == []
    assert reading.Backup(old).manifest.has_second_copy


def what_a_restore_reads(folder):
    backup = reading.Backup(folder)
    rows = {table: list(backup.rows(table)) for table in backup.manifest.columns}
    return (backup.manifest.migrations, rows, set(backup.entries())), backup.damage


def flip_bits_in_the_catalogue(folder, n_flips_of):
    """Yield each damaged file's name and the damage that is reported. Nothing may be lost."""
    rng, (whole, _) = random.Random(0), what_a_restore_reads(folder)
    for path in sorted(folder.rglob("*.json*")):
        for _ in range(n_flips_of(path) if path.stat().st_size else 0):
            place = rng.randrange(path.stat().st_size), rng.randrange(8)
            flip_bit(path, *place)
            found, damage = what_a_restore_reads(folder)
            assert found == whole, (path, place)
            flip_bit(path, *place)
            yield str(path.relative_to(folder)), damage


def test_a_flipped_bit_in_the_catalogue_is_named_and_loses_nothing(hospital, tmp_path):
    hospital.stored()
    backups.back_up(folder := tmp_path / "backup")
    for name, damage in flip_bits_in_the_catalogue(
        folder, lambda p: 20 if p.suffix == ".json" else 1
    ):
        assert [f"The backup's {name} is damaged" in each for each in damage] == [True]


def test_a_flipped_bit_in_an_earlier_releases_catalogue_loses_nothing(old):
    for name, damage in flip_bits_in_the_catalogue(
        old, lambda p: 150 if p.suffix == ".json" else 1
    ):
        # That manifest has no checksum, so a change to its summary may go unnoticed.
        assert all(name in each for each in damage)
        assert damage or name == "manifest.json"


def test_a_table_beyond_repair_loses_only_its_bad_rows(old, monkeypatch):
    monkeypatch.setattr(bit_flips, "_MAX_FILE_BYTES", 0)
    flip_bit(table := old / "tables/archive_recording.jsonl", 0, 2)
    lost, *kept = (line[2:38] for line in table.read_text().splitlines())
    damage = " ".join(backups.restore(old).damage)
    assert "may be missing from this table, or hold wrong values" in damage
    assert "Line 1 of tables/archive_recording.jsonl is not restored" in damage
    assert "its recording is lost" in damage
    assert sorted(str(each.pk) for each in Recording.objects.all()) == kept
    assert any(lost.replace("-", "") in key for key in contents(old.with_name("store")))


def test_damaged_objects_become_faults_that_resending_heals(hospital, settings, tmp_path):
    routes = [hospital.stored(patient=f"MRN-{n}") for n in range(3)]
    keys = [row(route).blob.key for route in routes]
    backups.back_up(folder := tmp_path / "backup")
    flip(folder / "objects" / keys[0])
    (folder / "objects" / keys[1]).unlink()
    flip(folder / "tables/archive_recording.jsonl")
    (folder / "manifest.json").unlink()
    lose_the_archive(hospital, settings)

    restored = backups.restore(folder)
    assert sorted(restored.faulty) == sorted(keys[:2])
    assert sorted(restored.damage) == sorted(reading.check(folder).damage)
    assert len(restored.damage) == 4
    assert [copies_of(hospital, route)["backed_up"] for route in routes] == [False, False, True]
    assert hospital.get("integrity/", "admin").json()["n_faults"] == 2
    for n in range(2):
        hospital.upload(patient=f"MRN-{n}")
    hospital.work()
    for route in routes:
        assert unzipped(hospital.get(route + "original/").getvalue()) == hospital.files


def test_a_live_store_is_taken_only_on_request(hospital, settings, tmp_path):
    held, erased = hospital.stored(), hospital.stored(patient="MRN-2")
    backups.back_up(folder := tmp_path / "backup")
    later = hospital.stored(patient="MRN-3")
    Recording.objects.filter(pk=row(held).pk).update(legal_hold=True)
    hospital.post(erased + "delete/", "admin")
    days_pass(hospital, 31)
    live_mark, live = StoreMark.objects.get(), contents(hospital.blobs)
    files = set(hospital.blobs.rglob("*"))
    call_command("flush", interactive=False)
    with pytest.raises(ConflictError, match=r"belongs to another database.*--take-over"):
        backups.restore(folder)
    assert set(hospital.blobs.rglob("*")) == files

    assert backups.restore(folder, take_over=True).damage == []
    assert run.rebuild().problems == []
    assert row(held).legal_hold
    assert hospital.status(later) == "stored"
    assert hospital.get(erased, "admin").status_code == 404
    days_pass(hospital, 1)
    assert contents(hospital.blobs) == live
    live_mark.save()
    with pytest.raises(SetupError, match="not this database's"):
        store_marker.require_own_store()


def test_a_live_mirror_is_refused_and_a_new_one_is_filled(hospital, settings, tmp_path):
    use_mirror(settings, tmp_path / "mirror")
    assert mirroring.connect()
    route = hospital.stored()
    mirroring.catch_up()
    assert copies_of(hospital, route)["intact"] == 2
    backups.back_up(folder := tmp_path / "backup")
    lose_the_archive(hospital, settings)
    with pytest.raises(ConflictError, match=r"The mirror .* belongs to another database"):
        backups.restore(folder)
    use_mirror(settings, tmp_path / "new-mirror")
    backups.restore(folder)
    assert not Blob.objects.exclude(mirror_checked_at=None).exists()
    assert mirroring.connect()
    assert copies_of(hospital, route)["intact"] == 1
    mirroring.catch_up()
    assert contents(tmp_path / "new-mirror") == contents(hospital.blobs) != {}


def test_a_store_with_other_objects_and_a_newer_backup_are_refused(old):
    (old.with_name("store") / "something").touch()
    with pytest.raises(ConflictError, match="store is not empty"):
        backups.restore(old)
    newer = manifest.Manifest("", ["9999_later"], {}, {}, made_by="99.0")
    (old / "manifest.json").write_bytes(manifest.encode(newer, {"taken_at": ""}))
    with pytest.raises(ConflictError, match=r"ecgarchive 99\.0, which is newer"):
        backups.restore(old)


def test_the_commands_name_damage_and_exit_with_1(old, tmp_path):
    with closing(Deployment(tmp_path, {})) as new:
        assert "18 objects" in new.start("backup", old, "--check").finish()
        flip(damaged := min(old.glob("objects/recordings/*/*/*")))
        assert damaged.name in new.start("backup", old, "--check").finish(1)
        assert not new.home.exists()
        said = new.start("restore", old).finish(1)
    for part in ("Restored the archive", damaged.name, "revoked", "legal holds"):
        assert part in said
