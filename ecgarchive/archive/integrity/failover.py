"""Read an object from whichever copy is intact, and record the damage that is met on the way."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import BinaryIO, TypeVar

from django.conf import settings
from django.db import Error

from ecgarchive.archive.integrity import copies
from ecgarchive.archive.storage import deadlines, read_cache
from ecgarchive.archive.storage.blob_store import (
    BlobStore,
    StoredObject,
    StoreUnavailableError,
    blob_store,
    mirror_store,
    open_store,
)
from ecgarchive.archive.storage.scratch_files import checked
from ecgarchive.container import Container, FetchModel
from ecgarchive.container.ranges import ByteRanges
from ecgarchive.errors import DamagedError, FormatError
from ecgarchive.recording import Channel, Span
from ecgarchive.service.logs import describe

log = logging.getLogger(__name__)

Result = TypeVar("Result")

UNREADABLE = (DamagedError, FormatError, OSError)

_CHECKED_AT_ONCE_BYTES = 2**23  # a larger object is left to the background, so as not to delay
_MOST_OPEN = 16

_put_off: ContextVar[list[Callable[[], None]] | None] = ContextVar("put_off", default=None)


class Copies:
    """The copies of one object: a `container.ranges.RedundantRanges`."""

    def __init__(self, key: str, n_bytes: int) -> None:
        self.key, self.size = key, n_bytes
        # Reading needs no marker: an object that passes its checksum is the right one.
        self._main = open_store(settings.BLOB_STORE)
        self._mirror = open_store(settings.MIRROR_STORE) if settings.MIRROR_STORE else None
        self._ranges: dict[BlobStore, ByteRanges] = {}
        self._is_recorded, self._fault = False, ""
        self.place: tuple[object, ...] = (key, self._main, self._mirror)
        self.has_failed = False

    def read(self, offset: int, length: int) -> bytes:
        return self.attempt(lambda ranges: ranges.read(offset, length))

    def attempt(self, read: Callable[[ByteRanges], Result]) -> Result:
        return self.from_any(lambda store: read(self._open(store)))

    def from_any(self, read: Callable[[BlobStore], Result]) -> Result:
        """Call `read`, which checks what it reads, with the main store and then with the mirror."""
        try:
            return read(deadlines.WithDeadline(self._main) if self._mirror else self._main)
        except UNREADABLE as error:
            failure, self.has_failed = error, True
        is_down = isinstance(failure, StoreUnavailableError)
        is_late = isinstance(failure, deadlines.NoAnswerError)
        if self._mirror:
            if is_down and not is_late:
                deadlines.leave_alone(self._main)
            try:
                result = read(deadlines.WithDeadline(self._mirror))
            except UNREADABLE as error:
                log.warning("The mirror cannot give %s (%s).", self.key, describe(error))
            else:
                if not is_down:
                    _now_or_later(self._record_quietly)
                return result
        if is_late:
            return read(self._main)
        if not is_down:
            _now_or_later(self.record_failure)
        if self._mirror and not (is_down or self._fault or _put_off.get() is not None):
            return read(self._main)  # Two damaged copies may just have been spliced.
        if self._fault and isinstance(failure, OSError):
            # Otherwise a bad sector under this one object would look like an endless outage.
            raise DamagedError(f"{self.key}: {self._fault}") from None
        raise failure

    def record_failure(self) -> None:
        """Record damage that no copy made up for, or raise the outage that is its real cause."""
        found = self._record()
        mirror = mirror_store()
        if mirror and any(kept.mirror_checked_at and not kept.mirror_fault for kept in found):
            mirror.check()
        self._fault = next((kept.fault for kept in found), "")

    def _record_quietly(self) -> None:
        try:
            if not self._is_recorded:
                self._is_recorded = True
                self._record()
        except (OSError, Error) as error:
            log.warning("%s was read from the mirror (%s).", self.key, describe(error))

    def _record(self) -> list[copies.Kept]:
        blob_store().check()  # A store that is not mounted has not lost anything.
        rows = copies.all_rows()[self.key.startswith("uploads/")]
        found = list(rows.filter(key=self.key))
        for kept in [kept for kept in found if not kept.fault]:
            if kept.n_bytes <= _CHECKED_AT_ONCE_BYTES:
                copies.check_main(kept)
            else:
                log.error("%s: %s", kept.key, copies.SUSPECTED)
                kept.fault = copies.SUSPECTED
                copies.row_of(kept).update(fault=kept.fault)
        return found

    def _open(self, store: BlobStore) -> ByteRanges:
        if store not in self._ranges:
            self._ranges[store] = read_cache.open_cached(StoredObject(store, self.key, self.size))
        return self._ranges[store]


class _Container(Container):
    def __init__(self, copies: Copies, fetch_model: FetchModel | None) -> None:
        try:
            super().__init__(copies, fetch_model)
        except FormatError as error:  # The archive wrote it, so no caller's file is to blame.
            raise DamagedError(f"The stored object {copies.key} cannot be read. {error}") from error
        self.copies = copies

    def read(self, spans: Sequence[Span]) -> list[Channel]:
        try:
            with _recording_afterwards():
                return super().read(spans)
        except Exception:
            self.copies.has_failed = True
            raise


_open_containers = read_cache.Recent[_Container](lambda: _MOST_OPEN)


def open_container(key: str, n_bytes: int, fetch_model: FetchModel | None = None) -> Container:
    """Open a blob so that each record comes from a copy in which it passes its checksum."""
    return _Container(Copies(key, n_bytes), fetch_model)


def reopen_container(key: str, n_bytes: int, fetcher: Callable[[], FetchModel | None]) -> Container:
    """Open a blob for a reader, who is likely to turn the page.

    A large one stays open for a while, with its index, its patient models and its last chunk,
    unless a read of it fails. `fetcher` is called only if it must be opened.
    """
    fresh = Copies(key, n_bytes)
    container = _open_containers.get(fresh.place)
    if container is None or container.copies.has_failed:
        container = _Container(fresh, fetcher())
        if read_cache.is_large(n_bytes):
            _open_containers.put(fresh.place, container)
    return container


def copy_intact(key: str, n_bytes: int, sha256: str, what: str, sink: BinaryIO) -> None:
    """Fill an empty file with a whole object, from a copy that has the right SHA-256."""

    def copy(store: BlobStore) -> None:
        sink.seek(0)
        sink.truncate()
        sink.writelines(checked(StoredObject(store, key, n_bytes).pieces(), sha256, what))

    Copies(key, n_bytes).from_any(copy)


def intact_pieces(key: str, n_bytes: int, sha256: str, what: str) -> Iterator[bytes]:
    """Stream the main copy. Damage is recorded, and raises before the last piece."""
    try:
        yield from checked(StoredObject(blob_store(), key, n_bytes).pieces(), sha256, what)
    except (DamagedError, OSError) as error:
        if not isinstance(error, StoreUnavailableError):
            Copies(key, n_bytes).record_failure()
        raise


def _now_or_later(record: Callable[[], None]) -> None:
    if (later := _put_off.get()) is None:
        record()
    else:
        later.append(record)


@contextmanager
def _recording_afterwards() -> Iterator[None]:
    """Keep the database out of the threads that decode, which have no connection to it."""
    later: list[Callable[[], None]] = []
    token = _put_off.set(later)
    try:
        yield
    finally:
        _put_off.reset(token)
        for record in dict.fromkeys(later):
            record()
