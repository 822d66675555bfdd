"""Fits a value that a migration has read from one column to the column that it goes to.

Generated scripts spell types without their decorators, so values move as they are held. A script
that names a converting TypeDecorator inside `Encrypted` has it applied.
"""

from __future__ import annotations

from numbers import Number
from typing import Any

from sqlalchemy import Column, Dialect

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.choosing import layers, own_hooks
from sqla_searchcrypt.fields.field import Field


def converts(type_: Any) -> bool:
    inner = type_.plain_type if isinstance(type_, Encrypted) else type_
    hooks = {hook for layer in layers(inner)[:-1] for hook in own_hooks(layer)}
    return not hooks.isdisjoint({"process_bind_param", "process_result_value"})


class Adapter:
    """Fits values to the target column. With `by_script`, `convert=` runs between its two steps."""

    def __init__(
        self, source: Column[Any], target: Column[Any], by_script: bool, dialect: Dialect
    ) -> None:
        self._source, self._target = _field(source), _field(target)
        self._dialect = dialect
        self._by_script = by_script
        self._target_converts = converts(target.type)
        self._loads = converts(source.type) and (by_script or self._target_converts)
        self._is_held = not (self._loads or by_script)

    def read(self, value: Any) -> Any:
        return self._loaded(self._source, value) if self._source and self._loads else value

    def fitted(self, value: Any) -> Any:
        field = self._target
        if field is None:
            return value
        if self._target_converts:
            return self._converted(field, value)
        if not self._by_script:
            _keep_text_and_numbers_apart(field, value)
        return field.conversion.copied(value, self._dialect)

    def _converted(self, field: Field, value: Any) -> Any:
        if self._is_held and isinstance(value, field.codec.python_type):
            value = self._loaded(field, value)
        (held,) = field.conversion.written([value], self._dialect)
        if field.conversion.written([self._loaded(field, held)], self._dialect)[0] != held:
            raise InvalidValue(
                f"{field.label}: its TypeDecorator would change a value that it has already"
                " converted; in the script, give the type under it"
            )
        return held

    def _loaded(self, field: Field, value: Any) -> Any:
        load = field.conversion.loader(self._dialect)
        return load(value) if load else value


def _field(column: Column[Any]) -> Field | None:
    return column.type.searchable.field if isinstance(column.type, Encrypted) else None


def _keep_text_and_numbers_apart(field: Field, value: Any) -> None:
    """Refuses to turn stored text into a number, or the reverse, unless the script asks for it."""
    expected = field.codec.python_type
    if (expected is str and isinstance(value, Number)) or (
        issubclass(expected, Number) and isinstance(value, str)
    ):
        raise InvalidValue(
            f"{field.label}: expected {expected.__name__}, not {type(value).__name__}"
        )
