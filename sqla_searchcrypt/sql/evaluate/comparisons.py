"""Compares and orders values as each database does."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy.sql import operators

from sqla_searchcrypt.fields.codecs.choosing import codec_for
from sqla_searchcrypt.sql.evaluate.decimals import INT64, as_float, as_shown, shown
from sqla_searchcrypt.sql.evaluate.errors import EvaluationError
from sqla_searchcrypt.sql.evaluate.expressions import (
    Call,
    ClientExpr,
    Operation,
    Unsupported,
    Values,
    mapped,
)
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, NUMBERS, OPAQUE, SqlType
from sqla_searchcrypt.sql.evaluate.values import Convert, retyped, unchanged

COMPARISONS: dict[Any, Callable[[Any, Any], bool]] = {
    operators.eq: operator.eq,
    operators.ne: operator.ne,
    operators.lt: operator.lt,
    operators.le: operator.le,
    operators.gt: operator.gt,
    operators.ge: operator.ge,
    operators.is_distinct_from: operator.ne,
    operators.is_not_distinct_from: operator.eq,
}
STORED_BY_SQLITE = (*NUMBERS, "text", "bytes", "date", "time", "timestamp", "null")

_NULL_SAFE = (operators.is_distinct_from, operators.is_not_distinct_from)
_SQLITE_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_PARSERS: dict[str, Convert] = {
    "date": date.fromisoformat,
    "timestamp": datetime.fromisoformat,
    "uuid": UUID,
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{1,6})?)?|[0-9a-f-]{36}", re.ASCII)


def order_of(database: str, type_: SqlType) -> Convert:
    """Returns the function from a value to a key that hashes and sorts as ORDER BY has it."""
    plain: Any = type_.declared
    if type_.kind in ("json", "jsonb", "list"):
        raise Unsupported(f"comparing {type_.kind}")
    if database == "sqlite" and type_.kind in STORED_BY_SQLITE:
        return _by_storage_class
    if type_.kind == "enum":
        return partial(_position, {label: at for at, label in enumerate(plain.enums)})
    if type_.kind in ("inet", "array", "timetz"):
        return codec_for(plain).comparable
    if type_.kind == "uuid" and database == "mariadb":
        return _mariadb_uuid
    if type_.kind in NUMBERS and database == "postgresql" and (type_.kind == "float" or type_.late):
        return _nan_last
    return unchanged


def _by_storage_class(value: Any) -> tuple[int, Any]:
    return (1 if isinstance(value, str) else 2 if isinstance(value, bytes) else 0), value


def _nan_last(number: Any) -> tuple[int, Any]:
    return (0, number) if number == number else (1, 0)


def _position(positions: dict[str, int], label: str) -> int:
    if label not in positions:
        raise EvaluationError("a value is not a member of the enum")
    return positions[label]


def _mariadb_uuid(value: UUID) -> bytes:
    """Returns MariaDB's sort key, which takes the groups of versions 1 to 5 from last to first."""
    data = value.bytes
    if 0 < data[6] < 0x60 and data[8] & 0x80:
        return data[10:] + data[8:10] + data[6:8] + data[4:6] + data[:4]
    return data


def sort_key(database: str, expression: ClientExpr) -> ClientExpr:
    """Returns values that are hashable, and equal and ordered as the database's are."""
    if expression.type.collated:
        raise Unsupported("sorting or grouping by text that follows a collation")
    key, values = order_of(database, expression.type), shown(expression)
    return retyped(OPAQUE, values) if key is unchanged else Call(OPAQUE, key, values)


def keys(database: str, left: SqlType, right: SqlType) -> tuple[Convert, Convert]:
    """Returns, for each side of a comparison, the function from a value to what is compared."""
    kinds = {left.kind, right.kind}
    if "null" in kinds:
        return unchanged, unchanged
    if left.collated and right.collated:
        raise Unsupported("comparing text that follows a collation")
    if database == "sqlite" and kinds.issubset(STORED_BY_SQLITE):
        return _with_affinity(left, right), _with_affinity(right, left)
    key: Convert
    if kinds.issubset(NUMBERS):
        key = (
            unchanged
            if "float" not in kinds
            else as_float
            if database != "postgresql"
            else _float_key
        )
        return key, key
    if kinds == {"date", "timestamp"}:
        return at_midnight, at_midnight
    if kinds <= {"enum", "text"} and database != "postgresql":
        return unchanged, unchanged
    if len(kinds) == 1:
        return order_of(database, left), order_of(database, left)
    if right.kind == "text" and right.literal and left.kind in ("enum", *_PARSERS):
        key = order_of(database, left)
        return key, lambda text: key(parsed(left.kind, text))
    if left.kind == "text" and left.literal and not right.literal:
        return keys(database, right, left)[::-1]
    raise Unsupported(f"comparing {left.kind} with {right.kind}")


def _float_key(number: Any) -> tuple[int, Any]:
    return _nan_last(as_float(number))


def at_midnight(value: date) -> datetime:
    """Returns a date as a timestamp, and a timestamp as it is."""
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def parsed(kind: str, text: str) -> Any:
    """Reads a text constant that stands for another kind, if it has the usual spelling."""
    if kind == "enum":
        return text
    if not _ISO.fullmatch(text):
        raise EvaluationError(f"a text is not a {kind} in its usual spelling")
    return _PARSERS[kind](text)


def _with_affinity(own: SqlType, other: SqlType) -> Convert:
    if "numeric" in (own.affinity, other.affinity):
        return _as_number
    if other.affinity == "text" and own.affinity is None:
        return _as_text
    return _by_storage_class


def _as_number(value: Any) -> tuple[int, Any]:
    if not isinstance(value, str):
        return (2 if isinstance(value, bytes) else 0), value
    if not _SQLITE_NUMBER.fullmatch(value):
        return 1, value
    is_whole = value.strip().lstrip("+-").isdigit() and len(value) < 100 and int(value) in INT64
    return 0, int(value) if is_whole else float(value)


def _as_text(value: Any) -> tuple[int, Any]:
    if isinstance(value, float | Decimal):
        raise EvaluationError("a text is compared with a fraction; cast one of them")
    return _by_storage_class(str(int(value)) if isinstance(value, int) else value)


def compare(
    database: str, op: Any, left: ClientExpr, right: ClientExpr, *, rounds: bool = True
) -> ClientExpr:
    """Returns one of `COMPARISONS`. MariaDB `rounds` a quotient for it, except within BETWEEN."""
    test, is_strict = COMPARISONS[op], op not in _NULL_SAFE

    def choose(*types: SqlType) -> tuple[SqlType, Callable[..., Values]]:
        return BOOLEAN, partial(compute, types, keys(database, *types))

    def compute(
        types: Sequence[SqlType], pair: tuple[Convert, Convert], *columns: Values
    ) -> Values:
        has_float = any(type_.kind == "float" and type_.scale is None for type_ in types)
        if rounds and database == "mariadb" and not has_float:
            columns = tuple(map(as_shown, types, columns))
        if database == "sqlite" and all(map(_holds_only_numbers, columns)) and _as_text not in pair:
            return mapped(test, columns, is_strict)
        keyed = [
            column if key is unchanged else mapped(key, [column])
            for key, column in zip(pair, columns, strict=True)
        ]
        return mapped(test, keyed, is_strict)

    comparison = Operation(choose, left, right)
    comparison.type = BOOLEAN
    return comparison


def _holds_only_numbers(values: Values) -> bool:
    return set(map(type, values)) <= {int, float, type(None)}


def truth(database: str, expression: ClientExpr) -> ClientExpr:
    """Returns True, False or None for each row, as WHERE sees the expression."""
    kind = expression.type.kind
    if expression.type is BOOLEAN and isinstance(expression, Operation):
        return expression
    if kind in ("boolean", "null") or (kind in NUMBERS and database != "postgresql"):
        return Call(BOOLEAN, lambda value: bool(value + 0), expression)
    raise Unsupported(f"{kind} as a condition")
