"""Enforces a CHECK constraint on an encrypted column, whose values the database cannot see."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnClause, Dialect
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from sqla_searchcrypt.sql.runtime.fetching import naming_errors
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CHECKS


class Checks:
    """The CHECK constraints of one encrypted column."""

    def __init__(self, column: Any, dialect: Dialect) -> None:
        self._field, self._dialect = column.type.searchable.field, dialect
        self._held = ClientExpr(OPAQUE)

        def resolve(element: Any) -> ClientExpr | None:
            is_column = isinstance(element, ColumnClause) and not element.is_literal
            return builder.from_held(self._held, column.type.plain_type) if is_column else None

        builder = Builder(
            dialect, resolve, lambda bind: lambda _: bind.effective_value, is_write=True
        )
        try:
            self._tests = [
                (name, builder.truth(builder.build(sql))) for name, sql in checks_of(column)
            ]
        except Unsupported as unsupported:
            what = f"{refusals.name_of(unsupported.what)} in its CHECK constraint"
            raise refusals.operation(self._field.label, what, "validate it in Python") from None

    def run(self, values: Sequence[Any]) -> None:
        """Raises unless every condition is true or NULL for every value."""
        codec, label = self._field.codec, self._field.label
        stored = [None if value is None else codec.decode(codec.encode(value)) for value in values]
        batch = Batch(len(stored), {self._held: stored}, {})
        for name, test in self._tests:
            with naming_errors(label):
                holds = False not in batch[test]
            if not holds:
                constraint = f"the CHECK constraint {name}" if name else "its CHECK constraint"
                error = self._dialect.loaded_dbapi.IntegrityError(f"{label} violates {constraint}")
                raise IntegrityError(None, None, error)


def checks_of(column: Any) -> Sequence[tuple[str | None, Any]]:
    """Lists the constraints of an encrypted column, or of the one that an alias shows."""
    own = column.type.column
    return () if own is None else own.info.get(CHECKS, ())
