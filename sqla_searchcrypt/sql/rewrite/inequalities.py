"""`<`, `<=`, `>` and `>=`, with Python values.

pay > 5      pay_ope > :term             -- a range index
             <the look-up found it>      -- Scan()
             pay_ope >= :edge AND (pay_ope != :edge OR <the look-up found it>)    -- buckets
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.rewrite import keys, searching
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING


class Ranges(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        formula = searching.subject(ctx, test.left) if test.op in ORDERING else None
        operand = searching.searched(ctx, test, formula) if formula else None
        if formula is None or operand is None:
            return None
        column = formula.column if formula.codec else None
        buckets = column.searchable.buckets if column else None
        if (carrier := ctx.encrypted(test.left)) and not buckets:
            index = keys.order_of(carrier, test.op)
            if isinstance(index, Terms):
                narrowing = searching.through(ctx, index, test.op, operand)([carrier])
                return test.signed(narrowing.bound)
        scan = (column and column.searchable.within_buckets) or formula.scanning(test.op)
        if scan.order and ctx.is_evaluated and not test.is_redefined:
            hint = 'write `column > value`, or pass synchronize_session="fetch"'
            raise refusals.operation(formula.label, "this form of comparison", hint)
        key = formula.sort_key(test.op, scan, enums_as_declared=ctx.database.name == "postgresql")
        comparable = formula.codec.comparable if formula.codec else searching.as_text
        if formula.codec and not formula.codec.compares_as_is:
            comparable = formula.codec.native  # since `key` makes it comparable
        op = test.op

        def judge(row: Row) -> Callable[[Iterable[Any]], list[bool | None]]:
            (given,) = operand.values(formula.label, row)
            if given is None:
                return lambda found: [None for _ in found]
            bound = key(comparable(given)) if key else comparable(given)
            return lambda found: [
                v if v is None else op(key(v) if key else v, bound) for v in found
            ]

        can_index = formula.codec and formula.codec.range_bits
        hint = searching.hint(formula, buckets, "a RangeIndex()" if can_index else "")
        narrow = searching.through(ctx, buckets, op, operand) if buckets else None
        return predicates.decide(ctx, test, formula, operand, judge, hint=hint, narrow=narrow)
