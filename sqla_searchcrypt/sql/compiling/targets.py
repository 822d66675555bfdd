"""What one look-up reads: a source, and the cells that all its questions need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy import FromClause

from sqla_searchcrypt.sql.compiling import asking
from sqla_searchcrypt.sql.compiling.carriers import ColumnCarrier
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.flavours.portable import Lock
from sqla_searchcrypt.sql.compiling.scopes import Piece, Source


@dataclass(eq=False)
class Target:
    source: Source | None
    """None where the cells are read from their table, apart from the statement."""
    table: FromClause
    asks: dict[asking.Ask, list[ColumnCarrier]] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, ColumnCarrier]:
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

    def places_of(self, ask: asking.Ask) -> list[int]:
        return [list(self.columns).index(column.name) for column in self.asks[ask]]

    def selected(self, sql: Compilation) -> list[Piece]:
        """The cells, and the primary key where a scan can use it."""
        scans = any(ask.question.wants_keys for ask in self.asks)
        key = self.source.integer_key if self.source and scans else None
        cells = [sql.record(column.cell) for column in self.columns.values()]
        return [*cells, Piece(0, "NULL") if key is None else sql.record(key)]


def select_of(
    columns: Sequence[Piece],
    froms: Sequence[Piece],
    conditions: Sequence[Piece],
    distinct: bool = False,
) -> Piece:
    named = [Piece.of(f"{{}} AS c{at}", [column]) for at, column in enumerate(columns)]
    clauses = [
        Piece.of("SELECT DISTINCT {}" if distinct else "SELECT {}", named, ", "),
        Piece.of(" FROM {}", froms, ", "),
        Piece.of(" WHERE {}" if conditions else "", conditions, " AND "),
    ]
    return Piece.of("{}", clauses)
