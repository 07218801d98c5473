"""Fetch a page of a list that may have millions of rows, without reading the other rows whole."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from django.core.paginator import Paginator
from django.db import connection, transaction
from django.db.models import F, Q, QuerySet, lookups

FEW, _MOST_LISTED = 2000, 500


class Paged:
    """Ordered rows for a paginator. A page's keys are found first, which an index alone can do.

    Give `count` if it is known already.
    """

    def __init__(self, rows: QuerySet[Any], count: int | None = None) -> None:
        self._rows, self._count = rows, count

    def count(self) -> int:
        if self._count is None:
            self._count = self._rows.count()
        return self._count

    def __getitem__(self, page: slice) -> list[Any]:
        if (page.start or 0) >= min(self.count(), page.stop):
            return []
        keys, unfiltered = self._rows.values("pk"), self._rows.all()
        unfiltered.query.clear_where()
        if self.count() > FEW:
            return list(unfiltered.filter(AnyOf(F("pk"), keys[page])))
        # Asked for a page in order, the database might walk the whole table to fill it.
        return list(unfiltered.filter(AnyOf(F("pk"), keys.order_by()))[page])


class AnyOf(lookups.In):
    """IN, for which PostgreSQL finishes the subquery first and then looks up each of its keys."""

    def as_postgresql(self, compiler: Any, connection: Any) -> tuple[str, list[Any]]:
        column, values = self.process_lhs(compiler, connection)
        subquery, more = self.process_rhs(compiler, connection)
        return f"{column} = ANY(ARRAY{subquery})", [*values, *more]


def among(rows: QuerySet[Any], column: str) -> Q:
    """Match the keys that a column of some rows holds.

    A few are listed, because a subquery beside an "or" keeps indexes from being used.
    """
    keys = rows.order_by().values_list(column, flat=True)
    few = list(keys[: _MOST_LISTED + 1])
    return Q(pk__in=few if len(few) <= _MOST_LISTED else keys)


def lazy_cursors() -> AbstractContextManager[None]:
    """Let a loop over `iterator()` that ends early spare the database the remaining rows.

    Outside a transaction, PostgreSQL finds all rows before it gives the first.
    """
    return transaction.atomic() if connection.vendor == "postgresql" else nullcontext()


class KeysFirst(Paginator):
    """A paginator that fetches a whole query's pages through `Paged`."""

    def __init__(self, rows: Any, per_page: int) -> None:
        is_whole = isinstance(rows, QuerySet) and not rows.query.is_sliced
        super().__init__(Paged(rows) if is_whole else rows, per_page)  # type: ignore[arg-type]
