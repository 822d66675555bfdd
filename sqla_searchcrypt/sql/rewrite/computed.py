"""Any other comparison that has a secret in it, which the evaluator computes.

pay * 12 > bonus + :limit      Python tests each      -- Scan() on both columns
"""

from __future__ import annotations

from sqlalchemy import BindParameter, ColumnClause, FunctionElement, ScalarSelect, Values
from sqlalchemy.sql.elements import ClauseList

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.syntax import call_in, has_columns, innermost, operands, unwrapped
from sqla_searchcrypt.sql.rewrite.equality import EQUALITIES
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING


class Computed(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        sides = (test.left, test.right)
        if not any(ctx.encrypted(side) or analysis.is_computed(ctx, side) for side in sides):
            return None
        return computed(ctx, test)


def computed(ctx: Context, test: Comparison, refusal: Exception | None = None) -> ClientPredicate:
    """Returns a comparison as a predicate. `refusal` is better advice than to add `Scan()`."""
    for column in filter(None, map(ctx.encrypted, (test.left, test.right))):
        searchable = column.searchable
        has_own_order = test.op in ORDERING and searchable.scan and searchable.scan.order
        has_transform = searchable.equality and searchable.equality.member_transforms
        # The evaluator would not compare as the column's own `==` or `<` does.
        if has_own_order or test.through or (test.op in EQUALITIES and has_transform):
            raise refusal or test.refusal(column.label)
        others = (unwrapped(side) for side in (test.left, test.right) if not ctx.encrypted(side))
        if test.op in EQUALITIES and any(map(_selects_parameters, others)):
            what = "a search for selected parameters, which would be sent in the clear,"
            raise refusals.operation(column.label, what, "give the values to == or in_() directly")
    limit = analysis.candidate_limit(ctx, ClauseList(test.left, test.right), _name(test))
    return ClientPredicate(test, refusal if refusal and isinstance(limit, Exception) else limit)


def _selects_parameters(value: Expression) -> bool:
    """Returns whether a column or a subquery only passes on values that were given in Python."""
    if not isinstance(value, (ColumnClause, ScalarSelect)):
        return False
    source = innermost(value.table) if isinstance(value, ColumnClause) else None
    if isinstance(source, FunctionElement):  # Such as unnest(). A series names no value.
        return not has_columns(source) and call_in(source)[0] != "generate_series"
    inner = map(unwrapped, operands(value))
    given = [isinstance(part, BindParameter) or _selects_parameters(part) for part in inner]
    return isinstance(source, Values) or (bool(given) and all(given))


def _name(test: Comparison) -> object:
    """Names the function that is applied to the column, or else the comparison."""
    name = call_in(unwrapped(test.left))[0]
    return f"{name}()" if name else test.op
