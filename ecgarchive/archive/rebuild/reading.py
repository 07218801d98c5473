"""Find the newest intact entry of each site, chart and recording, in either copy of the store."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from django.core.exceptions import ValidationError
from django.db import DataError, IntegrityError

from ecgarchive.archive.ledger import entries, keys
from ecgarchive.archive.ledger.keys import Key
from ecgarchive.archive.models.ledger import BACKLOG, CLEAN, OUTDATED, InLedger
from ecgarchive.archive.storage.blob_store import BlobStore, StoreUnavailableError
from ecgarchive.errors import DamagedError
from ecgarchive.service.logs import describe

log = logging.getLogger(__name__)

_UNUSABLE = (
    *(LookupError, TypeError, ValueError, AttributeError, OverflowError),
    *(ValidationError, DataError, IntegrityError),
)
_FEW = 2000


@dataclass(frozen=True)
class Found:
    """An entry, and the values of the ledger's own columns for the row that is made from it."""

    key: Key
    entry: entries.Entry
    columns: dict[str, Any]

    @contextmanager
    def applying(self) -> Iterator[None]:
        """Stop at an entry that cannot be applied. Passing over it would lose what it says."""
        try:
            yield
        except _UNUSABLE as error:
            refusal = DamagedError(
                f"The ledger entry {self.key} has the right checksum, but cannot be used "
                f"({describe(error)}). The rebuild has stopped; keep the store as it is."
            )
            refusal.__cause__ = error
            log.error("An entry could not be applied.", exc_info=refusal)
            raise refusal from error


@dataclass
class Ledger:
    """The main store comes first in `stores`. `problems` collects what needs an operator."""

    stores: list[BlobStore]
    problems: list[str] = field(default_factory=list)

    def shards(self, kind: str) -> Iterator[dict[str, list[Key]]]:
        """Yield a shard at a time: each id with the keys of its entries, the newest first."""
        for shard in self._shards_in_use(kind):
            found: dict[str, set[Key]] = {}
            for store in self.stores:
                for id, listed in keys.listed(store, kind, shard).items():
                    found.setdefault(id, set()).update(listed)
            if found:
                yield {id: sorted(found[id], reverse=True) for id in sorted(found)}

    def _shards_in_use(self, kind: str) -> list[str]:
        """Spare a small archive the listing of hundreds of empty shards."""
        prefix = f"{keys.PREFIX}{kind}/"
        found = [each.key for store in self.stores for each in islice(store.list(prefix), _FEW)]
        in_use = {key.removeprefix(prefix)[:2] for key in found}
        return [shard for shard in keys.SHARDS if len(found) >= _FEW or shard in in_use]

    def read_if_newer(self, candidates: list[Key], row: InLedger | None) -> Found | None:
        """Read the newest intact entry, unless the database's row is already as new.

        The first revision is shared by every state that a row had before the ledger existed.
        """
        newest = candidates[0]
        if row and row.revision == OUTDATED:
            self.problems.append(
                f"The older database changed {row} before the rebuild. That change is undone, "
                "unless it was a legal hold."
            )
        for key in candidates:
            if row and key.revision <= row.revision and not key.revision == row.revision == 1:
                break
            if read := self._read(key):
                columns = {"revision": key.revision, "pending": CLEAN, "entry_bytes": read[1]}
                columns |= {"written_revision": key.revision, "mirrored_revision": 0}
                if key != newest:  # A new entry is written in place of the damaged one.
                    columns |= _replacing(newest)
                return Found(key, read[0], columns)
            self.problems.append(f"The entry {key} is damaged, and what it said is lost.")
        if row and row.revision < newest.revision:  # or it would seem to be behind for ever
            keys.rows_of(type(row)).filter(pk=row.pk).update(**_replacing(newest))
        return None

    def _read(self, key: Key) -> tuple[entries.Entry, int] | None:
        for store in self.stores:
            try:
                data = entries.read_bytes(store, key)
            except StoreUnavailableError:
                raise
            except (DamagedError, OSError):
                store.check()
            else:
                if store is not self.stores[0]:
                    with suppress(OSError):  # The check that follows a rebuild tries again.
                        self.stores[0].replace(str(key), io.BytesIO(data))
                return entries.decode(data, key), len(data)
        return None


def _replacing(damaged: Key) -> dict[str, int]:
    revision = damaged.revision
    return {"revision": revision + 1, "written_revision": revision, "pending": BACKLOG}
