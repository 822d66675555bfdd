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
from sqla_searchcrypt.sql.compat import private, write_state
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.rewrite.conflicts import Conflict
from sqla_searchcrypt.sql.rewrite.writes import Write
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import CompoundOperators
from sqla_searchcrypt.sql.types.stages import stage_of


def assignments(
    ctx: Context, insert: Insert, given: Any, inserted: FromClause | None, conflict: Conflict | None
) -> dict[str, Any]:
    """Returns an upsert's assignments by column key. `inserted` is MySQL's proposed row."""
    (row,) = Write(ctx, insert, own_names=True, read=conflict).rewritten([dict(given)])
    # SQLAlchemy would write a key that it does not know into the SQL, with its value as it is.
    for key in row:
        if not (isinstance(key, ColumnClause) and insert.table.c.contains_column(key)):
            raise UnsupportedQuery(
                f"{insert.table.description} has no column with the key {str(key)!r}: in an"
                " upsert on this table, name each column by its key, Column or attribute"
            )
    if inserted is not None and conflict is None:
        row = {column: _checked_early(ctx, value, inserted) for column, value in row.items()}
    return {c.key: row[c] for c in write_state.in_order_of_assignment(insert, []) if c in row}


class Upserts(Rule):
    def conflict_target(self, ctx: Context, table: Table, keys: list[Any]) -> list[Any] | None:
        """Names the sibling that the unique index is on."""
        elements = [member for key in keys for member in _spread(key)]
        by_name = {column.name: column for column in table.c}
        # A staged column keeps its declared name as its key.
        by_name |= {column.key: column for column in table.c if stage_of(column)}
        exprs = [ctx.encrypted(by_name.get(e) if isinstance(e, str) else e) for e in elements]
        sibling = _compound_sibling(exprs)
        return [sibling] if sibling else list(map(_redirected, elements, exprs))


def _checked_early(ctx: Context, value: Any, inserted: FromClause) -> Any:
    """MySQL's compiler turns `inserted.x` into text, which no rule can see through."""

    def checked(element: Any, **kw: Any) -> Any:
        if not isinstance(element, ColumnElement) or not ctx.is_concerned(element):
            return None
        test = comparison_of(ctx, element)
        if test and (found := ctx.condition(test)) is not None:
            return visitors.replacement_traverse(found, {}, checked)
        expr = ctx.encrypted(element)
        if isinstance(expr, EncryptedColumn) and expr.table is inserted:
            raise refusals.operation(expr.label, "this use of `inserted`")
        return None

    return visitors.replacement_traverse(private.as_expression(value), {}, checked)


def _spread(element: Any) -> list[Any]:
    """A compound index stands for its members."""
    if isinstance(element, CompoundOperators):
        element = element.__clause_element__()
    return list(element.clauses) if isinstance(element, Tuple) else [element]


def _compound_sibling(exprs: list[EncryptedExpr | None]) -> str | None:
    fields = {expr and expr.field for expr in exprs}
    compounds = exprs[0].searchable.compounds if exprs and exprs[0] else []
    unique = (index for index in compounds if index.unique and not index.standby)
    return next((index.column for index in unique if set(index.fields) == fields), None)


def _redirected(element: Any, expr: EncryptedExpr | None) -> Any:
    if expr is None:
        return element
    if expr.searchable.uniqueness is None:
        hint = "add a BlindIndex(unique=True), or name the members of a unique CompoundIndex"
        raise refusals.operation(expr.label, "ON CONFLICT", hint)
    return expr.searchable.uniqueness.column
