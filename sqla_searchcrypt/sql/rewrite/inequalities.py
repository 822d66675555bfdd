"""`<`, `<=`, `>` and `>=`, with Python values.

pay > 5      pay_ope > :term                                        -- a range index
             pay_ope >= :edge, and Python tests those at the edge   -- buckets
             Python tests each                                      -- Scan()
"""

from __future__ import annotations

from functools import partial
from typing import Any

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.evaluate.searches import Test, ordered_against
from sqla_searchcrypt.sql.finish.keys import sort_key
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING


class Ranges(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        column = ctx.encrypted(test.left) if test.op in ORDERING else None
        operand = searching.searched(ctx, test, column) if column else None
        if column is None or operand is None:
            return None
        searchable, field = column.searchable, column.field
        index = searchable.order or searchable.buckets
        narrow = searching.through(ctx, column, index, test.op, operand)
        if narrow and searching.answers_alone(test, column, index):
            return test.signed(narrow([column]).bound)
        scan = None if index else searchable.scan
        if column.is_choice and not (scan and scan.order):
            return None
        if scan and scan.order and ctx.is_evaluated and not test.is_redefined:
            hint = 'write `column > value`, or pass synchronize_session="fetch"'
            raise refusals.operation(column.label, "this form of comparison", hint)
        key = sort_key(ctx, column, test.op, scan, compares=True)

        def search(parameters: Any) -> Test:
            (bound,) = operand.values(field.label, parameters)
            return ordered_against(bound, field.codec, test.op, key)

        helps = "a RangeIndex()" if field.codec.range_bits else ""
        limit = searching.limit(
            column, index, helps, partial(refusals.needs_order, searchable, test.op)
        )
        return ClientPredicate(test, limit, [column], narrow, search, operand)
