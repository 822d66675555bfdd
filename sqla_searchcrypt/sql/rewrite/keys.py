"""The keys of ORDER BY, GROUP BY and their kin, in a SELECT that the database finishes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from sqlalchemy import ClauseElement
from sqlalchemy.sql.elements import ColumnClause

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.predicates import Rank
from sqla_searchcrypt.sql.ir.syntax import directed, parts_of, redirected, signature
from sqla_searchcrypt.sql.types import refusals


def order_of(column: EncryptedExpr, what: object) -> Terms | Scanning:
    """Returns the index whose terms sort as the values do."""
    searchable = column.searchable
    if (found := searchable.order or searchable.scan) is None:
        raise refusals.needs_order(searchable, what)
    return found


def identity_of(column: EncryptedExpr, what: str) -> Terms | Scanning:
    """Returns the index whose terms are equal just where the values are."""
    searchable = column.searchable
    if (found := searchable.grouping or searchable.identity_scan) is None:
        raise refusals.needs_equality(searchable, what, refusals.exact_index(searchable))
    return found


def rewritten(
    ctx: Context,
    key: ClauseElement,
    index_of: Callable[[EncryptedExpr, str], Terms | Scanning],
    what: str,
    in_columns: bool = False,
) -> ClauseElement:
    """Returns a key with a term or a rank in the place of its value, or else the key itself."""
    bare, modifiers = directed(key)
    value = named(ctx, bare, in_columns)
    if column := ctx.encrypted(value):
        return redirected(column.term(index_of(column, what)), modifiers)
    return (
        redirected(Rank(ctx, value, what), modifiers) if analysis.is_computed(ctx, value) else key
    )


def for_grouping(
    ctx: Context, value: ClauseElement, among: Sequence[ClauseElement], what: str
) -> list[Expression]:
    """Lists what to group by in the place of `value`, one of the keys `among`, or [] for itself."""
    column, grouped = ctx.encrypted(value), ctx.scope.grouped
    if not column and not analysis.is_computed(ctx, value):
        return []
    with ctx.before_grouping():
        if column and column.key_positions(among) is not None:
            served = filter(column.searchable.serves, column.exported)
            return [*column.ciphertext_parts(), *map(column.stored_term, served)]
        if isinstance(column, EncryptedColumn) and column.searchable.spans_owners:
            # The group of NULL has the shared terms of all that has been erased.
            rank = column.term(identity_of(column, what))
            grouped[column.identity] = False
            return [rank]
        if isinstance(column, EncryptedColumn):
            # All terms are equal within a group. Naming them lets the rest of the SELECT use any.
            indexes = dict.fromkeys([identity_of(column, what), *column.searchable.readable])
            grouped[column.identity] = True
            return list(map(column.term, indexes))
        # The group's value is computed from one of its cells, so there must be nothing else in it.
        parts = [
            part
            for part in parts_of(value)
            if isinstance(part, ColumnClause) and not part.is_literal
        ]
        inner = ctx.encrypted(parts[0]) if len(set(map(signature, parts))) == 1 else None
        if not isinstance(inner, EncryptedColumn):
            hint = f"use its columns as the keys, or {refusals.IN_PYTHON}"
            raise refusals.operation(
                analysis.label_of(ctx, value), f"{what} on a computed value here", hint
            )
        grouped.setdefault(inner.identity, False)
        return [Rank(ctx, value, what)]
