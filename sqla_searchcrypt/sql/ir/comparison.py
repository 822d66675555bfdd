"""A comparison, in the one form that the rules get."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

from sqlalchemy import Boolean, ClauseElement, literal, not_
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    BinaryExpression,
    BindParameter,
    False_,
    Grouping,
    Null,
    True_,
    TypeCoerce,
)

from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import MEMBERSHIP, PORTABLE

Operator = Callable[..., Any]

SAME = operators.is_not_distinct_from
MIRRORED: dict[Operator, Operator] = {
    operators.eq: operators.eq,
    SAME: SAME,
    operators.lt: operators.gt,
    operators.le: operators.ge,
    operators.gt: operators.lt,
    operators.ge: operators.le,
}
NEGATION: dict[Operator, Operator] = {
    operators.eq: operators.ne,
    SAME: operators.is_distinct_from,
    operators.in_op: operators.not_in_op,
    operators.between_op: operators.not_between_op,
    **{
        getattr(operators, f"{name}_op"): getattr(operators, f"not_{name}_op")
        for base in ("like", "contains", "startswith", "endswith")
        for name in (base, f"i{base}")
    },
}
POSITIVE = {negative: positive for positive, negative in NEGATION.items()}
CONSTANTS = {Null: None, True_: True, False_: False}


@dataclass(frozen=True)
class Comparison:
    left: Expression
    op: Operator
    """Never a negative one such as `!=`, and `SAME` for IS."""
    right: Expression
    negated: bool = False
    filtering: bool = False
    """Whether the result only selects rows, so that it need not tell false from NULL."""
    in_python: bool = False
    """Whether its operands exist only in Python, so that no index can take part."""
    through: HashedTerms | None = None
    """The index that defines it, as after `.by()`."""
    is_redefined: bool = False
    """Whether `synchronize_session` knows that Python's operator would not do."""
    modifiers: Mapping[str, Any] = field(default_factory=dict)

    def mirrored(self) -> Comparison:
        return replace(self, left=self.right, op=MIRRORED[self.op], right=self.left)

    def positive(self) -> Expression:
        """Returns the comparison as an expression, without its negation."""
        return BinaryExpression(
            self.left, self.right, self.op, type_=Boolean(), modifiers=self.modifiers
        )

    def signed(self, condition: Expression) -> Expression:
        """Returns `condition`, negated if this comparison is."""
        return Grouping(not_(Grouping(condition)) if self.negated else condition)

    def between(self, left: Expression, right: Expression) -> Expression:
        """Returns this comparison with two other operands."""
        if self.op in NEGATION:
            return compared(left, NEGATION[self.op] if self.negated else self.op, right)
        return self.signed(compared(left, self.op, right))

    def refusal(self, label: str) -> Exception:
        return refusals.operation(
            label,
            "a comparison with another column, a subquery or an expression",
            "compare it with a Python value",
        )


def compared(left: Expression, op: Operator, right: Expression) -> Expression:
    """Builds a comparison without the coercions of SQLAlchemy's operators."""
    if op in MEMBERSHIP and isinstance(right, BindParameter):
        # in_() also prepares the parameter for an empty list.
        return cast(Expression, op(left, right))
    if isinstance(right, Null):
        op = {portable: plain for plain, portable in PORTABLE.items()}.get(op, op)
    grouped = left.self_group(against=op), right.self_group(against=op)
    return BinaryExpression(*grouped, op, type_=Boolean())


def as_bind(element: ClauseElement) -> BindParameter[Any] | None:
    """Returns the parameter that `element` amounts to, if it is a value given in Python."""
    inner = unwrapped(element)
    if isinstance(inner, TypeCoerce):
        return as_bind(inner.typed_expression)
    if type(inner) in CONSTANTS:
        return literal(CONSTANTS[type(inner)])
    return inner if isinstance(inner, BindParameter) else None
