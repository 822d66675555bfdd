"""A look-up for a SELECT with LIMIT: it names only the rows that the page can hold.

Another transaction may remove those before the statement runs, which would leave the page short
although more rows match, or move them behind rows that have no name. Either is noticed afterwards,
and the statement is run again.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from operator import itemgetter
from typing import Any, NamedTuple

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.runtime.lookup import BATCH_SIZE, Batch, Lookup
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.runtime.questions import Answer, Columns, columns_of, unquoted

_GROWTH = 8
_ATTEMPTS = 3

Match = tuple[Any, Sequence[Any], Sequence[Any]]
"""A row's place in the order, its columns and its verdicts."""


class Ranking(NamedTuple):
    """The first key of ORDER BY that only the look-up can sort by."""

    question: int
    descending: bool
    nulls_first: bool
    after_other_keys: bool
    """If so, the last column of each row is its rank by those."""


@dataclass
class PagedLookup(Lookup):
    page: Prepared
    """The SELECT's own rows, in its own order, before any verdict."""
    sizes: BindValues | None
    """LIMIT and OFFSET. EXISTS has none, and needs one row."""
    matches: Callable[[Columns, Columns], Sequence[Any]]
    """Which rows pass the whole WHERE, given their columns and verdicts."""
    ranking: Ranking | None
    movable: int
    """How many sort keys follow the primary key in each row."""
    is_result: bool
    """Whether the page is what the user gets, so that its rows can be counted."""
    only_named: bool
    """Whether the statement can select no row but those that are named."""
    outer: Sequence[int]
    """The questions asked outside it, where an outer join may have added a row of NULLs."""
    locks: bool
    writes: bool

    def answer(self, answers: list[Answer], row: Row, execution: Execution) -> None:
        sizes = self.sizes.values("", row) if self.sizes else [1]
        # A write cannot be run again, so it relies on its locks.
        unprotected = self.writes and private.is_autocommit(execution.connected())
        is_limited = all(type(size) is int and size >= 0 for size in sizes) and sizes[0] > 0
        if unprotected or not is_limited or execution.attempt >= _ATTEMPTS:
            return super().answer(answers, row, execution)

        needed = sum(sizes)
        kept, read, is_partial = self._first(
            needed * _GROWTH**execution.attempt, answers, row, execution
        )
        if kept:
            _, rows, verdicts = zip(*kept, strict=True)
            self.record(answers, list(zip(*rows, strict=True)), list(zip(*verdicts, strict=True)))
        for place in self.outer:
            answers[place].record_nulls()
        if is_partial and self.is_result:
            execution.page_size = sizes[0]
        length_tells = self.is_result and self.only_named and not self.movable
        if is_partial and not self.locks and not length_tells:
            width, parameters = len(self.fields) + 1 + self.movable, dict(row)
            named = {_identity(columns[:width]) for _, columns, _ in kept}

            def still_there() -> bool:
                batches = self._read(read and 2 * read, parameters, execution)
                found = sum(_identity(r[:width]) in named for batch in batches for r in batch)
                return found >= needed

            execution.confirmations.append(still_there)

    def _first(
        self, needed: int, answers: list[Answer], row: Row, execution: Execution
    ) -> tuple[list[Match], int | None, bool]:
        """The first matches, the size of the read that found them, and whether more may follow."""
        limit, ranking = self.limit(execution), self.ranking
        # Spare rows save a second read, but must not be locked.
        size: int | None = needed if self.locks else needed + needed // 2 + 8
        while True:
            if size is not None and (size > limit or (ranking and not ranking.after_other_keys)):
                size = None
            kept: list[Match] = []
            count, total, due = 0, 0, needed
            for batch in self._read(size, row, execution):
                found, passed = self._matches(batch, answers, needed)
                count, total = count + len(batch), total + passed
                kept += found
                # To trim after each batch would take quadratic time for a deep page, or many ties.
                if len(kept) < due and count != size:
                    continue
                kept = self._trimmed(kept, needed)
                due = max(needed, 2 * len(kept))
                # With a ranking, the rows that tie on the other keys must all have been read.
                is_cut = ranking and any(match[1][-1] == batch[-1][-1] for match in kept)
                has_more = size is not None and (count == size or len(batch) == BATCH_SIZE)
                if has_more and len(kept) >= needed and not is_cut:
                    return kept, size, True
            if size is None or count < size:
                kept = self._trimmed(kept, needed)
                return kept, size, len(kept) < total
            size = None if size == limit else min(size * (2 if self.locks else _GROWTH), limit)

    def _read(self, size: int | None, row: Row, execution: Execution) -> Iterator[Batch]:
        if size is None:
            return self.batches(self.page, row, execution)
        if size > BATCH_SIZE:
            return self.stream(self.page, row, execution, size)
        return filter(None, [self.read(self.page, row, execution, size)])

    def _matches(self, batch: Batch, answers: list[Answer], needed: int) -> tuple[list[Match], int]:
        """Those of a batch's matches that the page may hold, and how many there are in all."""
        columns = columns_of(batch)
        verdicts = self.judge(answers, columns)
        passed = list(compress(range(len(batch)), self.matches(columns, verdicts)))
        found: list[Any]
        if ranking := self.ranking:
            sign, keys = -1 if ranking.descending else 1, verdicts[ranking.question]
            null = -sign if ranking.nulls_first else sign
            ranks = columns[-1] if ranking.after_other_keys else [0] * len(batch)
            found = [
                ((sign * ranks[n], null) if keys[n] is None else (sign * ranks[n], 0, keys[n]), n)
                for n in passed
            ]
        else:
            found = [(None, n) for n in passed]
        first = self._trimmed(found, needed)
        return [(place, batch[n], [v[n] for v in verdicts]) for place, n in first], len(passed)

    def _trimmed(self, found: list[Any], needed: int) -> list[Any]:
        """Ties stay, for the database to break by the keys that follow."""
        if self.ranking is None or len(found) <= needed:
            return found
        label = list(self.questions)[self.ranking.question].label
        return unquoted(label, partial(_leading, found, needed, self.ranking.descending))


@dataclass
class SeveralPages(Lookup):
    """Names the rows of each of `pages`."""

    pages: Sequence[PagedLookup]

    def answer(self, answers: list[Answer], row: Row, execution: Execution) -> None:
        for page in self.pages:
            page.answer(answers, row, execution)


def _leading(found: list[Any], needed: int, descending: bool) -> list[Any]:
    if descending:
        last = heapq.nlargest(needed, map(itemgetter(0), found))[-1]
        return [match for match in found if match[0] >= last]
    last = heapq.nsmallest(needed, map(itemgetter(0), found))[-1]
    return [match for match in found if match[0] <= last]


def _identity(columns: Sequence[Any]) -> str:
    """As text, since a sort key may be a list or NaN."""
    return repr([bytes(c) if isinstance(c, (memoryview, bytearray)) else c for c in columns])
