"""Comparisons between rows, which need terms under one key.

User.email == Invite.email      user.email_bidx = invite.email_bidx      -- BlindIndex(shared=…)
a.pay < b.pay                   a.pay_ope < b.pay_ope                    -- the same column
"""

from __future__ import annotations

from sqlalchemy.sql import operators
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison, bind_values
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING


class Joins(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        formula = searching.subject(ctx, test.left)
        if formula is None:
            return None
        left, right = ctx.encrypted(test.left), ctx.encrypted(test.right)
        is_subquery = isinstance(unwrapped(test.right), ScalarSelect)
        if test.op not in (*MIRRORED, operators.in_op) and bind_values(ctx, test.right):
            raise refusals.operation(formula.label, test.op)
        if not left or not right or not (test.op in MIRRORED or is_subquery):
            raise test.refusal(formula.label)
        mine, theirs = _indexes(test, left, right)
        return test.between(left.term(mine), right.term(theirs))


def _indexes(test: Comparison, left: EncryptedExpr, right: EncryptedExpr) -> tuple[Terms, Terms]:
    ours, theirs = left.searchable, right.searchable
    if test.op in ORDERING:
        if ours.order and theirs.order and ours.order.agrees_with(theirs.order):
            return ours.order, theirs.order
        if ours is theirs and ours.field.codec.range_bits:
            raise refusals.operation(left.label, test.op, "add a RangeIndex() to the column")
        raise test.refusal(left.label)
    if test.through:
        agreeing = (index for index in theirs.readable if test.through.agrees_with(index))
        if test.through.exact and (other := next(agreeing, None)):
            return test.through, other
    elif pair := ours.joining(theirs):
        return pair
    spelled = refusals.exact_index(ours)
    if spelled is None or not ours.field.codec.indexable:
        raise test.refusal(left.label)
    if ours is theirs:
        hint = f"add a {spelled} to the column"
        raise refusals.operation(left.label, "a comparison between rows", hint)
    other_spelled = refusals.exact_index(theirs)
    if other_spelled is None or ours.field.codec.kind != theirs.field.codec.kind:
        raise test.refusal(left.label)
    # The longer has a name, which a column needs for a second index.
    shared = max(spelled, other_spelled, key=len).replace(")", ', shared="…")')
    hint = f"give both it and {right.label} a {shared} with one name"
    raise refusals.operation(left.label, "a comparison with another column", hint)
