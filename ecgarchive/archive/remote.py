"""Reading a blob in few round trips, where each one is dear."""

import threading
import time
from collections import OrderedDict
from functools import cached_property

from ecgarchive.archive.store import StoredObject
from ecgarchive.container.ranges import ByteRanges

_WHOLE_BYTES = 2**18  # up to here, one more request costs more than the bytes
_SMALL_BYTES = 4096  # a blob's ends, index pages and the like, which every read needs again
_MOST_KEPT = 8192
_KEPT_FOR_S = 60  # so that a blob that was mended in the store is soon read afresh

_kept: OrderedDict[tuple[object, ...], tuple[float, bytes]] = OrderedDict()
_lock = threading.Lock()


def afresh(stored: StoredObject) -> ByteRanges:
    """For a check: every byte comes from the store."""
    return _Whole(stored) if stored.store.is_remote and stored.size <= _WHOLE_BYTES else stored


def remembering(stored: StoredObject) -> ByteRanges:
    """For a reader. Blobs never change, so the process keeps a large one's small ranges."""
    is_large = stored.size > _WHOLE_BYTES
    return _Remembering(stored) if stored.store.is_remote and is_large else afresh(stored)


class _Whole:
    def __init__(self, stored: StoredObject) -> None:
        self._stored, self.size = stored, stored.size

    @cached_property
    def _data(self) -> bytes:
        return self._stored.read(0, self.size)

    def read(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]


class _Remembering:
    def __init__(self, stored: StoredObject) -> None:
        self._stored, self.size = stored, stored.size

    def read(self, offset: int, length: int) -> bytes:
        if length > _SMALL_BYTES:
            return self._stored.read(offset, length)
        for end in (0, self.size - _SMALL_BYTES):
            if end <= offset and offset + length <= end + _SMALL_BYTES:
                return self._small(end, _SMALL_BYTES)[offset - end : offset - end + length]
        return self._small(offset, length)

    def _small(self, offset: int, length: int) -> bytes:
        key, now_s = (self._stored, offset, length), time.monotonic()
        with _lock:
            if (found := _kept.get(key)) and now_s < found[0]:
                return found[1]
        data = self._stored.read(offset, length)
        with _lock:
            _kept[key] = now_s + _KEPT_FOR_S, data
            _kept.move_to_end(key)
            while len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        return data
