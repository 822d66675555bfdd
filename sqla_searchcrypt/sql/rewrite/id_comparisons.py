"""Comparisons of external ids.

Patient.id == uuid             patient.id = :decoded
Visit.patient_id == Patient.id      as it is, since both are ids of one column
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import BigInteger, ClauseElement, and_
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import ClauseList, CollectionAggregate, Grouping, Null, Tuple
from sqlalchemy.sql.selectable import ScalarSelect
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir import ids
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, SAME, Comparison, compared
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.operands import bind_values
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.types.comparators import ORDERING
from sqla_searchcrypt.sql.types.id_pairs import IdPair
from sqla_searchcrypt.sql.types.storage import id_wire_type


class IdComparisons(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        ours, theirs = _items(test.left), _items(test.right)
        if not any(map(ids.are_computed, (*ours, *theirs))) or isinstance(test.right, Null):
            return None
        if test.op not in (*MIRRORED, operators.in_op):
            ids.refuse_any([*ours, *theirs], test.op)
        if test.op in MIRRORED and not any(map(ids.are_computed, ours)):
            return self.condition(ctx, test.mirrored())
        own = ids.of(ours[0])
        if test.op in ORDERING and own and ctx.is_evaluated and not test.is_redefined:
            raise ids.needs_fetch(own)  # the session would order its objects by their UUIDs

        operand = bind_values(ctx, test.right, is_list=test.op is operators.in_op)
        if own is None or operand is None or len(ours) > 1:
            listed = unwrapped(test.right)
            is_list = isinstance(listed, ClauseList) and not isinstance(listed, Tuple)
            for row in listed.clauses if is_list else [test.right]:
                for pair in zip(ours, _items(row), strict=False):
                    ids.require_alike(pair, "a comparison with anything but its own ids")
            if not test.is_redefined:
                return None
            return test.between(Fragment("{}", test.left), Fragment("{}", test.right))

        def parameter(convert: Callable[[list[Any]], list[Any]], type_: TypeEngine[Any]) -> Any:
            return ctx.plan.converted(
                operand, convert, type_, own.label, literal=ctx.literal_binds, is_secret=False
            )

        stored = Fragment("{}", test.left.self_group(against=test.op))
        decoded = parameter(ids.decoder(ctx, own, test.op), id_wire_type(own, ctx.dialect.name))
        whole, pair = test.between(stored, decoded), unwrapped(test.left)
        if not isinstance(pair, IdPair) or test.negated or test.op in (SAME, *ORDERING):
            return whole
        # No index is on the text of an id and its nonce, so a match also names the id alone.
        by_key = compared(pair.id, test.op, parameter(pair.type.ids.find_ids, BigInteger()))
        return Grouping(and_(by_key, whole))


def _items(element: ClauseElement) -> list[Any]:
    """Returns the columns of a tuple, a list or a subquery, or else the element alone."""
    inner = unwrapped(element)
    if isinstance(inner, CollectionAggregate):
        return _items(inner.element)
    if isinstance(inner, ScalarSelect):
        return private.outputs_of(inner.element)
    if isinstance(inner, ClauseList):
        return [item for clause in inner.clauses for item in _items(clause)]
    return [inner]
