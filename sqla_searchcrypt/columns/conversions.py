"""Does to values what the plain column would: its decorators, `coerce=True`, the engine's JSON."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

from sqlalchemy import JSON
from sqlalchemy.engine import Dialect
from sqlalchemy.sql import operators
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.backends import backend_of
from sqla_searchcrypt.columns.decorators import Decorators
from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.fields.codecs.arrays import ArrayCodec
from sqla_searchcrypt.fields.codecs.choosing import layers
from sqla_searchcrypt.fields.codecs.codec import lossy
from sqla_searchcrypt.fields.codecs.exact import as_decimal, rounded
from sqla_searchcrypt.fields.conversion import Conversion
from sqla_searchcrypt.fields.field import Field, located
from sqla_searchcrypt.sql.compat import engine_options

Step = Callable[[Any], Any]


class AsPlain(Conversion):
    def __init__(self, field: Field, type_: TypeEngine[Any], coerce: bool) -> None:
        self._label, self._codec, self._coerce = field.label, field.codec, coerce
        self._decorators = Decorators(type_)
        self.changes_values = coerce or bool(self._decorators)
        plain: Any = layers(type_)[-1]
        self._item = self._codec.item if isinstance(self._codec, ArrayCodec) else self._codec
        # On the servers, though not on SQLite, a precision with no scale means a scale of 0.
        self._whole = self._codec.kind == "decimal" and plain.precision is not None
        self._none_is_json = coerce and self._codec.kind == "json" and not plain.none_as_null

    def written(self, values: Sequence[Any], dialect: Dialect) -> Sequence[Any]:
        steps: list[Step] = []
        if self._decorators:
            steps.append(lambda value: self._decorators.bound(value, dialect))
        if self._none_is_json:
            steps.append(lambda value: JSON.NULL if value is None else value)
        if self._item.kind == "json" and (dumps := engine_options.json_serializer(dialect)):
            steps.append(self._on_items(lambda value: self._serialized(dumps, value)))
        if self._coerce or self._whole or self._codec.unsigned:
            steps.append(lambda value: self._fitted(value, dialect))
        return [self._run(steps, value) for value in values] if steps else values

    def copied(self, value: Any, dialect: Dialect) -> Any:
        return self._run([lambda value: self._fitted(value, dialect)], value)

    def searched(
        self, values: Sequence[Any], dialect: Dialect, op: Any = operators.eq, typed: bool = True
    ) -> list[Any]:
        steps: list[Step] = []
        if self._decorators:
            steps.append(lambda value: self._decorators.compared(value, dialect, op, typed))
        if self._coerce:
            coerced = self._codec.coerced_for_search
            steps.append(lambda value: None if value is None else coerced(value, dialect.name))
        return [self._run(steps, value) for value in values] if steps else list(values)

    def loader(self, dialect: Dialect) -> Step | None:
        steps: list[Step] = []
        if self._item.kind == "json" and (loads := engine_options.json_deserializer(dialect)):
            steps.append(self._on_items(lambda value: guarded(loads, json.dumps(value))))
        if self._item.kind == "inet" and engine_options.reads_inet_as_text(dialect):
            steps.append(self._on_items(str))
        if self._decorators:
            steps.append(lambda value: self._decorators.loaded(value, dialect))
        return (lambda value: self._run(steps, value)) if steps else None

    def _run(self, steps: list[Step], value: Any) -> Any:
        try:
            for step in steps:
                value = step(value)
        except InvalidValue as error:
            raise located(error, self._label) from None
        return value

    def _on_items(self, step: Step) -> Step:
        codec = self._codec
        if isinstance(codec, ArrayCodec):
            return lambda value: None if value is None else codec.mapped(value, step)
        return lambda value: None if value is None else step(value)

    def _fitted(self, value: Any, dialect: Dialect) -> Any:
        if value is None:
            return None
        if self._coerce:
            value = self._codec.coerced(value, dialect.name)
        if self._codec.unsigned and backend_of(dialect).has_unsigned and as_decimal(value) < 0:
            raise InvalidValue("the number is negative, but the column is unsigned")
        if self._whole and backend_of(dialect).rounds_without_scale:
            number = as_decimal(value)
            value = rounded(number, 0)  # so 3.0 comes back as 3
            if value != number and not self._coerce:
                raise lossy("a Numeric with no scale holds whole numbers", "give it a scale")
        return value

    def _serialized(self, dumps: Callable[[Any], Any], value: Any) -> Any:
        if value is JSON.NULL:
            return value
        numerals: list[str] = []

        def parse_float(numeral: str) -> float:
            numerals.append(numeral)
            return float(numeral)

        def read_serialized(text: Any) -> Any:
            return json.loads(text, parse_float=parse_float)

        document = guarded(read_serialized, guarded(dumps, value))
        if not self._coerce and any(Decimal(n) != as_decimal(float(n)) for n in numerals):
            raise lossy("a float would round a number in the document", "serialize it as text")
        return JSON.NULL if document is None else document
