"""`==`, `in_` and IS NOT DISTINCT FROM, with Python values.

email == "a@b.c"      email_bidx = :term                             -- an exact index
                      email_bidx = :term, and Python tests each      -- a truncated one
                      Python tests each                              -- Scan()
"""

from __future__ import annotations

from functools import partial
from typing import Any

from sqlalchemy.sql import operators

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.evaluate.searches import Test, equal_to
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.comparison import SAME, Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.types import refusals

EQUALITIES = (operators.eq, operators.in_op, SAME)


class Equality(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        column = ctx.encrypted(test.left) if test.op in EQUALITIES else None
        operand = searching.searched(ctx, test, column) if column else None
        if column is None or operand is None:
            return None
        index, field = _index_for(ctx, test, column), column.field
        narrow = searching.through(ctx, column, index, test.op, operand)
        if narrow and searching.answers_alone(test, column, index):
            return test.signed(narrow([column]).bound)
        if column.is_choice and not (index and index.member_transforms):
            return None
        if not field.codec.indexable and index is None:
            raise refusals.operation(column.label, test.op)

        def search(parameters: Any) -> Test:
            values = operand.values(field.label, parameters)
            return equal_to(values, field.codec, test.op, index.equality_key if index else None)

        refusal = partial(refusals.needs_equality, column.searchable, test.op, "BlindIndex()")
        limit = searching.limit(column, index, "a BlindIndex()", refusal)
        return ClientPredicate(test, limit, [column], narrow, search, operand)


def _index_for(ctx: Context, test: Comparison, column: EncryptedExpr) -> Terms | None:
    searchable = column.searchable
    if test.through:
        if test.through not in searchable.indexes:
            raise refusals.operation(column.label, "one column's index", "search each SELECT")
        return test.through
    if ctx.is_evaluated and searchable.equality and searchable.equality.member_transforms:
        # Only `column == value` tells the session to transform the objects that it holds.
        hint = "write it as `column == value`"
        raise refusals.operation(column.label, "this form of comparison", hint)
    # After grouping there is no single row to narrow the look-up to.
    per_row = isinstance(column, EncryptedColumn) and column.group is None
    return searchable.equality if per_row else searchable.exact_equality or searchable.equality
