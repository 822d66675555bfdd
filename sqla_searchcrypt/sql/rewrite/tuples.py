"""Tuples that hold encrypted columns or ids, as keyset paging writes them.

tuple_(pay, id) > (5, 9)             pay >= 5 AND (pay > 5 OR id > 9)
tuple_(pay, id).in_([(5, 9), …])     (pay_ope, id) IN (:terms_and_values)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import ClauseElement, and_, or_, tuple_
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import BindParameter, ClauseList, Tuple
from sqlalchemy.types import TupleType, TypeEngine

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir import analysis, ids
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison, Operator, compared
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.operands import bind_values
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import ORDERING
from sqla_searchcrypt.sql.types.storage import id_wire_type, wire_type

_LOOSE = {operators.lt: operators.le, operators.gt: operators.ge}
_STRICT = {loose: strict for strict, loose in _LOOSE.items()}


class Tuples(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        left, right = unwrapped(test.left), unwrapped(test.right)
        if not isinstance(left, Tuple) or test.through:
            return None
        members = list(left.clauses)
        if test.op is operators.in_op and isinstance(right, BindParameter):
            return (
                _listed(ctx, test, members) if any(map(partial(_is_ours, ctx), members)) else None
            )
        rows = [right]
        if test.op is operators.in_op and isinstance(right, ClauseList):
            rows = list(map(unwrapped, right.clauses))
        if not all(isinstance(row, Tuple) and len(row.clauses) == len(members) for row in rows):
            return None
        if not any(_is_ours(ctx, part) for row in (left, *rows) for part in row.clauses):
            return None
        op = operators.eq if test.op is operators.in_op else test.op
        if op not in MIRRORED:
            return None
        return test.signed(or_(*(_pairwise(members, op, list(row.clauses)) for row in rows)))


def _is_ours(ctx: Context, member: ClauseElement) -> bool:
    return _is_secret(ctx, member) or ids.are_computed(member)


def _is_secret(ctx: Context, member: ClauseElement) -> bool:
    return bool(ctx.encrypted(member)) or analysis.is_computed(ctx, member)


def _pairwise(left: Sequence[Expression], op: Operator, right: Sequence[Expression]) -> Expression:
    if op not in ORDERING or len(left) == 1:
        return and_(*(compared(mine, op, theirs) for mine, theirs in zip(left, right, strict=True)))
    strict = _STRICT.get(op, op)
    # The first condition is one that a B-tree can serve.
    return and_(
        compared(left[0], _LOOSE[strict], right[0]),
        or_(compared(left[0], strict, right[0]), _pairwise(left[1:], op, right[1:])),
    )


def _listed(ctx: Context, test: Comparison, members: Sequence[Expression]) -> Expression:
    operand = bind_values(ctx, test.right, is_list=True)
    assert operand
    columns, types, converters = zip(*(_member(ctx, m) for m in members), strict=True)

    def convert(rows: list[Any]) -> list[Any]:
        if not all(isinstance(row, Sequence) and len(row) == len(members) for row in rows):
            raise InvalidValue(f"{label}: in_() takes tuples of {len(members)} values")
        values = [of([row[at] for row in rows]) for at, of in enumerate(converters)]
        return list(zip(*values, strict=True))

    secrets = [member for member in members if _is_secret(ctx, member)]
    label = (
        analysis.label_of(ctx, *secrets)
        if secrets
        else next(filter(None, map(ids.of, members))).label
    )
    if test.in_python:
        raise refusals.operation(label, "a tuple's in_() on a value that Python computes")
    exprs = list(filter(None, map(ctx.encrypted, members)))
    rings = {c.ring_for(index) for c in exprs if (index := c.searchable.exact_equality)} - {None}
    if len(rings) > 1:
        raise refusals.operation(label, "a tuple's in_() over the rows of several owners")
    listed = ctx.plan.converted(
        operand,
        convert,
        TupleType(*types),
        label,
        literal=ctx.literal_binds,
        is_secret=bool(secrets),
        within=next(iter(rings), None),
    )
    return test.between(tuple_(*columns), listed)


def _member(
    ctx: Context, member: Expression
) -> tuple[Expression, TypeEngine[Any], Callable[[list[Any]], list[Any]]]:
    """Returns the SQL of a tuple's member, the type that it is sent, and the conversion to that."""
    if found := ids.of(member):
        decode = ids.decoder(ctx, found, operators.eq)
        return Fragment("{}", member), id_wire_type(found, ctx.dialect.name), decode
    expr = ctx.encrypted(member)
    if expr is None:
        return member, member.type, list
    index = expr.searchable.exact_equality
    if expr.searchable.spans_owners:
        hint = f"{refusals.pinning(expr.searchable)}, or write or_() of each tuple's =="
        raise refusals.operation(expr.label, "a tuple's in_() across owners", hint)
    if index is None or (ctx.is_evaluated and index.member_transforms):
        spelled = refusals.exact_index(expr.searchable)
        hint = f"add a {spelled}, or " if spelled and not index else ""
        hint += "write or_(*(tuple_(…) == row for row in rows))"
        raise refusals.operation(expr.label, "a tuple's in_()", hint)
    held = Searched((expr.field,), ctx.dialect, operators.eq)
    return expr.term(index), wire_type(index.is_text), lambda v: index.for_search(held(v))
