"""DISTINCT, as a GROUP BY, since equal values have different ciphertexts.

select(name, level).distinct()      SELECT min(name), level … GROUP BY name_bidx, 2
"""

from __future__ import annotations

from sqlalchemy import ClauseElement, literal_column
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import Over, TextClause

from sqla_searchcrypt.dialects import is_tested
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.scope import Scope
from sqla_searchcrypt.sql.ir.syntax import directed, unwrapped, without_distinct
from sqla_searchcrypt.sql.rewrite import keys
from sqla_searchcrypt.sql.types import refusals


class Distinct(Rule):
    def select(self, ctx: Context, scope: Scope) -> None:
        if not _is_distinct(ctx, scope):
            return
        outputs = [without_distinct(element) for element in scope.outputs]
        labels, loose = [], False
        for output in filter(ctx.is_concerned, outputs):
            expr = ctx.encrypted(output)
            if expr or analysis.is_computed(ctx, output):
                labels.append(analysis.label_of(ctx, output))
                loose |= expr is None or expr.key_positions(outputs) is None
        if not loose and not _sorts_by_unselected(ctx, scope):
            return
        if scope.group_by or any(map(_blocks_grouping, outputs)):
            what = "DISTINCT beside GROUP BY, a window or text()"
            raise refusals.operation(
                next(iter(labels), analysis.label_of(ctx)), what, "apply it to a subquery"
            )
        scope.regrouped = scope.is_rearranged = True
        for position, output in enumerate(outputs, start=1):
            found_keys = keys.for_grouping(ctx, output, outputs, "DISTINCT")
            scope.group_by += found_keys or [literal_column(str(position))]


def _is_distinct(ctx: Context, scope: Scope) -> bool:
    first = unwrapped(scope.outputs[0]) if scope.outputs else None
    has_distinct_on = is_tested(ctx.dialect) and ctx.database.has_distinct_on
    # `SELECT DISTINCT(a), b` is a DISTINCT on both columns.
    return (
        without_distinct(first) is not first
        or bool({"DISTINCT", "DISTINCTROW"} & set(private.prefixes(scope.statement).split()))
        or private.is_plain_distinct(scope.statement, has_distinct_on)
    )


def _sorts_by_unselected(ctx: Context, scope: Scope) -> bool:
    """Returns whether a DISTINCT sorts by a term, which PostgreSQL and MySQL need selected."""
    values = (named(ctx, directed(key)[0]) for key in scope.order_by)
    by_term = any(ctx.encrypted(value) or analysis.needs_python(ctx, value) for value in values)
    return by_term and not ctx.database.sorts_distinct_by_anything


def _blocks_grouping(element: ClauseElement) -> bool:
    return any(isinstance(part, (Over, TextClause)) for part in visitors.iterate(element))
