"""`<`, `<=`, `>` and `>=`, with Python values.

pay > 5      pay_ope > :term             -- a range index
             <the look-up found it>      -- Scan()
             pay_ope >= :edge AND (pay_ope != :edge OR <the look-up found it>)    -- buckets
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.building.comparators import ORDERING
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.compiling import asking, keys, searching
from sqla_searchcrypt.sql.compiling.comparisons import Comparison
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.runtime.operands import Row


class Ranges(Rule):
    def condition(self, sql: Compilation, test: Comparison) -> Expression | None:
        formula = searching.subject(sql, test.left) if test.op in ORDERING else None
        operand = searching.searched(sql, test, formula) if formula else None
        if formula is None or operand is None:
            return None
        column = formula.column if formula.codec else None
        buckets = column.searchable.buckets if column else None
        if (carrier := sql.carrier(test.left)) and not buckets:
            index = keys.order_of(carrier, test.op)
            if isinstance(index, Terms):
                narrowing = searching.through(sql, index, test.op, operand)([carrier])
                return test.signed(narrowing.bound)
        scan = (column and column.searchable.within_buckets) or formula.scanning(test.op)
        if scan.order and sql.is_evaluated and not test.is_redefined:
            way_out = 'write `column > value`, or pass synchronize_session="fetch"'
            raise refusals.operation(formula.label, "this form of comparison", way_out)
        key = formula.sort_key(test.op, scan, enums_as_declared=sql.flavour.name == "postgresql")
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
        way_out = searching.way_out(formula, buckets, "a RangeIndex()" if can_index else "")
        narrow = searching.through(sql, buckets, op, operand) if buckets else None
        return asking.decide(sql, test, formula, operand, judge, way_out=way_out, narrow=narrow)
