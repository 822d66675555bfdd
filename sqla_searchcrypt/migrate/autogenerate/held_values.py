"""What a script does and says about values that the application's types would convert."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from sqlalchemy import Column, Dialect, TypeDecorator, types
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.fields.codecs.choosing import layers
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Declared
from sqla_searchcrypt.migrate.steps.adapting import converts
from sqla_searchcrypt.sql.compat import private

# By the start of a codec's kind: what applications give a plain column that this one refuses.
_REFUSED = {
    "decimal": "more decimals than its scale",
    "float": "a Decimal",
    "datetime(tz)": "a naive datetime",
    "datetime": "an aware datetime",
    "date": "a time of day",
    "json": "keys that are not str, and stores None as NULL",
}


def remarks(call: Call) -> list[str]:
    """Comments to go before the call."""
    if call.function not in ("encrypt_column", "decrypt_column"):
        return []
    table, column = call.args
    found, type_ = [], column.type
    if isinstance(column, Declared) and not type_.coerce:
        kind = type_.searchable.field.codec.kind
        if refused := next((_REFUSED[start] for start in _REFUSED if kind.startswith(start)), None):
            found.append(f"will refuse {refused}; to act as the plain column did, give coerce=True")
    if _is_left_out(type_):
        name = type(getattr(type_, "plain_type", type_)).__name__
        found.append(f"keeps its values as they are held; name {name} here to have it convert them")
    label = " ".join(f"{table}.{column.name}".splitlines())
    return [f"# {label} {remark}." for remark in found]


def as_held(column: Column[Any], dialect: Dialect) -> Column[Any]:
    """A plain column without its decorators, which would convert a held value a second time."""
    if not _is_left_out(column.type):
        return column
    bare = private.unattached(column)
    while isinstance(bare.type, TypeDecorator) and len(layers(bare.type)) > 1:
        bare.type = bare.type.load_dialect_impl(dialect)
    bare.type = _public(bare.type)
    return bare


def _is_left_out(type_: TypeEngine[Any]) -> bool:
    # SQLAlchemy-Utils' own encryption has to run, or its column would hold plaintext.
    encrypts = any(
        cls.__module__.startswith("sqlalchemy_utils.types.encrypted") for cls in type(type_).__mro__
    )
    return converts(type_) and not encrypts


def _public(type_: TypeEngine[Any]) -> TypeEngine[Any]:
    """A decorator may choose a driver's own class, which a script cannot name."""
    package = type(type_).__module__.split(".")[:3]
    if package[:2] != ["sqlalchemy", "dialects"]:
        return type_
    modules = import_module(".".join(package)), types
    named = (c for c in type(type_).__mro__ if any(vars(m).get(c.__name__) is c for m in modules))
    return type_.adapt(next(named))
