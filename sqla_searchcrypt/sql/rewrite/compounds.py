"""A match on a `CompoundIndex`.

Visit.name_day == ("Ada", day)      name_day_bidx = :term, and Python tests each
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

from sqlalchemy import or_
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import Grouping, Tuple

from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.indexes.composite import CompoundTerms
from sqla_searchcrypt.indexes.terms import Narrowing
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.evaluate.searches import Test
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn, share_a_row
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import bind_values
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Row
from sqla_searchcrypt.sql.types import refusals


class Compounds(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        members = unwrapped(test.left)
        if not (test.through and test.through.is_compound and isinstance(members, Tuple)):
            return None
        index = cast(CompoundTerms, test.through)
        exprs = [c for c in map(ctx.encrypted, members.clauses) if isinstance(c, EncryptedColumn)]
        if len(exprs) < len(index.fields) or not share_a_row(exprs):
            raise refusals.operation(index.label, "a compound match", "use one table or alias")
        operand = bind_values(ctx, test.right, is_list=test.op is operators.in_op)
        if operand is None:
            raise test.refusal(index.label)
        operand = replace(operand, convert=Searched(index.fields, ctx.dialect, test.op))
        search = partial(_judge, index, operand)
        limits = [searching.limit(column, index, "", Exception) for column in exprs]
        limit = next((found for found in limits if isinstance(found, Exception)), limits[0])
        if (by_term := searching.through(ctx, exprs[0], index, test.op, operand)) is None:
            return ClientPredicate(test, limit, exprs, None, search, operand)
        # ("a", NULL) against ("a", "b") is NULL and not false, whatever the row's term is.
        tells_null = test.negated or not test.filtering

        def narrow(columns: Sequence[EncryptedExpr]) -> Narrowing:
            narrowing = by_term(columns)
            nulls = [c.presence().is_(None) for c in columns if tells_null and c.source.nullable]
            if not nulls:
                return narrowing
            bound = Grouping(or_(narrowing.bound, *nulls))
            return Narrowing(bound, bound)

        if index.exact and not test.in_python and narrow(exprs).unsure is None:
            return test.signed(narrow(exprs).bound)
        return ClientPredicate(test, limit, exprs, narrow, search, operand)


def _judge(index: CompoundTerms, operand: BindValues, row: Row) -> Test:
    """Returns the test for a searched tuple, in which None means IS NULL."""
    wanted = {index.parts(value) for value in operand.values(index.label, row)}

    @cache
    def wanted_at(places: tuple[int, ...]) -> set[tuple[Any, ...]]:
        return {tuple(other[place] for place in places) for other in wanted}

    def verdict(values: Sequence[Any]) -> bool | None:
        parts = index.parts(values)
        if parts in wanted:
            return True
        known = tuple(place for place, part in enumerate(parts) if part is not None)
        return None if tuple(parts[place] for place in known) in wanted_at(known) else False

    return lambda *columns: list(map(verdict, zip(*columns, strict=True)))
