"""`lower(column) == value`, through an index whose transform ignores case.

    func.lower(email) == func.lower(value)      email_bidx IN (:terms) AND <the look-up found it>

The transform is coarser than `lower`, so the index only narrows, however wide it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import Integer
from sqlalchemy.sql import operators

from sqla_searchcrypt.indexes.terms import Narrowing
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.rewrite.equality import equals
from sqla_searchcrypt.sql.rewrite.spellings import among_spellings
from sqla_searchcrypt.sql.runtime import text_semantics
from sqla_searchcrypt.sql.types import refusals

_FOLDED = 'BlindIndex("folded", transform=transforms.casefold)'


class Caseless(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        is_match = test.op in (operators.eq, operators.in_op)
        formula = searching.subject(ctx, test.left) if is_match else None
        if formula is None or formula.call is None or formula.call[0] not in ("lower", "upper"):
            return None
        name, argument = formula.call
        column, operand = argument.column, searching.searched(ctx, test, formula)
        if column is None or operand is None:
            return None
        index: Any = next(iter(column.searchable.caseless), None)
        scans = column.searchable.scan is not None
        if index is None and not scans:
            raise refusals.needs_equality(column.searchable, f"{name}()", _FOLDED)
        if index is None or ctx.compiler.for_executemany:
            judge = equals(column.label, None, operand, test.op, None)
            hint = searching.hint(argument, None, "" if index else f"a {_FOLDED}")
            return predicates.decide(ctx, test, formula, operand, judge, hint=hint)
        change, label = text_semantics.case(name, ctx.database.knows_only_ascii), column.label

        def spellings(values: list[Any]) -> list[Any] | None:
            texts = [searching.as_text(value) for value in values if value is not None]
            found = text_semantics.spellings(texts, change, index.message)
            if found is None and not scans:
                raise refusals.needs_scan(label, f"{name}() with a value of so many spellings")
            return found and found + [None] * (len(texts) < len(values))

        def searched(values: list[Any]) -> list[Any]:
            return spellings(values) or [None] * bool(values)

        def is_open(values: list[Any]) -> list[int]:
            return [int(spellings(values) is None)]

        def narrow(carriers: Sequence[EncryptedExpr]) -> Narrowing:
            new = partial(ctx.plan.converted, operand, label=label)
            bound = among_spellings(ctx, carriers[0].term(index), index, operand, searched)
            if scans:
                bound = Fragment("({} = 1 OR {})", new(is_open, Integer(), is_list=False), bound)
            return Narrowing(bound, bound)

        return predicates.decide(
            ctx,
            test,
            formula,
            operand,
            equals(label, None, operand, test.op, None),
            narrow=narrow,
            hint=searching.hint(formula, index, ""),
        )
