"""Puts right the terms of the rows that can be decrypted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Table

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.maintenance.contents import Examiner
from sqla_searchcrypt.rows import Part, Rewritten, rewrite_rows
from sqla_searchcrypt.rows.stored import Values


def repair_terms(
    connection: Connection, table: Table, indexes: list[Terms], *, where: Any, part: Part | None
) -> Rewritten:
    """Commits each batch. The `refused` rows are those that a unique index will not take."""
    examiner = Examiner(list(dict.fromkeys(f for index in indexes for f in index.fields)), indexes)

    def rewrite(choose: Callable[[Values, Values], Values]) -> Rewritten:
        def compute(rows: list[Values]) -> list[Values | None]:
            found = examiner.examine(rows)
            pairs = zip(found.stored, found.right, strict=True)
            return [None if (new := choose(has, right)) == has else new for has, right in pairs]

        return rewrite_rows(
            connection,
            table,
            reads=examiner.reads,
            writes=[index.column for index in indexes],
            compute=compute,
            where=where,
            part=part,
            commit=True,
            skip_refused=True,
            progress="repairing",
        )

    first = rewrite(_right)
    if not first.refused:
        return first
    # One row's stale term may be just the one that another row needs.
    rewrite(_without_stale)
    second = rewrite(_right)
    return Rewritten(first.read, first.written + second.written, second.refused)


def _right(stored: Values, right: Values) -> Values:
    return right


def _without_stale(stored: Values, right: Values) -> Values:
    return tuple(has if has == needs else None for has, needs in zip(stored, right, strict=True))
