"""Fill an empty archive from a backup of this or any earlier version."""

import hashlib
from contextlib import suppress
from datetime import datetime
from pathlib import Path, PurePosixPath

from django.conf import settings
from django.utils import timezone

from ecgarchive.archive.audit import audit_log, heads
from ecgarchive.archive.db import dump, earlier_schema
from ecgarchive.archive.errors import ConflictError
from ecgarchive.archive.exchange import outbox
from ecgarchive.archive.integrity import verification
from ecgarchive.archive.integrity.backup_folder import layout, manifest, reading
from ecgarchive.archive.integrity.backup_folder.reading import Backup, Contents, Entry
from ecgarchive.archive.integrity.backups import loading
from ecgarchive.archive.ledger import writing as ledger
from ecgarchive.archive.models import Blob, Lease, StoreMark, UploadedFile
from ecgarchive.archive.storage import store_marker
from ecgarchive.archive.storage.blob_store import blob_store, open_store
from ecgarchive.errors import DamagedError
from ecgarchive.util.atomic_write import PARTIAL_PREFIX

_ADVICE = (
    "Restore into a new folder or bucket. Only if it is this archive's, and its database is lost "
    "or is to be shut out, add --take-over."
)


def restore(folder: Path, take_over: bool = False) -> Contents:
    """Restore all that is intact in a backup, and name the rest.

    The objects are copied first and all rows follow in one commit, so an interrupted restore can be
    run again. With `take_over`, the stores may be another database's, which is then shut out.
    Without it this may be a rehearsal beside the live archive, so the outbox is paused.
    """
    with reading.opened(folder) as backup:
        if not earlier_schema.is_known(backup.manifest.migrations):
            raise manifest.newer_version_error(backup.manifest.made_by)
        # This row is there from the commit of the tables until the last step is done.
        unfinished = {"name": f"restore {backup.manifest.taken_at}"}
        if Lease.objects.filter(**unfinished).exists():
            store_marker.require_own_store()
            for entry in backup.entries():
                backup.examine(entry)
        else:
            _require_no_rows()
            _claim_stores(folder, take_over)
            doubtful = [entry.key for entry in backup.entries() if not _copy_in(backup, entry)]
            with earlier_schema.migrating_transaction():
                _load_rows(backup)
                _describe_copies(backup, doubtful)
                if not take_over:
                    outbox.pause()
                Lease.objects.create(**unfinished, until=timezone.now())
        ledger.write_everything()
        heads.replace(backup.manifest.audit_heads)
        contents = backup.contents(_faulty_keys())
        Lease.objects.filter(**unfinished).delete()
    return contents


def _require_no_rows() -> None:
    for table in dump.backed_up_tables():
        if table._base_manager.exists():
            raise ConflictError(
                f"The archive is not empty: it has rows in {table._meta.db_table}. Restore into a "
                "new ECGARCHIVE_HOME, or a new database and bucket."
            )


def _claim_stores(folder: Path, take_over: bool) -> None:
    if take_over:
        store_marker.take_over()
        return
    store, own = open_store(settings.BLOB_STORE), StoreMark.objects.first()
    own_id = own.key.removeprefix(store_marker.PREFIX) if own else None
    for name, setting in (("blob store", settings.BLOB_STORE), ("mirror", settings.MIRROR_STORE)):
        if setting is None:
            continue
        with suppress(OSError):  # A mirror that is down is looked at when the service starts.
            for prefix in (store_marker.PREFIX, store_marker.MIRROR_PREFIX):
                for found in open_store(setting).list(prefix):
                    if not (own_id and found.key.startswith(prefix + own_id)):
                        raise ConflictError(
                            f"The {name} ({open_store(setting)}) belongs to another database: it "
                            f"has the marker {found.key}. {_ADVICE}"
                        )
    has_objects = is_marked = False
    for found in store.list():
        if own and found.key == own.key:
            is_marked = True
        elif layout.object_path(folder, found.key).is_file():
            has_objects = True
        elif not PurePosixPath(found.key).name.startswith((PARTIAL_PREFIX, heads.PREFIX)):
            raise ConflictError(
                f"The blob store is not empty: it has {found.key}, which this backup has not. "
                + _ADVICE
            )
    if has_objects and not is_marked:  # They were copied by hand, and are nobody's.
        store_marker.take_over()
    else:
        store_marker.claim_store()


def _copy_in(backup: Backup, entry: Entry) -> bool:
    """Put an object into the store, and tell whether the backup's copy is intact.

    A damaged copy may be mostly readable, so it is used where the store has nothing.
    """
    ours, stored = backup.examine(entry), _stored_digest(entry.key)
    is_intact = entry.was_intact and ours == entry.sha256
    if ours and ours != stored and (is_intact or not _may_be_stored(entry.key)):
        with layout.object_path(backup.folder, entry.key).open("rb") as content:
            blob_store().replace(entry.key, content)
        if _stored_digest(entry.key) != ours:
            raise DamagedError(
                f"The blob store does not give {entry.key} back as it was written. Check the "
                "store, and run the restore again."
            )
    return is_intact


def _may_be_stored(key: str) -> bool:
    try:
        return store_marker.has(blob_store(), key)
    except OSError:
        return True


def _stored_digest(key: str) -> str | None:
    digest = hashlib.sha256()
    try:
        for piece in verification.store_pieces(key):
            digest.update(piece)
    except DamagedError:
        return None
    return digest.hexdigest()


def _load_rows(backup: Backup) -> None:
    _require_no_rows()
    mark = StoreMark.objects.get()
    with earlier_schema.as_of(backup.manifest.migrations) as apps:
        every = apps.get_models(include_auto_created=True)
        tables = [table for table in every if table._meta.db_table in backup.manifest.columns]
        loading.load(backup, tables)
        dump.reset_sequences(tables)
    mark.save()  # The earlier schema may have lacked some of its columns.
    ledger.start_afresh()
    audit_log.record_on_every_site(
        audit_log.Action.RESTORE,
        taken_at=backup.manifest.taken_at,
        replaced_heads=list(map(heads.key_of, heads.stored())) or None,
    )


def _describe_copies(backup: Backup, doubtful: list[str]) -> None:
    """Replace what the rows say of the old archive's copies by what is true of this one's."""
    for table in (Blob, UploadedFile):
        table.objects.exclude(mirror_checked_at=None, mirror_fault="").update(
            mirror_checked_at=None, mirror_fault=""
        )
    try:
        taken_at = datetime.fromisoformat(backup.manifest.taken_at)
    except ValueError:  # The manifest is damaged just there.
        taken_at = timezone.now()
    Blob.objects.update(backed_up_at=taken_at)
    for key in doubtful:
        Blob.objects.filter(key=key).update(backed_up_at=None)
    if not backup.is_intact(layout.table_file(Blob._meta.db_table)):
        doubtful = [*doubtful, *Blob.objects.values_list("key", flat=True)]
    for key in dict.fromkeys([*doubtful, *_faulty_keys()]):
        verification.check_key(key)


def _faulty_keys() -> list[str]:
    tables = (Blob.objects.all(), verification.kept_uploads())
    return [key for rows in tables for key in rows.exclude(fault="").values_list("key", flat=True)]
