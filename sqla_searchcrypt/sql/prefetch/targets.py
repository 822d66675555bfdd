"""What one look-up reads: a source, and the cells that all its questions need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy import FromClause

from sqla_searchcrypt.dialects.base import Lock
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedColumn
from sqla_searchcrypt.sql.ir.scope import RenderedSQL, Source
from sqla_searchcrypt.sql.prefetch import predicates


@dataclass(eq=False)
class Target:
    source: Source | None
    """None where the cells are read from their table, apart from the statement."""
    table: FromClause
    asks: dict[predicates.PredicateSite, list[EncryptedColumn]] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, EncryptedColumn]:
        return {column.name: column for columns in self.asks.values() for column in columns}

    @property
    def lock(self) -> Lock:
        locks = [ask.lock for ask in self.asks]
        return Lock(
            any(lock.writes_table for lock in locks),
            any(lock.writes for lock in locks),
            next((lock.for_update for lock in locks if lock.for_update is not None), None),
            self.source.row_lock if self.source else None,
        )

    def places_of(self, ask: predicates.PredicateSite) -> list[int]:
        return [list(self.columns).index(column.name) for column in self.asks[ask]]

    def selected(self, ctx: Context) -> list[RenderedSQL]:
        """The cells, and the primary key where a scan can use it."""
        scans = any(ask.question.wants_keys for ask in self.asks)
        key = self.source.integer_key if self.source and scans else None
        cells = [ctx.record(column.cell) for column in self.columns.values()]
        return [*cells, RenderedSQL(0, "NULL") if key is None else ctx.record(key)]


def select_of(
    columns: Sequence[RenderedSQL],
    froms: Sequence[RenderedSQL],
    conditions: Sequence[RenderedSQL],
    distinct: bool = False,
) -> RenderedSQL:
    named = [RenderedSQL.of(f"{{}} AS c{at}", [column]) for at, column in enumerate(columns)]
    clauses = [
        RenderedSQL.of("SELECT DISTINCT {}" if distinct else "SELECT {}", named, ", "),
        RenderedSQL.of(" FROM {}", froms, ", "),
        RenderedSQL.of(" WHERE {}" if conditions else "", conditions, " AND "),
    ]
    return RenderedSQL.of("{}", clauses)
