"""Comparisons between rows, which SQL can make by terms that are under one key.

User.email == Invite.email      user.email_bidx = invite.email_bidx      -- BlindIndex(shared=…)
a.pay < b.pay                   a.pay_ope < b.pay_ope                    -- the same column
"""

from __future__ import annotations

from functools import partial

from sqlalchemy import and_, null
from sqlalchemy.sql import operators
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison, compared
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.rewrite.computed import computed
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING


class Joins(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        left, right = ctx.encrypted(test.left), ctx.encrypted(test.right)
        is_subquery = isinstance(unwrapped(test.right), ScalarSelect)
        if not left or not right or not (test.op in MIRRORED or is_subquery):
            return None
        if (pair := _indexes(test, left, right)) is None:
            return computed(ctx, test, _advice(test, left, right))
        spanning = [column for column in (left, right) if column.searchable.spans_owners]
        is_plain_filter = test.filtering and test.op is operators.eq
        if test.in_python or (spanning and not is_plain_filter):
            return ClientPredicate(computed(ctx, test).test, None)
        if (left.field.owner is None) != (right.field.owner is None):
            ctx.plan.checks.append(partial(_refuse_in_tenant_block, f"{left.label}, {right.label}"))
        by_terms = test.between(left.term(pair[0]), right.term(pair[1]))
        # An erased owner's shared terms remain.
        present = [compared(column.element, operators.is_not, null()) for column in spanning]
        return and_(by_terms, *present) if present else by_terms


def _refuse_in_tenant_block(label: str, rows: object, execution: object) -> None:
    if current_tenant() is not None:
        raise UnsupportedQuery(
            f"{label}: in a tenant() block these shared indexes are under different keys, since"
            " only one column has owner=; give it to both, or run this outside the block"
        )


def _indexes(
    test: Comparison, left: EncryptedExpr, right: EncryptedExpr
) -> tuple[Terms, Terms] | None:
    ours, theirs = left.searchable, right.searchable
    same_owner = left.pin is not None and left.pin is right.pin
    if test.op in ORDERING:
        agree = ours.order and theirs.order and ours.order.agrees_with(theirs.order)
        agree = agree and (same_owner or not (left.field.owner or right.field.owner))
        return (ours.order, theirs.order) if ours.order and theirs.order and agree else None
    if test.through is None:
        return ours.joining(theirs, same_owner)
    other = next((index for index in theirs.readable if test.through.agrees_with(index)), None)
    if other and (test.through.owner or other.owner) and not same_owner:
        return None
    return (test.through, other) if test.through.exact and other else None


def _advice(test: Comparison, left: EncryptedExpr, right: EncryptedExpr) -> Exception | None:
    """Returns the refusal that names the index by which SQL could compare two columns, if any."""
    ours, theirs = left.searchable, right.searchable
    if left.field.owner or right.field.owner:
        hint = 'add Scan() to both columns, or for == a BlindIndex(bits=256, shared="…")'
        return refusals.operation(left.label, "a comparison across owners", hint)
    if test.op in ORDERING:
        can_index = ours is theirs and ours.field.codec.range_bits
        hint = "add a RangeIndex() or Scan() to the column"
        return refusals.operation(left.label, test.op, hint) if can_index else None
    spelled, other_spelled = refusals.exact_index(ours), refusals.exact_index(theirs)
    if spelled is None or other_spelled is None or not ours.field.codec.indexable:
        return None
    if ours is theirs:
        hint = f"add a {spelled} to the column"
        return refusals.operation(left.label, "a comparison between rows", hint)
    if ours.field.codec.kind != theirs.field.codec.kind:
        return None
    # The longer has a name, which a column needs for a second index.
    shared = max(spelled, other_spelled, key=len).replace(")", ', shared="…")')
    hint = f"give both it and {right.label} a {shared} with one name"
    return refusals.operation(left.label, "a comparison with another column", hint)
