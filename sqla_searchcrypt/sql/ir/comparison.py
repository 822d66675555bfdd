"""A comparison in the one form that rules get, and the Python values in it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

from sqlalchemy import Boolean, ClauseElement, literal, not_, true
from sqlalchemy.engine import Dialect
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import (
    BinaryExpression,
    BindParameter,
    ClauseList,
    CollectionAggregate,
    False_,
    Grouping,
    Null,
    True_,
    Tuple,
    TypeCoerce,
    UnaryExpression,
)
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Input, Value
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.comparators import MEMBERSHIP, PORTABLE, Redefined
from sqla_searchcrypt.sql.types.protected import CiphertextType, ProtectedType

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
_POSITIVE = {negative: positive for positive, negative in NEGATION.items()}
_CONSTANTS = {Null: None, True_: True, False_: False}


@dataclass(frozen=True)
class Comparison:
    left: Expression
    op: Operator
    """Never a negative one such as `!=`, and `SAME` for IS."""
    right: Expression
    negated: bool = False
    filtering: bool = False
    """Whether the result only selects rows, so that it need not tell false from NULL."""
    through: HashedTerms | None = None
    """The index that defines it, as after `.by()`."""
    is_redefined: bool = False
    """Whether `synchronize_session` knows that Python's operator would not do."""
    modifiers: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, ctx: Context, element: ClauseElement) -> Comparison | None:
        if isinstance(element, BinaryExpression):
            given: Any = element.operator
            op = given.plain if isinstance(given, Redefined) else given
            op = PORTABLE.get(op, op)
            if given is operators.eq and (listed := _equal_to_any(ctx, element)):
                return cls(listed[0], operators.in_op, listed[1])
            if not operators.is_comparison(op) and op not in _POSITIVE and op not in NEGATION:
                return None
            return cls(
                element.left,
                _POSITIVE.get(op, op),
                element.right,
                negated=op in _POSITIVE,
                through=getattr(given, "index", None),
                is_redefined=isinstance(given, Redefined),
                modifiers=element.modifiers,
            )
        negated = False
        if isinstance(element, UnaryExpression):
            negated = element.operator in (operators.inv, operators.is_false)
            if negated or element.operator is operators.is_true:
                element = element.element
        carrier, type_ = ctx.encrypted(element), getattr(element, "type", None)
        is_value = isinstance(type_, CiphertextType) and as_bind(element) is not None
        searchable = carrier.searchable if carrier else type_.searchable if is_value else None  # type: ignore[union-attr]
        if searchable is None or searchable.field.codec.python_type is not bool:
            return None
        return cls(cast(Expression, element), operators.eq, true(), negated)

    def mirrored(self) -> Comparison:
        return replace(self, left=self.right, op=MIRRORED[self.op], right=self.left)

    def signed(self, condition: Expression) -> Expression:
        """`condition`, negated if this comparison is."""
        return Grouping(not_(Grouping(condition)) if self.negated else condition)

    def between(self, left: Expression, right: Expression) -> Expression:
        """The same comparison, of other things."""
        if self.op in NEGATION:
            return compared(left, NEGATION[self.op] if self.negated else self.op, right)
        return self.signed(compared(left, self.op, right))

    def refusal(self, label: str) -> Exception:
        return refusals.operation(
            label,
            "a comparison with another column, a subquery or an expression",
            "compare it with a Python value",
        )


def _equal_to_any(
    ctx: Context, binary: BinaryExpression[Any]
) -> tuple[Expression, Expression] | None:
    """The two sides of `column == any_(values)`, which means `column.in_(values)`."""
    for column, other in ((binary.left, binary.right), (binary.right, binary.left)):
        is_any = isinstance(other, CollectionAggregate) and other.operator is operators.any_op
        values = as_bind(other.element) if is_any else None
        # A type of the application's own would convert the list, or each of its items.
        if values is not None and not _has_decorator(values.type) and ctx.encrypted(column):
            return column, values
    return None


def _has_decorator(type_: TypeEngine[Any]) -> bool:
    return isinstance(getattr(type_, "item_type", type_), TypeDecorator)


def compared(left: Expression, op: Operator, right: Expression) -> Expression:
    """Without the coercions of SQLAlchemy's operators."""
    if op in MEMBERSHIP and isinstance(right, BindParameter):
        # in_() also prepares the parameter for an empty list.
        return cast(Expression, op(left, right))
    if isinstance(right, Null):
        op = {portable: plain for plain, portable in PORTABLE.items()}.get(op, op)
    grouped = left.self_group(against=op), right.self_group(against=op)
    return BinaryExpression(*grouped, op, type_=Boolean())


def as_bind(element: ClauseElement) -> BindParameter[Any] | None:
    """The parameter that `element` amounts to, if it is a value given in Python."""
    inner = unwrapped(element)
    if isinstance(inner, TypeCoerce):
        return as_bind(inner.typed_expression)
    if type(inner) in _CONSTANTS:
        return literal(_CONSTANTS[type(inner)])
    return inner if isinstance(inner, BindParameter) else None


def conversion(type_: TypeEngine[Any], dialect: Dialect) -> Callable[[Any], Any] | None:
    """What the application's own type does to a parameter's value, if anything."""
    if not isinstance(type_, TypeDecorator) or isinstance(type_, ProtectedType):
        return None
    inner = conversion(type_.impl_instance, dialect)
    if not private.overrides(type_, "process_bind_param", TypeDecorator):
        return inner
    return lambda value: (inner or _same)(guarded(type_.process_bind_param, value, dialect))


def _same(value: Any) -> Any:
    return value


def value_of(ctx: Context, element: ClauseElement) -> Value | None:
    """None unless `element` is a parameter or a constant."""
    inner = unwrapped(element)
    if type(inner) in _CONSTANTS:
        return Value(type(inner).__name__, lambda row: _CONSTANTS[type(inner)])
    bind = as_bind(inner)
    if bind is None or private.has_bind_expression(bind.type):
        return None
    source, convert = Input(bind), conversion(bind.type, ctx.dialect)
    if convert is None:
        return Value(bind.key, source.value, (source,))
    if bind.expanding:
        return Value(bind.key, lambda row: list(map(convert, source.value(row))), (source,))
    return Value(bind.key, lambda row: convert(source.value(row)), (source,))


def bind_values(ctx: Context, element: ClauseElement, is_list: bool = False) -> BindValues | None:
    """The Python value or values in `element`, or None if the database computes any of it."""
    inner = unwrapped(element)
    shape: Any = "expanding" if is_list else "one"
    items = [inner]
    if isinstance(inner, ClauseList):
        items, shape = list(inner.clauses), "tuple" if isinstance(inner, Tuple) else "list"
    values = [formula.as_value() if formula else None for formula in map(ctx.formula, items)]
    return BindValues(list(filter(None, values)), shape) if all(values) else None
