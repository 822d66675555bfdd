"""A comparison of Python values, of which one stands for an encrypted column.

A lazy relationship puts the parent's value in the place of its column:

    :name = 'ed'      :verdict = 1      -- decided here, so that neither is sent
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sqlalchemy import Integer
from sqlalchemy.sql import operators

from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.codecs.strings import TextCodec
from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.evaluate import patterns
from sqla_searchcrypt.sql.evaluate.searches import equal_to, ordered_against
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison, as_bind
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.operands import bind_values
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.rewrite.equality import EQUALITIES
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Row, Value
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING
from sqla_searchcrypt.sql.types.protected import CiphertextType


class Parameters(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        left = bind_values(ctx, test.left)
        right = bind_values(ctx, test.right, is_list=test.op is operators.in_op)
        if left is None or right is None or left.shape != "one":
            return None
        searchable = _column_behind(left)
        if searchable is None:
            is_mirrored = test.op in MIRRORED and _column_behind(right)
            return self.condition(ctx, test.mirrored()) if is_mirrored else None
        field = searchable.field
        if as_bind(test.left) is None:
            judge = _judge(ctx, test, TextCodec(None), None, right, field.label)
        else:
            held = Searched((field,), ctx.dialect, test.op)
            left, right = replace(left, convert=held), replace(right, convert=held)
            judge = _judge(
                ctx, test, field.codec, test.through or searchable.equality, right, field.label
            )

        def verdict(row: Row | None) -> int | None:
            found = judge(row, *left.values(field.label, row))
            return None if found is None else int(found)

        inputs = tuple(source for part in (*left.parts, *right.parts) for source in part.inputs)
        whole = BindValues([Value(object(), verdict, inputs)], "one")
        decided = ctx.plan.converted(whole, list, Integer(), field.label, literal=ctx.literal_binds)
        return test.signed(Fragment("({} = 1)", decided))


def _column_behind(operand: BindValues) -> Searchable | None:
    types = (source.bind.type for part in operand.parts for source in part.inputs)
    return next((t.searchable for t in types if isinstance(t, CiphertextType)), None)


def _judge(
    ctx: Context, test: Comparison, codec: Codec, index: Terms | None, right: BindValues, label: str
) -> Callable[[Any, Any], bool | None]:
    if test.op not in (*EQUALITIES, *ORDERING, *patterns.FORMS):
        raise refusals.operation(label, test.op)

    def judge(row: Row, value: Any) -> bool | None:
        others, held = right.values(label, row), None if value is None else codec.native(value)
        if test.op in EQUALITIES:
            return equal_to(others, codec, test.op, index.equality_key if index else None)([held])[
                0
            ]
        if test.op in ORDERING:
            return ordered_against(others[0], codec, test.op, codec.comparable)([held])[0]
        pattern = patterns.parser(ctx.dialect, test.op, test.modifiers.get("escape"))(others[0])
        return pattern.matcher()([held and searching.as_text(held)])[0] if pattern else None

    return judge
