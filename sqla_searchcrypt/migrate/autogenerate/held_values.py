"""What a script does and says about values that the application's types would convert."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from alembic.autogenerate.api import AutogenContext
from sqlalchemy import Column, Dialect, types
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.natives import Native, type_on
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Declared, Function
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
    name = type(getattr(type_, "plain_type", type_)).__name__
    if "convert" in call.keywords:
        found.append(f"is converted to what {name} will expect; do not also name that type here")
    elif _is_left_out(type_):
        found.append(f"keeps its values as they are held; name {name} here to have it convert them")
        if isinstance(column, Declared):
            found.append(f"will otherwise miss, in searches, any value that {name} would change")
    label = " ".join(f"{table}.{column.name}".splitlines())
    return [f"# {label} {remark}." for remark in found]


def as_held(column: Column[Any], dialect: Dialect) -> Column[Any]:
    """A plain column without its decorators, which would convert a held value a second time."""
    if not _is_left_out(column.type):
        return column
    bare = private.unattached(column)
    bare.type = _public(type_on(dialect, bare.type))
    return bare


def conversions(
    before: Declared | Column[Any], after: Declared | Column[Any], context: AutogenContext
) -> tuple[dict[str, Function], dict[str, Function]]:
    """`convert=` for the step and for its undoing, where a decorator holds JSON or a UUID as text.

    The plain column then has the database's own type, and the encrypted one the text or the bytes.
    """
    if not _is_left_out(after.type):
        return {}, {}
    if isinstance(before, Column) and isinstance(after, Declared):
        decorated = after.type.plain_type
        chooses = Native.between(type_on(context.dialect, decorated), decorated)
        native = Native.between(before.type, decorated) if chooses else None
    elif isinstance(before, Declared) and isinstance(after, Column):
        native = Native.between(type_on(context.dialect, after.type), before.type.plain_type)
    else:
        native = None
    if native is None:
        return {}, {}
    if native.form == "json":
        null, module = f"{context.opts.get('sqlalchemy_module_prefix') or ''}JSON.NULL", "json"
        spell = f"json.dumps(None if value is {null} else value)"
        parse = f"{null} if value == 'null' else json.loads(value)"
    else:
        module, parsed = "uuid", "uuid.UUID(str(value))"
        spell = f"str({parsed})" if native.form == "text" else f"{parsed}.{native.form}"
        parse = "uuid.UUID(bytes=value)" if native.form == "bytes" else "uuid.UUID(value)"
        parse = parse if native.as_uuid else f"str({parse})"
    sealing, opening = ({"convert": Function(f"lambda value: {f}", module)} for f in (spell, parse))
    return (sealing, opening) if isinstance(after, Declared) else (opening, sealing)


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
