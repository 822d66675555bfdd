"""Turns comparisons of encrypted columns into comparisons of their terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import Boolean, and_, literal, not_, or_
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import BinaryExpression, Grouping, Null, Tuple

from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql import refusals
from sqla_searchcrypt.sql.building.bound_types import CiphertextType
from sqla_searchcrypt.sql.building.comparators import (
    EQUALITY,
    MEMBERSHIP,
    NEGATIVE,
    NULL_SAFE,
    ORDERING,
    ThroughIndex,
)
from sqla_searchcrypt.sql.building.storage import BYTES, wire_type
from sqla_searchcrypt.sql.compiling.carriers import (
    Carrier,
    ColumnCarrier,
    SubqueryCarrier,
    carrier_of,
    unwrapped,
)
from sqla_searchcrypt.sql.compiling.comparisons import BETWEEN, MIRRORED, comparison, operand_of
from sqla_searchcrypt.sql.compiling.compilation import Rewriting
from sqla_searchcrypt.sql.compiling.flavours import Expression
from sqla_searchcrypt.sql.runtime.lookup import Lookup
from sqla_searchcrypt.sql.runtime.plan import Operand


def is_encrypted_comparison(element: Any) -> bool:
    if not isinstance(element, BinaryExpression):
        return False
    if isinstance(element.operator, ThroughIndex):
        return True
    sides = [element.left, element.right]
    if element.operator in BETWEEN:
        sides += element.right.clauses
    return any(map(carrier_of, sides))


def as_condition(element: Any) -> Any:
    """A bare boolean column, as the comparison that it stands for."""
    carrier = carrier_of(element)
    if carrier is None or carrier.field.codec.python_type is not bool:
        return element
    return BinaryExpression(element, literal(True), operators.eq, type_=Boolean())


def rewrite(
    sql: Rewriting, binary: BinaryExpression[Any], *, filtering: bool, literal_binds: bool
) -> Expression:
    """With `filtering`, the result only selects rows, so it need not tell false from NULL."""
    op: Any = binary.operator
    left, right, index = binary.left, binary.right, None
    if isinstance(op, ThroughIndex):
        op, index = op.plain, op.index
    if op in BETWEEN:
        return _between(sql, binary, literal_binds)

    if isinstance(left, Tuple):
        carriers = _members(left, index)
    elif carrier := carrier_of(left):
        carriers = [carrier]
    elif (carrier := carrier_of(right)) and op in MIRRORED:
        carriers, op, right = [carrier], MIRRORED[op], left
    else:
        raise refusals.operation((carrier or index).label, op)  # type: ignore[union-attr]

    first = carriers[0]
    if op not in (*EQUALITY, *MEMBERSHIP, *NULL_SAFE, *ORDERING):
        raise refusals.operation(first.label, op)
    if isinstance(unwrapped(right), Null):
        return comparison(first.presence(sql), op, right)

    operand = operand_of(sql.plan, right, is_list=op in MEMBERSHIP)
    if operand is None:
        return _with_own_column(sql, first, op, right, index)
    fields = tuple(carrier.field for carrier in carriers)
    typed = any(isinstance(source.bind.type, CiphertextType) for source in operand.inputs)
    operand = replace(operand, convert=Searched(fields, sql.dialect, op, typed))
    if op in ORDERING:
        term = first.term(sql, _order(first, op))
        return comparison(term, op, _bound(sql, first, op, operand, literal_binds))
    if index is None:
        _check_evaluates_alike(sql, first)
    return _match(sql, carriers, op, operand, index, filtering, literal_binds)


def _members(members: Tuple, index: Terms | None) -> list[Any]:
    carriers = [carrier_of(member) for member in members.clauses]
    assert index is not None
    tables = {c.column.table if isinstance(c, ColumnCarrier) else None for c in carriers}
    if len(tables) > 1 or None in tables:
        raise refusals.operation(index.label, "a compound match", "use one table or alias")
    return carriers


def _order(carrier: Carrier, op: Any) -> Any:
    if carrier.searchable.order is None:
        raise refusals.operation(carrier.label, op, refusals.NEEDS_RANGE)
    return carrier.searchable.order


def _bound(
    sql: Rewriting, carrier: Carrier, op: Any, operand: Operand, literal_binds: bool
) -> Expression:
    index = _order(carrier, op)
    # A bound may fall between two storable values, as 2.5 does in an integer column.
    nearest = index.ceilings if op in (operators.lt, operators.ge) else index.floors
    return sql.plan.converted(operand, nearest, BYTES, carrier.label, literal_binds)


def _between(sql: Rewriting, binary: BinaryExpression[Any], literal_binds: bool) -> Expression:
    low, high = binary.right.clauses

    def bounded(op: Any, limit: Any) -> Any:
        half = comparison(binary.left, op, limit)
        if not is_encrypted_comparison(half):
            return half
        return rewrite(sql, half, filtering=False, literal_binds=literal_binds)

    inside = and_(bounded(operators.ge, low), bounded(operators.le, high))
    if binary.modifiers.get("symmetric"):
        inside = or_(inside, and_(bounded(operators.ge, high), bounded(operators.le, low)))
    return Grouping(not_(inside) if binary.operator is operators.not_between_op else inside)


def _with_own_column(
    sql: Rewriting, carrier: Carrier, op: Any, right: Any, index: Terms | None
) -> Expression:
    """Terms compare only under one key: the same column, in an alias or a subquery."""
    other = carrier_of(right)
    if (
        other is None
        or other.source is not carrier.source
        or (op in MEMBERSHIP and not isinstance(other, SubqueryCarrier))
    ):
        raise refusals.operation(
            carrier.label,
            "a comparison with another column, a subquery or an expression",
            "compare it with a Python value",
        )
    index = _order(carrier, op) if op in ORDERING else index or carrier.searchable.exact_equality
    if index is None or not index.exact:
        raise refusals.operation(carrier.label, "a comparison between rows", refusals.NEEDS_EXACT)
    return comparison(carrier.term(sql, index), op, other.term(sql, index))


def _check_evaluates_alike(sql: Rewriting, carrier: Carrier) -> None:
    if sql.is_evaluated and getattr(carrier.searchable.equality, "transform", None):
        # Only `column == value` tells the session to transform the objects that it holds.
        raise refusals.operation(
            carrier.label, "this form of comparison", "write it as `column == value`"
        )


def _match(
    sql: Rewriting,
    carriers: Sequence[Carrier],
    op: Any,
    operand: Operand,
    index: Terms | None,
    filtering: bool,
    literal_binds: bool,
) -> Expression:
    first = carriers[0]
    index = index or _equality_index(sql, first, op)
    filtering = filtering and op not in NEGATIVE
    null_members = len(carriers) > 1 and any(carrier.source.nullable for carrier in carriers)
    if index.exact and (filtering or not null_members):
        terms = sql.plan.converted(
            operand, index.for_search, wire_type(index.is_text), index.label, literal_binds
        )
        return comparison(first.term(sql, index), op, terms)

    if literal_binds:
        raise refusals.operation(
            index.label, "an exact match with literal_binds", "execute the statement"
        )
    assert isinstance(index, HashedTerms)
    hashed = index
    lookup = sql.plan.once(
        (operand, index, filtering, sql.sees_own_writes),
        lambda: Lookup(sql, hashed, carriers, operand, filtering),
    )
    matches = lookup.predicate(sql, carriers, null_safe=op in NULL_SAFE)
    return Grouping(not_(matches) if op in NEGATIVE else matches)


def _equality_index(sql: Rewriting, carrier: Carrier, op: Any) -> Terms:
    searchable = carrier.searchable
    if searchable.equality is None:
        raise refusals.operation(carrier.label, op, refusals.NEEDS_EQUALITY)
    # After grouping there is no single ciphertext to give a verdict on.
    per_row = isinstance(carrier, ColumnCarrier) and carrier.identity not in sql.grouped
    return searchable.equality if per_row else searchable.exact_equality or searchable.equality
