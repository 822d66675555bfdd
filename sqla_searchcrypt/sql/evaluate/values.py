"""Converts decrypted and fetched values to the evaluator's representation, and results from it."""

from __future__ import annotations

import json
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy import types
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.fields.codecs.choosing import codec_for, own_hooks
from sqla_searchcrypt.sql.evaluate.decimals import (
    EXACT,
    as_decimal,
    on_sqlite,
    rounded,
    scale_of,
    shown,
)
from sqla_searchcrypt.sql.evaluate.declared import layers_on, sql_type
from sqla_searchcrypt.sql.evaluate.expressions import Batch, Call, ClientExpr, Unsupported, Values
from sqla_searchcrypt.sql.evaluate.sql_types import NUMBERS, OPAQUE, SqlType

Convert = Callable[[Any], Any]

_POSTGRESQL_OIDS = {int: 20, float: 701, Decimal: 1700}
_CONVERTING_HOOKS = {"process_bind_param", "process_result_value", "comparator_factory"}


def unchanged(value: Any) -> Any:
    """Returns its argument."""
    return value


def decorators_with(hook: str, dialect: Dialect, type_: TypeEngine[Any]) -> list[Any]:
    """Returns the decorators that have `hook`, outermost first. Other hooks are unsupported."""
    layers = layers_on(dialect, type_)
    for layer in layers:
        if own_hooks(layer) - _CONVERTING_HOOKS:
            raise Unsupported(f"the type {type(layer).__name__}")
    return [t for t in layers if isinstance(t, TypeDecorator) and hook in own_hooks(t)]


def from_python(dialect: Dialect, type_: SqlType) -> Convert:
    """Returns the conversion from a value of the declared type, as an application has it."""
    plain: Any = type_.declared
    if isinstance(plain, types.Enum):
        return plain.bind_processor(dialect)  # type: ignore[no-untyped-call,no-any-return]
    if isinstance(plain, types.Uuid):
        return _as_uuid if type_.kind == "uuid" else lambda value: _as_uuid(value).hex
    if dialect.name == "sqlite" and type_.kind in ("date", "time", "timestamp"):
        return plain.dialect_impl(dialect).bind_processor(dialect) or unchanged
    if dialect.name == "sqlite" and type_.kind == "decimal":
        return lambda value: on_sqlite(as_decimal(value))
    if dialect.name == "sqlite" and type_.kind == "float":
        return lambda value: float(value) if value == value else None
    conversions: dict[str, Convert] = {"decimal": as_decimal, "float": float, "bytes": bytes}
    return conversions.get(type_.kind, unchanged)


def _as_uuid(value: Any) -> UUID:
    if isinstance(value, bytes) and len(value) == 16:
        return UUID(bytes=value)
    return value if type(value) is UUID else UUID(str(value))


def from_held(dialect: Dialect, values: ClientExpr, plain_type: TypeEngine[Any]) -> ClientExpr:
    """Types and represents decrypted values as those of a plain column."""
    type_ = sql_type(dialect, plain_type)
    if type_.kind in ("opaque", "null"):
        raise Unsupported(f"the type {type(type_.declared).__name__}")
    convert = from_python(dialect, type_)
    if type_.kind in ("json", "jsonb") and codec_for(plain_type).kind == "text":
        convert = parsed_document
    return _converted(type_, convert, values)


def parsed_document(text: str) -> Any:
    """Returns JSON text as the json and jsonb kinds represent it."""
    document = json.loads(text)
    return types.JSON.NULL if document is None else document


class _Retyped(ClientExpr):
    def compute(self, batch: Batch) -> Values:
        return batch[self.children[0]]


def retyped(type_: SqlType, values: ClientExpr) -> ClientExpr:
    """Returns the same values under another type."""
    return _Retyped(type_, values)


def _converted(type_: SqlType, convert: Convert, values: ClientExpr) -> ClientExpr:
    return retyped(type_, values) if convert is unchanged else Call(type_, convert, values)


def from_driver(dialect: Dialect, values: ClientExpr, type_: SqlType) -> ClientExpr:
    """Represents what a driver fetched for a plain expression."""
    conversions: dict[str, Convert] = {"bytes": bytes, "uuid": _as_uuid, "time": _time_of_day}
    convert = unchanged if dialect.name == "sqlite" else conversions.get(type_.kind, unchanged)
    if type_.kind == "interval":
        convert = _since_epoch
    elif dialect.name != "sqlite" and type_.kind in NUMBERS:
        convert = _finite
    return _converted(type_, convert, values)


def _finite(number: Any) -> Any:
    return as_decimal(number) if isinstance(number, Decimal) else number


def _time_of_day(value: Any) -> Any:
    """Converts the timedelta that MySQL's drivers give for a TIME."""
    if not isinstance(value, timedelta):
        return value
    if value.days:
        raise OverflowError
    return (datetime.min + value).time()


def _since_epoch(value: Any) -> Any:
    """Converts an interval that SQLAlchemy has stored as the moment that long after 1970."""
    moment = datetime.fromisoformat(value) if isinstance(value, str) else value
    return moment - datetime(1970, 1, 1) if isinstance(moment, datetime) else moment


def to_result(dialect: Dialect, expression: ClientExpr, type_: TypeEngine[Any]) -> ClientExpr:
    """Converts values as the driver and then SQLAlchemy would, for an output of type `type_`."""
    if expression.type.item and isinstance(type_, types.ARRAY):
        return _list_result(dialect, expression, expression.type.item, type_.item_type)
    decorators = decorators_with("process_result_value", dialect, type_)
    wanted = sql_type(dialect, type_)
    result = _converted(OPAQUE, _processor(dialect, expression.type, wanted), shown(expression))
    for decorator in reversed(decorators):
        load = partial(_load, decorator.process_result_value, dialect)
        result = Call(OPAQUE, load, result, strict=False)
    return result


def _list_result(
    dialect: Dialect, lists: ClientExpr, item: SqlType, item_type: TypeEngine[Any]
) -> ClientExpr:
    items = ClientExpr(item)
    result = to_result(dialect, items, item_type)
    return Call(
        OPAQUE, lambda values: list(Batch(len(values), {items: values}, None)[result]), lists
    )


def _load(hook: Callable[..., Any], dialect: Dialect, value: Any) -> Any:
    return guarded(hook, value, dialect)


def _processor(dialect: Dialect, actual: SqlType, wanted: SqlType) -> Convert:
    plain: Any = wanted.declared
    if actual.kind in ("null", "opaque") or (
        actual.kind == "list" and dialect.name == "postgresql"
    ):
        return unchanged
    if actual.kind in ("json", "jsonb"):
        if wanted.kind not in ("json", "jsonb") and dialect.name != "postgresql":
            raise Unsupported("JSON that is read as another type")
        return lambda document: None if document is types.JSON.NULL else document
    if isinstance(plain, types.Uuid):
        return _as_uuid if plain.as_uuid else lambda value: str(_as_uuid(value))
    if actual.kind == "uuid" and dialect.name != "postgresql":
        return str
    if actual.kind == "time" and wanted.kind != "time" and dialect.name in ("mysql", "mariadb"):
        return lambda value: datetime.combine(datetime.min, value) - datetime.min
    if actual.kind in ("interval", "time", "timetz", "timestamptz", "inet", "array") and (
        actual.kind != "time" or dialect.name != "sqlite"
    ):
        return unchanged
    if actual.kind in NUMBERS:
        return _number_processor(dialect, actual, wanted)
    if wanted.kind in ("decimal", "float") and dialect.name == "postgresql":
        raise Unsupported(f"{actual.kind} that is read as a number")
    return plain.dialect_impl(dialect).result_processor(dialect, None) or unchanged


def _number_processor(dialect: Dialect, actual: SqlType, wanted: SqlType) -> Convert:
    plain: Any = wanted.declared
    impl = plain.dialect_impl(dialect)
    process = {cls: impl.result_processor(dialect, oid) for cls, oid in _POSTGRESQL_OIDS.items()}
    keeps_digits = dialect.name == "sqlite" and wanted.kind == "decimal" and plain.asdecimal

    def convert(value: Any) -> Any:
        if keeps_digits and (actual.exact or isinstance(value, Decimal)):
            value = as_decimal(value)
            scale = plain.decimal_return_scale or plain.scale
            if scale is None or scale_of(value) <= scale:
                return rounded(value, max(scale_of(value), 10) if scale is None else scale)
            return rounded(Decimal(float(value)) if actual.exact else value, scale)
        if isinstance(value, Decimal):
            value = float(value) if dialect.name == "sqlite" else EXACT.plus(value)
        elif isinstance(value, bool) and dialect.name != "postgresql":
            value = int(value)
        return (process.get(type(value)) or unchanged)(value)

    return convert
