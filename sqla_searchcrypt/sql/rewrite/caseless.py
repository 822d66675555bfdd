"""`lower(column) == value`, through an index whose transform ignores case.

    func.lower(email) == func.lower(value)      email_bidx IN (:terms), and Python tests each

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
from sqla_searchcrypt.sql.evaluate import casing
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.syntax import call_in, unwrapped
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.rewrite.spellings import among_spellings
from sqla_searchcrypt.sql.types import refusals

_FOLDED = 'BlindIndex("folded", transform=transforms.casefold)'


class Caseless(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        name, arguments = call_in(unwrapped(test.left))
        if name not in ("lower", "upper") or test.op not in (operators.eq, operators.in_op):
            return None
        column = ctx.encrypted(searching.without_text_cast(ctx, arguments[0]))
        operand = searching.searched(ctx, test, None)
        if (
            column is None
            or operand is None
            or column.is_choice
            or column.field.codec.kind != "text"
        ):
            return None
        index: Any = next(iter(column.searchable.caseless), None)
        refusal = partial(refusals.needs_equality, column.searchable, f"{name}()", _FOLDED)
        limit = searching.limit(column, index, f"a {_FOLDED}", refusal)
        change, label, scans = casing.case(name, ctx.dialect), column.label, column.searchable.scan

        def spellings(values: list[Any]) -> list[Any] | None:
            texts = [searching.as_text(value) for value in values if value is not None]
            found = casing.spellings(texts, change, index.message)
            if found is None and not scans:
                raise refusals.needs_scan(label, f"{name}() with a value of so many spellings")
            return found and found + [None] * (len(texts) < len(values))

        def searched(values: list[Any]) -> list[Any]:
            return spellings(values) or [None] * bool(values)

        def is_open(values: list[Any]) -> list[int]:
            return [int(spellings(values) is None)]

        def narrow(columns: Sequence[EncryptedExpr]) -> Narrowing:
            new = partial(ctx.plan.converted, operand, label=label)
            bound = among_spellings(ctx, columns[0], index, operand, searched)
            if scans:
                bound = Fragment("({} = 1 OR {})", new(is_open, Integer(), is_list=False), bound)
            return Narrowing(bound, bound)

        return ClientPredicate(test, limit, [column], narrow if index else None)
