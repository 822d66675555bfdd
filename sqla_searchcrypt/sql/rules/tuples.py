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
from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.building.comparators import ORDERING
from sqla_searchcrypt.sql.building.storage import id_wire_type, wire_type
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.compiling import ids, searching
from sqla_searchcrypt.sql.compiling.comparisons import (
    MIRRORED,
    Comparison,
    Operator,
    compared,
    operand_of,
)
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.shapes import unwrapped

_LOOSE = {operators.lt: operators.le, operators.gt: operators.ge}
_STRICT = {loose: strict for strict, loose in _LOOSE.items()}


class Tuples(Rule):
    def condition(self, sql: Compilation, test: Comparison) -> Expression | None:
        left, right = unwrapped(test.left), unwrapped(test.right)
        if not isinstance(left, Tuple) or test.through:
            return None
        members = list(left.clauses)
        if test.op is operators.in_op and isinstance(right, BindParameter):
            return (
                _listed(sql, test, members) if any(map(partial(_is_ours, sql), members)) else None
            )
        rows = [right]
        if test.op is operators.in_op and isinstance(right, ClauseList):
            rows = list(map(unwrapped, right.clauses))
        if not all(isinstance(row, Tuple) and len(row.clauses) == len(members) for row in rows):
            return None
        if not any(_is_ours(sql, part) for row in (left, *rows) for part in row.clauses):
            return None
        op = operators.eq if test.op is operators.in_op else test.op
        if op not in MIRRORED:
            return None
        return test.signed(or_(*(_pairwise(members, op, list(row.clauses)) for row in rows)))


def _is_ours(sql: Compilation, member: ClauseElement) -> bool:
    return bool(searching.subject(sql, member)) or ids.are_computed(member)


def _pairwise(left: Sequence[Expression], op: Operator, right: Sequence[Expression]) -> Expression:
    if op not in ORDERING or len(left) == 1:
        return and_(*(compared(mine, op, theirs) for mine, theirs in zip(left, right, strict=True)))
    strict = _STRICT.get(op, op)
    # The first condition is one that a B-tree can serve.
    return and_(
        compared(left[0], _LOOSE[strict], right[0]),
        or_(compared(left[0], strict, right[0]), _pairwise(left[1:], op, right[1:])),
    )


def _listed(sql: Compilation, test: Comparison, members: Sequence[Expression]) -> Expression:
    operand = operand_of(sql, test.right, is_list=True)
    assert operand
    columns, types, converters = zip(*(_member(sql, m) for m in members), strict=True)

    def convert(rows: list[Any]) -> list[Any]:
        if not all(isinstance(row, Sequence) and len(row) == len(members) for row in rows):
            raise InvalidValue(f"{label}: in_() takes tuples of {len(members)} values")
        values = [of([row[at] for row in rows]) for at, of in enumerate(converters)]
        return list(zip(*values, strict=True))

    formula = next(filter(None, (searching.subject(sql, member) for member in members)), None)
    label = (formula or next(filter(None, map(ids.of, members)))).label
    listed = sql.plan.converted(
        operand,
        convert,
        TupleType(*types),
        label,
        literal=sql.literal_binds,
        is_secret=bool(formula),
    )
    return test.between(tuple_(*columns), listed)


def _member(
    sql: Compilation, member: Expression
) -> tuple[Expression, TypeEngine[Any], Callable[[list[Any]], list[Any]]]:
    """What the database compares, the type of what it is sent, and the way from values to that."""
    if found := ids.of(member):
        decode = ids.decoder(sql, found, operators.eq)
        return Fragment("{}", member), id_wire_type(found, sql.dialect.name), decode
    carrier = sql.carrier(member)
    if carrier is None:
        return member, member.type, list
    index = carrier.searchable.exact_equality
    if index is None or (sql.is_evaluated and index.member_transforms):
        spelled = refusals.exact_index(carrier.searchable)
        way_out = f"add a {spelled}, or " if spelled and not index else ""
        way_out += "write or_(*(tuple_(…) == row for row in rows))"
        raise refusals.operation(carrier.label, "a tuple's in_()", way_out)
    held = Searched((carrier.field,), sql.dialect, operators.eq)
    return carrier.term(index), wire_type(index.is_text), lambda v: index.for_search(held(v))
