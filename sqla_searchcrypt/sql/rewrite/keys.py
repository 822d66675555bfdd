"""The keys of ORDER BY, GROUP BY and their kin."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import ClauseElement
from sqlalchemy.sql.elements import ColumnClause

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedColumn, EncryptedExpr
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.ir.syntax import directed, redirected, unwrapped, without_distinct
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.types import refusals


def named(ctx: Context, key: ClauseElement, in_columns: bool = False) -> Any:
    """The expression that a key stands for, where it is a name or a position."""
    inner = unwrapped(key)
    found = None
    if isinstance(inner, private.NameReference):
        found = ctx.compiler.output_named(inner.element, in_columns)
    elif isinstance(inner, ColumnClause) and inner.table is None and not ctx.encrypted(inner):
        found = ctx.compiler.output_named(inner.name, in_columns)
    return without_distinct(key if found is None else found)


def formula_of(ctx: Context, key: ClauseElement, what: str) -> Formula | None:
    """For a key that is no carrier: its formula, if it has encrypted columns in it."""
    formula = searching.subject(ctx, key)
    if formula is None and (reading := ctx.reading(key)) is not None:
        raise refusals.operation(reading.label, f"{what} on a value that is computed on fetch")
    return formula


def order_of(carrier: EncryptedExpr, what: object) -> Terms | Scanning:
    """The index whose terms sort as the values do."""
    searchable = carrier.searchable
    if (found := searchable.order or searchable.scan) is None:
        raise refusals.needs_order(searchable, what)
    return found


def identity_of(carrier: EncryptedExpr, what: str) -> Terms | Scanning:
    """The index whose terms are equal just where the values are."""
    searchable = carrier.searchable
    if (found := searchable.grouping or searchable.scan) is None:
        raise refusals.needs_equality(searchable, what, refusals.exact_index(searchable))
    return found


def rewritten(
    ctx: Context,
    key: ClauseElement,
    index_of: Callable[[EncryptedExpr, str], Terms | Scanning],
    what: str,
    in_columns: bool = False,
) -> ClauseElement:
    """The key with a term or a rank in the place of its value, or else the key itself."""
    bare, modifiers = directed(key)
    value = named(ctx, bare, in_columns)
    if not ctx.is_concerned(value):
        return key
    if carrier := ctx.encrypted(value):
        return redirected(carrier.term(index_of(carrier, what)), modifiers)
    formula = formula_of(ctx, value, what)
    return redirected(predicates.rank(ctx, formula, what), modifiers) if formula else key


def for_grouping(
    ctx: Context, value: ClauseElement, among: Sequence[ClauseElement], what: str
) -> list[Expression]:
    """What to group by in the place of `value`, which is one of the keys `among`; [] if itself."""
    if not ctx.is_concerned(value):
        return []
    carrier, grouped = ctx.encrypted(value), ctx.scope.grouped
    with ctx.before_grouping():
        if carrier and carrier.key_positions(among) is not None:
            return [*carrier.ciphertext_parts(), *map(carrier.term, carrier.exported)]
        if isinstance(carrier, EncryptedColumn):
            # All terms are equal within a group. Naming them lets the rest of the SELECT use any.
            indexes = dict.fromkeys([identity_of(carrier, what), *carrier.searchable.readable])
            grouped[carrier.identity] = True
            return list(map(carrier.term, indexes))
        formula = formula_of(ctx, value, what)
        if formula is None:
            return []
        column, *others = formula.carriers
        if others or not isinstance(column, EncryptedColumn):
            hint = f"use its columns as the keys, or {refusals.IN_PYTHON}"
            raise refusals.operation(formula.label, f"{what} on a computed value", hint)
        grouped.setdefault(column.identity, False)
        return [predicates.rank(ctx, formula, what)]
