"""What the harness asks of its agent, which sees the machines' database, store and disks."""

import io
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from datetime import timedelta

from django.conf import settings
from django.db import connection
from django.utils import timezone

from ecgarchive.archive.audit import heads
from ecgarchive.archive.exchange import peers
from ecgarchive.archive.integrity import mirroring, verification
from ecgarchive.archive.ledger import checking, keys
from ecgarchive.archive.models import Blob, Recording, Role, Site, UploadedFile
from ecgarchive.archive.retention import ageing, deletion
from ecgarchive.archive.storage import store_marker
from ecgarchive.archive.storage.blob_store import mirror_store, open_store
from ecgarchive.archive.users import accounts
from ecgarchive.cli.main import main
from ecgarchive.errors import DamagedError
from ecgarchive.worker.tasks import notify

_commands = {}


def add_users():
    """A token for each role."""
    return {role: accounts.add_user(role, role).token for role in Role.values}


def add_peer(name, protocol, address):
    peers.add(None, peers.NewPeer(name=name, protocol=protocol, address=address))


def set_policy(ageing_target):
    """Every lossy recording is to keep a lossless copy."""
    Site.objects.update(lossless_copy_days=30, ageing_after_days=365, ageing_target=ageing_target)


def age(recording_id):
    Recording.objects.filter(pk=recording_id).update(uploaded_at=timezone.now() - timedelta(400))
    ageing.enqueue_due(notify)


def erase(recording_id):
    """Let a deleted recording's grace period pass."""
    Recording.objects.filter(pk=recording_id).update(erase_at=timezone.now())
    deletion.erase_due()
    deletion.remove_discards()


def run_scheduled_checks(key):
    """Do now what the schedule would do when this object's turn comes, up to a month later."""
    if key.startswith(keys.PREFIX):
        checking.check_shard(keys.SHARDS.index(key.split("/")[2]))
        return
    long_ago = timezone.now() - timedelta(settings.VERIFY_EVERY_DAYS + 1)
    for table in (Blob, UploadedFile):
        table.objects.filter(key=key).update(checked_at=long_ago, mirror_checked_at=long_ago)
    verification.check_due()
    mirroring.check_due(mirror_store())


def sql(statement, *parameters):
    with connection.cursor() as cursor:
        cursor.execute(statement, parameters)
        return cursor.fetchall() if cursor.description else None


def _store(name):
    """Without the archive's guards, as a failing disk would reach it."""
    return open_store({"main": settings.BLOB_STORE, "mirror": settings.MIRROR_STORE}[name])


def objects(name, prefix=""):
    """The bytes of everything in a store, by key."""
    store, found = _store(name), {}
    for key, n_bytes, _ in store.list(prefix):
        if not key.startswith((store_marker.PREFIX, store_marker.MIRROR_PREFIX, heads.PREFIX)):
            with suppress(DamagedError):  # It has just been removed.
                found[key] = store.read(key, 0, n_bytes)
    return found


def overwrite_object(name, key, content):
    _store(name).replace(key, io.BytesIO(content))


def harm_object(name, key, harm, seed):
    """Flip a bit of an object, cut it or remove it. Return it as it was, if it has changed."""
    if not (before := objects(name, key).get(key)):
        return None
    rng = random.Random(seed)
    # The first ten bytes of a gzip file hold a date and flags that no checksum covers, and the
    # last byte before its trailer may have unused bits.
    at = rng.randrange(10, len(before) - 9) if key.endswith(".gz") else rng.randrange(len(before))
    flipped = bytes([before[at] ^ 1 << rng.randrange(8)]) + before[at + 1 :]
    if harm == "remove":
        remove_object(name, key)
    else:
        overwrite_object(name, key, before[:at] + (flipped if harm == "flip" else b""))
    return before if objects(name, key).get(key) != before else None


def remove_object(name, key):
    _store(name).delete(key)


def empty_store(name):
    store = _store(name)
    for found in list(store.list()):
        store.delete(found.key)


def mount(volume):
    volume.mount()


def unmount(volume):
    volume.unmount()


def drop_database():
    if connection.vendor == "postgresql":
        sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        return
    for path in settings.HOME.folder.glob(f"{settings.HOME.database.name}*"):
        path.unlink()


def copy_database(path):
    """With the database's own tool, while the archive runs."""
    if connection.vendor == "postgresql":
        subprocess.run(["pg_dump", "-f", path, os.environ["DATABASE_URL"]], check=True)
    else:
        path.unlink(missing_ok=True)
        sql("VACUUM INTO %s", str(path))


def put_database_back(path):
    drop_database()
    if connection.vendor == "postgresql":
        loading = ["psql", "-X", "-v", "ON_ERROR_STOP=1", "-f", path, os.environ["DATABASE_URL"]]
        subprocess.run(loading, check=True, stdout=subprocess.DEVNULL)
    else:
        shutil.copy(path, settings.HOME.database)


def start_command(*args):
    def run():
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
        sys.argv = ["ecgarchive", *args]
        main()

    output = tempfile.TemporaryFile("w+")  # noqa: SIM115
    process = multiprocessing.get_context("fork").Process(target=run, daemon=True)
    process.start()
    _commands[process.pid] = process, output
    return process.pid


def outcome_of_command(pid):
    process, output = _commands[pid]
    if process.is_alive():
        return None
    with output:
        output.seek(0)
        return process.exitcode, output.read()


def deliver(job_id):
    return notify(job_id)


def fill(home):
    with (home / "ballast").open("ab", buffering=0) as ballast, suppress(OSError):
        while True:
            ballast.write(bytes(2**20))


def make_room(home):
    (home / "ballast").unlink()
