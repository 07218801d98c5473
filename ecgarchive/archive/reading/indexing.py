"""Fill the columns for searching and sorting, for the recordings that were stored without them."""

import time
from collections import defaultdict
from typing import Any
from uuid import UUID

from django.db import transaction

from ecgarchive.archive.models import Recording, User
from ecgarchive.archive.patients import orders, search_columns

_BATCH, _ROUND_S = 500, 2


def run_due() -> None:
    deadline = time.monotonic() + _ROUND_S
    while _index_batch() and time.monotonic() < deadline:
        pass


def is_behind(user: User) -> bool:
    return Recording.objects.filter(is_indexed=False, site__in=user.site_ids).exists()


@transaction.atomic
def _index_batch() -> bool:
    """Skip the rows that others have locked, so that this can be in no deadlock."""
    # In the order of their index, or the database would look for them from the table's start.
    due = Recording.objects.filter(is_indexed=False).order_by("site")
    locked = due.select_for_update(no_key=True, skip_locked=True)
    batch = list(locked.only("findings", "ordered")[:_BATCH])
    alike: dict[tuple[tuple[str, Any], ...], list[UUID]] = defaultdict(list)
    for recording in batch:
        found = search_columns.of(orders.with_order(recording, recording.findings))
        alike[tuple(found.items())].append(recording.pk)
    for columns, ids in alike.items():
        Recording.objects.filter(pk__in=ids).update(**dict(columns))
    return len(batch) == _BATCH
