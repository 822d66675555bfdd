"""The clauses of a SELECT that Python finishes, applied in SQL's order to batches of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr
from sqla_searchcrypt.sql.evaluate.grouping import Grouping
from sqla_searchcrypt.sql.evaluate.sorting import SortKey, first_rows, key_tuples, sorted_positions

Size = Callable[[Any], Any]
"""Gives a LIMIT or an OFFSET from the statement's parameters."""


@dataclass(eq=False)
class ClientSelect:
    """What is left to do with the rows that the database has returned for one SELECT.

    Outputs are no part of it, since any expression can be read from the batches that it yields.
    """

    source: ClientSelect | None = None
    """The subquery that is its whole FROM clause, if Python finishes that too."""
    where: Sequence[ClientExpr] = ()
    grouping: Grouping | None = None
    having: Sequence[ClientExpr] = ()
    windows: list[ClientExpr] = field(default_factory=list)
    distinct: Sequence[ClientExpr] = ()
    distinct_on: Sequence[ClientExpr] = ()
    order: Sequence[SortKey] = ()
    presorted: int = 0
    """How many of the first keys in `order` the database has already sorted by."""
    limit: Size | None = None
    offset: Size | None = None

    def expressions(self) -> list[ClientExpr]:
        """Lists the trees that its clauses read."""
        found = [*self.where, *self.having, *self.windows, *self.distinct, *self.distinct_on]
        found += [key.values for key in self.order]
        found += [*self.grouping.keys, *self.grouping.aggregates] if self.grouping else []
        return found + (self.source.expressions() if self.source else [])

    @property
    def innermost(self) -> ClientSelect:
        """The SELECT that reads the database's rows."""
        return self.source.innermost if self.source else self

    @property
    def streams(self) -> bool:
        """Whether it can yield rows before it has seen them all."""
        blocks = self.grouping or self.windows or self.distinct or self.distinct_on or self.order
        return not blocks and (self.source is None or self.source.streams)

    def page(self, parameters: Any) -> slice:
        """Returns the rows that OFFSET and LIMIT keep."""
        if not (self.limit or self.offset):
            return slice(0, None)
        limit, offset = (size and size(parameters) for size in (self.limit, self.offset))
        if any(
            size is not None and (type(size) is not int or size < 0) for size in (limit, offset)
        ):
            raise InvalidValue("LIMIT and OFFSET take an int of 0 or more, or None")
        return slice(offset or 0, None if limit is None else (offset or 0) + limit)

    def rows_needed(self, parameters: Any) -> int | None:
        """Returns after how many passing rows it can stop reading, or None if it needs them all."""
        if self.grouping or self.windows or self.distinct or self.distinct_on:
            return None
        stop: int | None = self.page(parameters).stop
        return None if self.order and not self.presorted else stop

    def run(
        self, batches: Iterable[Batch], nulls: Batch, passed: Callable[[Batch], Batch] | None = None
    ) -> Iterator[Batch]:
        """Yields the result's rows. `nulls` is a row in which every leaf is NULL.

        `passed` is shown the rows that pass the innermost WHERE.
        """
        if self.source:
            batches, passed = self.source.run(batches, nulls, passed), None
        batches = _filtered(batches, self.where)
        if passed:
            batches = map(passed, batches)
        if self.grouping:
            batches = _filtered([self.grouping.run(batches, nulls)], self.having)
        page = self.page(nulls.parameters)
        if self.windows or self.distinct or self.distinct_on:
            batches = self._whole(list(batches))
        elif self.order:
            batches = self._sorted(batches, page.stop)
        return _sliced(batches, page)

    def _whole(self, batches: Sequence[Batch]) -> Iterator[Batch]:
        if batches:
            rows = Batch.concatenated(batches)
            for window in self.windows:
                rows[window]  # now, before DISTINCT or LIMIT takes rows away
            rows = _unique(rows, self.distinct)
            yield _unique(rows.take(sorted_positions(rows, self.order)), self.distinct_on)

    def _sorted(self, batches: Iterable[Batch], count: int | None) -> Iterator[Batch]:
        kept: list[Batch] = []
        prefix = [key.values for key in self.order[: self.presorted]]
        for batch in batches:
            for key in self.order:
                batch[key.values]  # now, so that merging batches keeps the keys
            kept.append(batch if prefix or count is None else first_rows(batch, self.order, count))
            size = sum(rows.size for rows in kept)
            # To trim a deep page after each batch would take quadratic time.
            if count is None or size < (count + 1 if prefix else 2 * count):
                continue
            kept = [first_rows(Batch.concatenated(kept), self.order, count)]
            if prefix and key_tuples(kept[0], prefix)[-1:] != key_tuples(batch, prefix)[-1:]:
                break  # Every row that is still to come sorts after the page.
        if kept:
            rows = Batch.concatenated(kept)
            yield rows.take(sorted_positions(rows, self.order))


def _filtered(batches: Iterable[Batch], conditions: Sequence[ClientExpr]) -> Iterator[Batch]:
    for batch in batches:
        for condition in conditions:
            if batch.size and not all(verdicts := batch[condition]):
                batch = batch.take(list(compress(range(batch.size), verdicts)))
        if batch.size:
            yield batch


def _unique(rows: Batch, keys: Sequence[ClientExpr]) -> Batch:
    if not keys:
        return rows
    first: dict[Any, int] = {}
    for at, key in enumerate(key_tuples(rows, keys)):
        first.setdefault(key, at)
    return rows.take(list(first.values()))


def _sliced(batches: Iterable[Batch], page: slice) -> Iterator[Batch]:
    seen = 0
    for batch in batches if page.stop != page.start else ():
        stop = None if page.stop is None else page.stop - seen
        kept = range(batch.size)[max(page.start - seen, 0) : stop]
        if kept:
            yield batch if len(kept) == batch.size else batch.take(kept)
        seen += batch.size
        if page.stop is not None and seen >= page.stop:
            return
