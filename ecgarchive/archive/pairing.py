"""Ties a database to its blob store.

A process with the right database and the wrong store, such as a folder that is not mounted, would
call recordings stored that no other process can find. So the database names an empty object that
its store must have.
"""

import io
import uuid

from ecgarchive.archive.models import Blob, StoreMark, UploadedFile
from ecgarchive.archive.store import blob_store
from ecgarchive.errors import DamagedError
from ecgarchive.service.home import SetupError

PREFIX = "archive-"


def claim_store() -> None:
    """Before writing. An archive that holds nothing yet takes the store that it is given."""
    mark = StoreMark.objects.first()
    if mark and _is_in_store(mark):
        return
    if mark:
        _refuse_unless_empty(mark)
    key = PREFIX + uuid.uuid4().hex
    blob_store().put(key, io.BytesIO())
    StoreMark.objects.update_or_create(pk=1, defaults={"key": key})


def require_own_store() -> None:
    mark = StoreMark.objects.first()
    if mark and not _is_in_store(mark):
        _refuse_unless_empty(mark)


def _is_in_store(mark: StoreMark) -> bool:
    try:
        blob_store().read(mark.key, 0, 1)
    except DamagedError:
        return False
    return True


def _refuse_unless_empty(mark: StoreMark) -> None:
    if Blob.objects.exists() or UploadedFile.objects.filter(kept=True).exists():
        raise SetupError(
            f"The blob store ({blob_store()}) is not this database's: {mark.key} is missing from "
            "it. Check ECGARCHIVE_HOME, the ECGARCHIVE_S3_ settings, and that the store is "
            "mounted. If it is the right store, put an empty object of that name at its top."
        )
