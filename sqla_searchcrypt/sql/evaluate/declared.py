"""Finds the SQL type that one of SQLAlchemy's types has on a database."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sqlalchemy import types
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, NULL, NUMBERS, OPAQUE, SqlType
from sqla_searchcrypt.sql.types.protected import CiphertextType

_BY_NAME = {
    "INTERVAL": "interval",
    "INET": "inet",
    "JSONB": "jsonb",
    "SET": "opaque",
    "TINYBLOB": "bytes",
    "MEDIUMBLOB": "bytes",
    "LONGBLOB": "bytes",
    "float": "float",
}
# Subclasses come first: before SQLAlchemy 2.1, Float is a Numeric.
_BY_CLASS: dict[Any, str] = {
    types.String: "text",
    (types.LargeBinary, types.BINARY, types.VARBINARY): "bytes",
    types.Integer: "integer",
    types.Float: "float",
    types.Numeric: "decimal",
    types.DateTime: "timestamp",
    types.Date: "date",
    types.Time: "time",
    types.Interval: "interval",
    types.JSON: "json",
    types.ARRAY: "array",
}


def database_of(dialect: Dialect) -> str:
    """Returns the database's name, which is "mariadb" even where the URL says "mysql"."""
    return "mariadb" if getattr(dialect, "is_mariadb", False) else dialect.name


def layers_on(dialect: Dialect, type_: TypeEngine[Any]) -> list[Any]:
    """Returns a type's decorators from the outside in, and then the plain type under them."""
    if isinstance(type_, CiphertextType):
        return layers_on(dialect, type_.plain_type)
    type_ = private.variant_on(dialect.name, type_)
    if isinstance(type_, TypeDecorator) and not isinstance(type_, types.Interval):
        return [type_, *layers_on(dialect, type_.load_dialect_impl(dialect))]
    return [type_]


def sql_type(dialect: Dialect, type_: TypeEngine[Any]) -> SqlType:
    """Returns the type of an encrypted column that is declared with `type_`."""
    plain = layers_on(dialect, type_)[-1]
    found = replace(_undecorated(dialect, plain), declared=plain)
    if dialect.name != "sqlite":
        return found
    is_numeric = found.kind in (*NUMBERS, "date", "time", "timestamp")
    affinity = "numeric" if is_numeric else "text" if found.kind == "text" else None
    return replace(found, affinity=affinity, exact=found.kind == "decimal")


def _undecorated(dialect: Dialect, plain: Any) -> SqlType:
    match plain:
        case types.NullType():
            return NULL
        case types.Boolean():
            return BOOLEAN
        case types.Enum():
            return SqlType("enum" if plain.native_enum and dialect.name != "sqlite" else "text")
        case types.Uuid():
            is_native = dialect.name != "sqlite" and plain.compile(dialect) == "UUID"
            return SqlType("uuid" if is_native else "text")
    by_class = (kind for cls, kind in _BY_CLASS.items() if isinstance(plain, cls))
    kind = _BY_NAME.get(getattr(plain, "__visit_name__", "")) or next(by_class, OPAQUE.kind)
    if kind == "integer":
        widths = {types.SmallInteger: 16, types.BigInteger: 64}
        bits = next((bits for cls, bits in widths.items() if isinstance(plain, cls)), 32)
        unsigned = getattr(plain, "unsigned", False)
        return SqlType(kind, bits=bits, unsigned=unsigned, digits=len(str(2**bits // 2)), scale=0)
    if kind == "decimal" and plain.precision is not None:
        return SqlType(kind, digits=plain.precision - (plain.scale or 0), scale=plain.scale)
    if kind == "decimal":
        return SqlType(kind, digits=10)
    return SqlType(f"{kind}tz" if kind in ("time", "timestamp") and plain.timezone else kind)


def is_single_precision(dialect: Dialect, plain: Any) -> bool:
    """Returns whether the database keeps a float type in four bytes."""
    if dialect.name == "sqlite":
        return False
    name = plain.compile(dialect)
    if name.startswith("FLOAT"):
        default = 53 if dialect.name == "postgresql" else 24
        return (plain.precision or default) <= 24 or "," in name
    return name == "REAL" and dialect.name == "postgresql"
