"""`==`, `in_` and IS NOT DISTINCT FROM, with Python values.

email == "a@b.c"      email_bidx = :term                                 -- an exact index
                      email_bidx = :term AND <the look-up found it>      -- a truncated one
                      <the look-up found it>                             -- Scan()
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy.sql import operators

from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import SAME, Comparison, Operator
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedColumn, EncryptedExpr
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Row
from sqla_searchcrypt.sql.types import refusals

EQUALITIES = (operators.eq, operators.in_op, SAME)


class Equality(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        formula = searching.subject(ctx, test.left) if test.op in EQUALITIES else None
        operand = searching.searched(ctx, test, formula) if formula else None
        if formula is None or operand is None:
            return None
        carrier = ctx.encrypted(test.left)
        index = _index_for(ctx, test, carrier) if carrier else None
        if carrier and index and index.exact:
            narrowing = searching.through(ctx, index, test.op, operand)([carrier])
            return test.signed(narrowing.bound)
        narrow = None
        if index and formula.column:
            narrow = searching.through(ctx, index, test.op, operand)
        return predicates.decide(
            ctx,
            test,
            formula,
            operand,
            equals(formula.label, formula.codec, operand, test.op, index),
            narrow=narrow,
            hint=searching.hint(formula, index if narrow else None, "a BlindIndex()"),
        )


def _index_for(ctx: Context, test: Comparison, carrier: EncryptedExpr) -> Terms | None:
    searchable = carrier.searchable
    if test.through:
        if test.through not in searchable.indexes:
            raise refusals.operation(carrier.label, "one column's index", "search each SELECT")
        return test.through
    if searchable.equality is None and searchable.scan is None:
        raise refusals.needs_equality(searchable, test.op, "BlindIndex()")
    if ctx.is_evaluated and searchable.equality and searchable.equality.member_transforms:
        # Only `column == value` tells the session to transform the objects that it holds.
        hint = "write it as `column == value`"
        raise refusals.operation(carrier.label, "this form of comparison", hint)
    # After grouping there is no single row to narrow the look-up to.
    per_row = isinstance(carrier, EncryptedColumn) and carrier.group is None
    return searchable.equality if per_row else searchable.exact_equality or searchable.equality


def equals(
    label: str, codec: Codec | None, operand: BindValues, op: Operator, index: Terms | None
) -> predicates.Test:
    if codec and not codec.indexable and index is None:
        raise refusals.operation(label, op)
    of_stored: Callable[[Any], Any] | None = None
    of_searched: Callable[[Any], Any] = codec.comparable if codec else searching.as_text
    if index and index.equality_key:
        of_stored = of_searched = index.equality_key
    elif codec and not codec.compares_as_is:
        of_stored = codec.comparable

    def test(row: Row) -> Callable[[Iterable[Any]], list[bool | None]]:
        values = operand.values(label, row)
        wanted = {of_searched(value) for value in values if value is not None} - {None}
        has_null = any(value is None for value in values)
        otherwise = None if has_null and op is not SAME else False
        for_null = has_null if op is SAME else None if values else False
        return lambda found: [
            for_null if v is None else (of_stored(v) if of_stored else v) in wanted or otherwise
            for v in found
        ]

    return test
