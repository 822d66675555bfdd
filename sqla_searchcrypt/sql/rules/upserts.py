"""ON CONFLICT and ON DUPLICATE KEY UPDATE.

on_conflict_do_update([t.c.email], set_={"name": excluded.name})
ON CONFLICT (email_bidx) DO UPDATE SET name = excluded.name, name_bidx = excluded.name_bidx
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ColumnElement, FromClause, Insert, Table
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, Tuple

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.building.comparators import CompoundOperators
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.carriers import Carrier, ColumnCarrier
from sqla_searchcrypt.sql.compiling.comparisons import Comparison
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule, Upsert
from sqla_searchcrypt.sql.compiling.writes import Write, concerns


class Upserts(Rule):
    def upsert(self, sql: Compilation, insert: Insert, changes: Upsert) -> dict[str, Any] | None:
        if not concerns(sql, insert):
            return None
        (row,) = Write(sql, insert, own_names=True).rewritten([changes.assignments])
        # SQLAlchemy would write a key that it does not know into the SQL, with its value as it is.
        for key in row:
            if not (isinstance(key, ColumnClause) and insert.table.c.contains_column(key)):
                raise UnsupportedQuery(
                    f"{insert.table.description} has no column with the key {str(key)!r}: in an"
                    " upsert on this table, name each column by its key, Column or attribute"
                )
        if changes.inserted is not None:
            row = {c: _checked_early(sql, value, changes.inserted) for c, value in row.items()}
        return {column.key: value for column, value in row.items()}

    def conflict_target(self, sql: Compilation, table: Table, keys: list[Any]) -> list[Any] | None:
        """Names the sibling that the unique index is on."""
        elements = [member for key in keys for member in _spread(key)]
        by_name = {column.name: column for column in table.c}
        carriers = [sql.carrier(by_name.get(e) if isinstance(e, str) else e) for e in elements]
        sibling = _compound_sibling(carriers)
        return [sibling] if sibling else list(map(_redirected, elements, carriers))


def _checked_early(sql: Compilation, value: Any, inserted: FromClause) -> Any:
    """MySQL's compiler turns `inserted.x` into text, which no rule can see through."""

    def checked(element: Any, **kw: Any) -> Any:
        if not isinstance(element, ColumnElement) or not sql.is_concerned(element):
            return None
        test = Comparison.of(sql, element)
        if test and (found := sql.condition(test)) is not None:
            return visitors.replacement_traverse(found, {}, checked)
        carrier = sql.carrier(element)
        if isinstance(carrier, ColumnCarrier) and carrier.table is inserted:
            raise refusals.operation(carrier.label, "this use of `inserted`")
        return None

    return visitors.replacement_traverse(private.as_expression(value), {}, checked)


def _spread(element: Any) -> list[Any]:
    """A compound index stands for its members."""
    if isinstance(element, CompoundOperators):
        element = element.__clause_element__()
    return list(element.clauses) if isinstance(element, Tuple) else [element]


def _compound_sibling(carriers: list[Carrier | None]) -> str | None:
    fields = {carrier and carrier.field for carrier in carriers}
    compounds = carriers[0].searchable.compounds if carriers and carriers[0] else []
    unique = (index for index in compounds if index.unique and not index.standby)
    return next((index.column for index in unique if set(index.fields) == fields), None)


def _redirected(element: Any, carrier: Carrier | None) -> Any:
    if carrier is None:
        return element
    if carrier.searchable.uniqueness is None:
        way_out = "add a BlindIndex(unique=True), or name the members of a unique CompoundIndex"
        raise refusals.operation(carrier.label, "ON CONFLICT", way_out)
    return carrier.searchable.uniqueness.column
