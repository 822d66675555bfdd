"""Converts the values that one column, or a tuple of columns, is compared with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sqlalchemy.engine import Dialect
from sqlalchemy.sql import operators

from sqla_searchcrypt.fields.field import Field


@dataclass(frozen=True)
class Searched:
    """Converts a comparison's search values. Equal ones can share their parameters."""

    fields: tuple[Field, ...]
    dialect: Dialect
    op: Any = operators.eq
    typed: bool = True

    def __call__(self, values: list[Any]) -> list[Any]:
        if len(self.fields) == 1:
            return self.fields[0].conversion.searched(values, self.dialect, self.op, self.typed)
        return list(map(self._members, values))

    def _members(self, value: Any) -> Any:
        if not isinstance(value, tuple | list) or len(value) != len(self.fields):
            return value  # for the index to refuse
        return tuple(
            field.conversion.searched([member], self.dialect, self.op)[0]
            for field, member in zip(self.fields, value, strict=True)
        )
