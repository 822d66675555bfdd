"""Comparisons between rows, which need terms under one key.

User.email == Invite.email      user.email_bidx = invite.email_bidx      -- BlindIndex(shared=…)
a.pay < b.pay                   a.pay_ope < b.pay_ope                    -- the same column
"""

from __future__ import annotations

from sqlalchemy.sql import operators
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.building.comparators import ORDERING
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.compiling import searching
from sqla_searchcrypt.sql.compiling.carriers import Carrier
from sqla_searchcrypt.sql.compiling.comparisons import MIRRORED, Comparison, operand_of
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.shapes import unwrapped


class Joins(Rule):
    def condition(self, sql: Compilation, test: Comparison) -> Expression | None:
        formula = searching.subject(sql, test.left)
        if formula is None:
            return None
        left, right = sql.carrier(test.left), sql.carrier(test.right)
        is_subquery = isinstance(unwrapped(test.right), ScalarSelect)
        if test.op not in (*MIRRORED, operators.in_op) and operand_of(sql, test.right):
            raise refusals.operation(formula.label, test.op)
        if not left or not right or not (test.op in MIRRORED or is_subquery):
            raise test.refusal(formula.label)
        mine, theirs = _indexes(test, left, right)
        return test.between(left.term(mine), right.term(theirs))


def _indexes(test: Comparison, left: Carrier, right: Carrier) -> tuple[Terms, Terms]:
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
        way_out = f"add a {spelled} to the column"
        raise refusals.operation(left.label, "a comparison between rows", way_out)
    other_spelled = refusals.exact_index(theirs)
    if other_spelled is None or ours.field.codec.kind != theirs.field.codec.kind:
        raise test.refusal(left.label)
    # The longer has a name, which a column needs for a second index.
    shared = max(spelled, other_spelled, key=len).replace(")", ', shared="…")')
    way_out = f"give both it and {right.label} a {shared} with one name"
    raise refusals.operation(left.label, "a comparison with another column", way_out)
