"""Compiler hooks that keep a parameter from being sent once it has met an encrypted column.

or_(q.is_(None), email == q)      (:is_null = 1) OR email_bidx = :term
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import Cast, Integer, Null
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir.comparison import as_bind
from sqla_searchcrypt.sql.ir.operands import bind_values
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.rewrite.writes import PlaintextType
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType


class ParameterHooks(Hooks):
    def visit_binary(self, binary: Any, **kw: Any) -> Any:
        is_test = self._secrets and binary.operator in (operators.is_, operators.is_not)
        if is_test and isinstance(binary.right, Null):
            flag = self._null_flag(binary.left, bool(kw.get("literal_binds")))
            if flag is not None:
                return f"({self.process(flag, **kw)} = {int(binary.operator is operators.is_)})"
        return super().visit_binary(binary, **kw)

    def _null_flag(self, tested: Any, literal: bool) -> Any:
        """Returns a parameter that says only whether `tested` is NULL, if that must not be sent."""
        while isinstance(tested := unwrapped(tested), Cast):
            tested = tested.clause
        bind, operand = as_bind(tested), bind_values(self._ctx, tested)
        if bind is None or operand is None:
            return None
        for key in private.bind_keys(bind) & self._secrets.keys():
            plan, label = self._ctx.plan, self._secrets[key]
            return plan.converted(operand, _are_null, Integer(), label, literal=literal)
        return None

    def render_literal_value(self, value: Any, type_: Any) -> Any:
        if isinstance(type_, PlaintextType):  # Alembic's bulk_insert, with --sql
            what, hint = "a write with literal_binds", "execute it"
            raise refusals.operation(type_.searchable.field.label, what, hint)
        # SQLAlchemy's own error would quote the value.
        if isinstance(type_, CiphertextType) and value is not None:
            label, hint = type_.searchable.field.label, "compile the whole statement"
            raise refusals.operation(label, "a literal of its value", hint)
        return super().render_literal_value(value, type_)


def _are_null(values: list[Any]) -> list[int]:
    return [int(value is None) for value in values]
