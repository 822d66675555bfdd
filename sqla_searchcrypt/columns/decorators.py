"""Runs the application's own TypeDecorators, as SQLAlchemy would for a plain column."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sqlalchemy import column
from sqlalchemy.engine import Dialect
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import BinaryExpression, BindParameter
from sqlalchemy.sql.functions import Function
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.columns.natives import Native, type_on
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.fields.codecs.choosing import layers, own_hooks

_COMPARISONS = (operators.eq, operators.ne, operators.lt, operators.le, operators.gt, operators.ge)
_CASES = {"lower": str.lower, "upper": str.upper}


class Decorators:
    def __init__(self, type_: TypeEngine[Any]) -> None:
        self._type = type_
        self._binding = _with_hook(type_, "process_bind_param")
        self._loading = _with_hook(type_, "process_result_value")[::-1]
        compares = _with_hook(type_, "comparator_factory")
        self._case = _case_of_operands(type_) if compares else None
        self._natives: dict[str, Native | None] = {}

    def __bool__(self) -> bool:
        return bool(self._binding or self._loading or self._case)

    def bound(self, value: Any, dialect: Dialect) -> Any:
        for layer in self._binding:
            value = guarded(layer.process_bind_param, value, dialect)
        if value is not None and (native := self._native(dialect)):
            value = guarded(native.spelled, value, dialect)
        return value

    def compared(self, value: Any, dialect: Dialect, op: Any, typed: bool) -> Any:
        if self._case and isinstance(value, str):
            return self._case(value)
        # A decorator may leave some operands alone, such as the patterns of LIKE.
        converts = isinstance(self._type.coerce_compared_value(op, value), type(self._type))
        return self.bound(value, dialect) if typed and converts else value

    def loaded(self, value: Any, dialect: Dialect) -> Any:
        if value is not None and (native := self._native(dialect)):
            value = guarded(native.parsed, value, dialect)
        for layer in self._loading:
            value = guarded(layer.process_result_value, value, dialect)
        return value

    def _native(self, dialect: Dialect) -> Native | None:
        if dialect.name not in self._natives and (self._binding or self._loading):
            self._natives[dialect.name] = Native.between(type_on(dialect, self._type), self._type)
        return self._natives.get(dialect.name)


def _with_hook(type_: TypeEngine[Any], hook: str) -> list[TypeDecorator[Any]]:
    return [t for t in layers(type_) if isinstance(t, TypeDecorator) and hook in own_hooks(t)]


def _case_of_operands(type_: TypeEngine[Any]) -> Callable[[str], str] | None:
    """Returns the change of case that a comparator applies to operands, and refuses other SQL."""
    found = {_function_around_operand(type_, op) for op in _COMPARISONS}
    if len(found) > 1 or not found <= {"", *_CASES}:
        raise SchemaError(
            f"{type(type_).__name__} cannot be encrypted, as its comparator_factory compares in"
            " SQL of its own; drop that, and give the BlindIndex a transform"
        )
    return _CASES.get(found.pop() or "")


def _function_around_operand(type_: TypeEngine[Any], op: Any) -> str | None:
    """Names the SQL function around a comparison's operand: "" for none, None for another shape."""
    stand_in, probe = column("stand_in", type_), " Probe "
    built = None
    with suppress(Exception):
        built = op(stand_in, probe)
    if not (isinstance(built, BinaryExpression) and built.left is stand_in):
        return None
    name, operands = "", [built.right]
    if isinstance(built.right, Function):
        name, operands = built.right.name.lower(), list(built.right.clauses)
    values = [part.value if isinstance(part, BindParameter) else None for part in operands]
    return name if built.operator is op and values == [probe] else None
