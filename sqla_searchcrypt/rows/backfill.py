"""Fills siblings from the ciphertexts beside them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Table, and_, column, or_
from sqlalchemy.sql.elements import ColumnElement, Grouping

from sqla_searchcrypt.crypto.range_terms import warm_up
from sqla_searchcrypt.fields.field import Field, Stored, bound_columns
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.rows.key_order import BATCH_SIZE
from sqla_searchcrypt.rows.parts import Part
from sqla_searchcrypt.rows.rewriting import Rewritten, rewrite_rows
from sqla_searchcrypt.rows.stored import Values

_ROWS_WORTH_THE_KERNEL = 10_000


def backfill(
    connection: Connection,
    table: Table,
    indexes: Sequence[Terms],
    *,
    missing_only: bool = False,
    where: Any = None,
    part: Part | None = None,
    commit: bool = False,
    batch_size: int = BATCH_SIZE,
    progress: str | None = "indexing",
) -> Rewritten:
    """Gives each row the terms of `indexes`, writing only the rows whose terms are not right.

    `missing_only` passes over rows that have all their terms, which resumes faster but leaves a
    stale term as it is. A value that does not decrypt raises `DecryptionError`. The other
    arguments are those of `rewrite_rows`.
    """
    if not indexes:
        return Rewritten()
    siblings, batch_terms = [index.column for index in indexes], BatchTerms(indexes)

    def compute(rows: list[Values]) -> list[Values | None]:
        terms = zip(*batch_terms.from_cells(rows), strict=True)
        return [
            None if new == row[-len(siblings) :] else new
            for row, new in zip(rows, terms, strict=True)
        ]

    if missing_only:
        missing = or_(*map(_lacks_term, indexes))
        where = missing if where is None else and_(Grouping(where), missing)
    return rewrite_rows(
        connection,
        table,
        reads=[*batch_terms.reads, *siblings],
        writes=siblings,
        compute=compute,
        where=where,
        part=part,
        commit=commit,
        batch_size=batch_size,
        progress=progress,
    )


class BatchTerms:
    """Makes the terms of one batch after another."""

    def __init__(self, indexes: Sequence[Terms]) -> None:
        self._indexes = indexes
        self._has_range = any(index.sorts for index in indexes)
        self._rows = 0
        self._fields = list(dict.fromkeys(field for index in indexes for field in index.fields))
        self.reads = [*(field.column for field in self._fields), *bound_columns(self._fields)]

    def from_cells(self, rows: list[Values]) -> list[list[Stored | None]]:
        """Decrypts rows that start with the columns `reads`, and returns each index's terms."""
        aads = {field: field.aads(rows, self.reads) for field in self._fields}
        values = {
            field: field.decrypt_many([row[n] for row in rows], aads[field])
            for n, field in enumerate(self._fields)
        }
        return self(values, aads)

    def __call__(
        self, values: Mapping[Field, Sequence[Any]], aads: Mapping[Field, Sequence[bytes]]
    ) -> list[list[Stored | None]]:
        """Returns each index's terms, given its fields' plaintexts. The aads name the owners."""
        self._rows += len(next(iter(values.values()), ()))
        # A batch with NULLs in it is never large enough to load the kernel by itself.
        if self._has_range and self._rows >= _ROWS_WORTH_THE_KERNEL:
            warm_up()
        return [
            index.for_rows(
                index.values_of([values[field] for field in index.fields]), aads[index.fields[0]]
            )
            for index in self._indexes
        ]


def _lacks_term(index: Terms) -> ColumnElement[bool]:
    empty = column(index.column).is_(None)
    if index.is_compound:
        return empty
    return and_(empty, column(index.fields[0].column).is_not(None))
