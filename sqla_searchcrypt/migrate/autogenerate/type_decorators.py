"""Keeps the application's TypeDecorators out of a script, and comments on what that changes."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from alembic.autogenerate.api import AutogenContext
from sqlalchemy import Column, Dialect, types
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.domains import without_domains
from sqla_searchcrypt.columns.natives import Native, type_on
from sqla_searchcrypt.migrate.autogenerate.directives import Call, EncryptedColumn, Function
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


def script_comments(call: Call) -> list[str]:
    """Returns the comments that go before a call in the script."""
    if call.function not in ("encrypt_column", "decrypt_column"):
        return []
    table, column = call.args
    found, type_ = [], column.type
    if isinstance(column, EncryptedColumn) and not type_.coerce:
        kind = type_.searchable.field.codec.kind
        if refused := next((_REFUSED[start] for start in _REFUSED if kind.startswith(start)), None):
            found.append(f"will refuse {refused}; to act as the plain column did, give coerce=True")
    name = type(getattr(type_, "plain_type", type_)).__name__
    if "convert" in call.keywords:
        found.append(f"is converted to what {name} will expect; do not also name that type here")
    elif _is_omitted_from_script(type_):
        found.append(f"keeps its values as they are held; name {name} here to have it convert them")
        if isinstance(column, EncryptedColumn):
            found.append(f"will otherwise miss, in searches, any value that {name} would change")
    label = " ".join(f"{table}.{column.name}".splitlines())
    return [f"# {label} {remark}." for remark in found]


def without_decorators(column: Column[Any], dialect: Dialect) -> Column[Any]:
    """Returns a plain column without its decorators, which would convert a value twice."""
    if not _is_omitted_from_script(column.type):
        return column
    bare = private.unattached(column)
    bare.type = _public(type_on(dialect, bare.type))
    return bare


def conversions(
    before: EncryptedColumn | Column[Any],
    after: EncryptedColumn | Column[Any],
    context: AutogenContext,
) -> tuple[dict[str, Function], dict[str, Function]]:
    """Returns `convert=` for the upgrade and the downgrade of a decorated JSON or UUID column.

    It is needed where the plain column has the native type, and the encrypted one text or bytes.
    """
    if not _is_omitted_from_script(after.type):
        return {}, {}
    if isinstance(before, Column) and isinstance(after, EncryptedColumn):
        decorated = after.type.plain_type
        chooses = Native.between(type_on(context.dialect, decorated), decorated)
        native = Native.between(without_domains(before.type), decorated) if chooses else None
    elif isinstance(before, EncryptedColumn) and isinstance(after, Column):
        native = Native.between(type_on(context.dialect, after.type), before.type.plain_type)
    else:
        native = None
    if native is None:
        return {}, {}
    if native.form == "json":
        null, module = f"{context.opts.get('sqlalchemy_module_prefix') or ''}JSON.NULL", "json"
        serialize = f"json.dumps(None if value is {null} else value)"
        parse = f"{null} if value == 'null' else json.loads(value)"
    else:
        module, parsed = "uuid", "uuid.UUID(str(value))"
        serialize = f"str({parsed})" if native.form == "text" else f"{parsed}.{native.form}"
        parse = "uuid.UUID(bytes=value)" if native.form == "bytes" else "uuid.UUID(value)"
        parse = parse if native.as_uuid else f"str({parse})"
    encrypting, decrypting = (
        {"convert": Function(f"lambda value: {f}", module)} for f in (serialize, parse)
    )
    return (
        (encrypting, decrypting) if isinstance(after, EncryptedColumn) else (decrypting, encrypting)
    )


def _is_omitted_from_script(type_: TypeEngine[Any]) -> bool:
    # SQLAlchemy-Utils' own encryption has to run, or its column would hold plaintext.
    encrypts = any(
        cls.__module__.startswith("sqlalchemy_utils.types.encrypted") for cls in type(type_).__mro__
    )
    return converts(type_) and not encrypts


def _public(type_: TypeEngine[Any]) -> TypeEngine[Any]:
    """Replaces a driver's own class of a type, which a script cannot name, with the public one."""
    package = type(type_).__module__.split(".")[:3]
    if package[:2] != ["sqlalchemy", "dialects"]:
        return type_
    modules = import_module(".".join(package)), types
    named = (c for c in type(type_).__mro__ if any(vars(m).get(c.__name__) is c for m in modules))
    return type_.adapt(next(named))
