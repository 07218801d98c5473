"""Tie a database to its blob store and its mirror with marker objects.

The database names an empty object that its store must have. A store without it is not mounted, or
is another database's. To take a store over is to give it a new marker and remove the old ones.
"""

import io
import logging
import os
import re
import time
import uuid
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from django.conf import settings
from django.db import transaction

from ecgarchive.archive.models import (
    Blob,
    Erasure,
    MirrorRemoval,
    Patient,
    Recording,
    Site,
    StoreMark,
    UploadedFile,
)
from ecgarchive.archive.storage import retries
from ecgarchive.archive.storage.blob_store import BlobStore, FolderStore, open_store
from ecgarchive.archive.storage.deadlines import WithDeadline, call_in_time
from ecgarchive.errors import DamagedError
from ecgarchive.service.home import SetupError
from ecgarchive.util.atomic_write import make_folder

log = logging.getLogger(__name__)

PREFIX = "archive-"
MIRROR_PREFIX = "mirror-"
TRUSTED_FOR_S = 1.0
"""How long a process goes on writing to an S3 store after it last saw its marker there."""

_PROBES = 10
_RECORDINGS = ("recordings/", "uploads/")
_OF_RECORDING = re.compile(r"/[0-9a-f]{32}-[^/]+$")
_TAKE_OVER = "run `ecgarchive take-over`, which shuts the other database out"


def claim_store() -> None:
    """Check or create the marker before writing. An empty archive adopts an empty store."""
    if mirror := _mirror():
        with suppress(OSError), retries.quickly():
            call_in_time(mirror, lambda: _refuse_overlap(mirror))
    claim_main_store()
    if len(found := _keys(_main(), PREFIX)) > 1:
        log.warning(
            "The blob store has %s markers, so another database may be using it too. Run "
            "`ecgarchive take-over` with the database that is to keep it.",
            len(found),
        )


def claim_main_store() -> str:
    if marker := _own_marker():
        return marker
    with transaction.atomic():
        mark = _locked_mark()
        marker = _own_marker() or _mark_main(mark)
    _remove_markers(_main(), but=marker)
    return marker


def require_own_store() -> None:
    _own_marker()


def take_over() -> None:
    """Make this database the owner of the store and of the mirror, and shut any other out.

    A mirror that is down is left as it is, with a warning.
    """
    main, mirror = _main(), _mirror()
    main.check()
    try:
        if mirror:
            has(WithDeadline(mirror), MIRROR_PREFIX)  # in case it hangs
            _refuse_as_mirror(mirror)
            _refuse_unrelated(mirror)
    except OSError as error:
        log.warning("The mirror is down (%s). Run `ecgarchive take-over` when it is back.", error)
        mirror = None
    with transaction.atomic():
        marker = _mark_main(_locked_mark())
    _remove_markers(main, but=marker)
    if mirror and (_is_same_volume(mirror) or _is_there(mirror)):
        _adopt_mirror(mirror)
    elif not settings.MIRROR_STORE:
        StoreMark.objects.update(mirror_key="", mirror_place=None, mirror_trouble="")
        MirrorRemoval.objects.all().delete()
    if main.is_remote or (mirror and mirror.is_remote):
        time.sleep(TRUSTED_FOR_S)


def claim_mirror(is_starting: bool) -> None:
    """Check the mirror's marker, or adopt a mirror that is new or has been emptied.

    Raise SetupError if it is not to be used. An empty folder may be a bare mount point. So it is
    adopted only if it is the very folder that had the marker, or at a start on the same volume.
    """
    mirror, mark = _mirror(), StoreMark.objects.first()
    if mirror is None or has(WithDeadline(mirror), (mark and mark.mirror_key) or MIRROR_PREFIX):
        return
    own = _mirror_prefix(_own_marker() or claim_main_store())
    _refuse_as_mirror(mirror)
    markers = _keys(mirror, MIRROR_PREFIX)
    if any(not key.startswith(own) for key in markers):
        raise SetupError(
            f"The mirror ({mirror}) belongs to another database. Name a new folder or bucket, or "
            f"if it is this archive's, {_TAKE_OVER}."
        )
    before = mark.mirror_place if mark else None
    is_new = not before or before["name"] != str(mirror)
    is_emptied = before == _place(mirror)
    is_replaced = is_starting and _is_same_volume(mirror)
    if not (markers or is_new or is_emptied or is_replaced):
        raise SetupError(
            f"The mirror ({mirror}) has lost its marker. Check that it is mounted. If it has been "
            "replaced by an empty one, run `ecgarchive take-over`."
        )
    if not markers:
        _refuse_unrelated(mirror)
    _adopt_mirror(mirror, unless_marked=True)


def note_mirror_place() -> None:
    """Remember where the marked mirror is now, for it may have been moved with its marker.

    It may also have been unmounted just now. If its bare mount point were remembered, that would
    pass for the mirror, emptied.
    """
    mirror, mark = _mirror(), StoreMark.objects.get()
    if mirror is None or mark.mirror_place == (place := _place(mirror)):
        return
    if has(WithDeadline(mirror), mark.mirror_key) and _place(mirror) == place:
        StoreMark.objects.update(mirror_place=place)


def holds_our_objects() -> bool:
    """Tell whether the main store has any of the latest objects, or there are none to have."""
    latest = _latest_keys()
    return not latest or any(has(_main(), key) for key in latest)


def has(store: BlobStore, key: str) -> bool:
    try:
        store.read(key, 0, 1)
    except (DamagedError, NotADirectoryError):
        return False
    return True


def _main() -> BlobStore:
    return open_store(settings.BLOB_STORE)


def _mirror() -> BlobStore | None:
    return open_store(settings.MIRROR_STORE) if settings.MIRROR_STORE else None


def _own_marker() -> str | None:
    """Return the main store's marker, or None if it may still be given one.

    Raise SetupError if it is not this database's store.
    """
    store, marker = _main(), StoreMark.objects.values_list("key", flat=True).first()
    if marker and has(store, marker):
        return marker
    latest, others = _latest_keys(), _markers(store)
    if marker in others or StoreMark.objects.filter(key__in=others).exists():
        return _own_marker()  # Another process of this archive has just marked it.
    if not latest:
        if not _some_recordings(store):
            return None
        raise SetupError(
            f"The blob store ({store}) holds recordings, but this database has none. Check "
            "DATABASE_URL and ECGARCHIVE_HOME. If the store's database is lost, run `ecgarchive "
            f"rebuild`. To use the store with this database as it is, {_TAKE_OVER}."
        )
    # The marker alone may be lost, or was never made because the store was down at every start.
    if not others and (all if marker else any)(has(store, key) for key in latest):
        return None
    if others:
        raise SetupError(
            f"The blob store ({store}) is not this database's: it has another's marker, "
            f"{others[0]}. Check DATABASE_URL, ECGARCHIVE_HOME and the ECGARCHIVE_S3_ settings. "
            f"If this database is to own it, {_TAKE_OVER}."
        )
    raise SetupError(
        f"The blob store ({store}) is not this database's: {marker or latest[0]} is missing from "
        "it. Check ECGARCHIVE_HOME, the ECGARCHIVE_S3_ settings, and that the store is mounted. "
        "If it is the right store, run `ecgarchive take-over`."
    )


def _latest_keys() -> list[str]:
    tables = (Blob.objects.all(), UploadedFile.objects.filter(kept=True))
    return [
        key
        for rows in tables
        for key in rows.order_by("-pk").values_list("key", flat=True)[:_PROBES]
    ]


def _some_recordings(store: BlobStore) -> list[str]:
    keys = (found.key for prefix in _RECORDINGS for found in store.list(prefix))
    return list(islice((key for key in keys if _OF_RECORDING.search(key)), _PROBES))


def _keys(store: BlobStore, prefix: str) -> list[str]:
    return [found.key for found in store.list(prefix) if "/" not in found.key]


def _markers(store: BlobStore) -> list[str]:
    return _keys(store, PREFIX) + _keys(store, MIRROR_PREFIX)


def _remove_markers(store: BlobStore, but: str) -> None:
    for key in _markers(store):
        if key != but:
            store.delete(key)


def _locked_mark() -> StoreMark:
    StoreMark.objects.get_or_create(pk=1)
    return StoreMark.objects.select_for_update().get(pk=1)


def _mark_main(mark: StoreMark) -> str:
    mark.key = PREFIX + uuid.uuid4().hex
    _main().put(mark.key, io.BytesIO())
    mark.save(update_fields=["key"])
    return mark.key


def _mirror_prefix(marker: str) -> str:
    return f"{MIRROR_PREFIX}{marker.removeprefix(PREFIX)}-"


def _adopt_mirror(mirror: BlobStore, unless_marked: bool = False) -> None:
    """Give the mirror a new marker, and forget what any earlier mirror was known to hold.

    No lock is held while the mirror is called, because it may hang.
    """
    before = StoreMark.objects.get()
    if unless_marked and before.mirror_key and has(mirror, before.mirror_key):
        return
    marker = _mirror_prefix(before.key) + uuid.uuid4().hex[:16]
    if isinstance(mirror, FolderStore):
        make_folder(mirror.root)
    mirror.put(marker, io.BytesIO())
    place = _place(mirror)
    with transaction.atomic():
        as_read = StoreMark.objects.filter(mirror_key=before.mirror_key)
        if is_first := as_read.update(mirror_key=marker, mirror_place=place, mirror_trouble=""):
            for rows in (Blob.objects.all(), UploadedFile.objects.filter(kept=True)):
                rows.exclude(mirror_checked_at=None).update(mirror_checked_at=None, mirror_fault="")
            for table in (Site, Patient, Recording, Erasure):
                table.objects.exclude(mirrored_revision=0).update(mirrored_revision=0)
    if is_first:
        _remove_markers(mirror, but=marker)
        log.info("The mirror (%s) is now this archive's, and will be filled.", mirror)
    else:
        mirror.delete(marker)


def _refuse_overlap(mirror: BlobStore) -> None:
    main = _main()
    if isinstance(main, FolderStore) and isinstance(mirror, FolderStore):
        one, other = main.root.resolve(), mirror.root.resolve()
        is_nested = one.is_relative_to(other) or other.is_relative_to(one)
    else:
        is_nested = main == mirror
    if is_nested:
        raise SetupError(
            f"The mirror ({mirror}) and the blob store ({main}) overlap, so it would be no second "
            "copy. Name a folder on another disk, or another bucket."
        )


def _refuse_as_mirror(mirror: BlobStore) -> None:
    _refuse_overlap(mirror)
    if found := _keys(mirror, PREFIX):
        raise SetupError(
            f"The mirror ({mirror}) is the main store of this or another archive: it has the "
            f"marker {found[0]}. Name a new folder or bucket. Only if it is a separate copy that "
            "no database uses, remove that marker from it."
        )


def _refuse_unrelated(mirror: BlobStore) -> None:
    main, theirs = _main(), _some_recordings(mirror)
    ours = _some_recordings(main) if theirs else []
    if ours and not (any(has(main, k) for k in theirs) or any(has(mirror, k) for k in ours)):
        raise SetupError(
            f"The mirror ({mirror}) holds another archive's recordings. Name a new folder or "
            "bucket."
        )


def _place(mirror: BlobStore) -> dict[str, Any]:
    """Describe where a mirror is, so that a bare mount point can be told from an emptied one."""
    if not isinstance(mirror, FolderStore):
        return {"name": str(mirror)}
    root: Path = mirror.root.resolve()
    volume = next(folder for folder in (root, *root.parents) if os.path.ismount(folder))
    inode = root.stat().st_ino if root.exists() else None
    return {"name": str(mirror), "volume": str(volume), "inode": inode}


def _is_same_volume(mirror: BlobStore) -> bool:
    before, now = StoreMark.objects.get().mirror_place, _place(mirror)
    return not before or before["name"] != now["name"] or before.get("volume") == now.get("volume")


def _is_there(mirror: BlobStore) -> bool:
    return not isinstance(mirror, FolderStore) or mirror.root.is_dir()
