"""Renders types and indexes as Python, with every setting that the stored bytes depend on."""

from __future__ import annotations

import datetime
import math
import sys
from collections.abc import Iterable, Mapping
from datetime import timedelta
from decimal import Decimal
from functools import reduce
from types import ModuleType
from typing import Any
from uuid import UUID

from alembic.autogenerate.api import AutogenContext
from sqlalchemy import JSON, Column, Enum, MetaData, Table
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.types import Encrypted, EncryptedString, ExternalUUID, OPEInteger
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields import transforms
from sqla_searchcrypt.fields.codecs.choosing import layers
from sqla_searchcrypt.indexes.terms import Spelling, Terms, shown
from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.autogenerate.directives import EncryptedColumn, Function, Value
from sqla_searchcrypt.migrate.autogenerate.type_decorators import without_decorators


class Code(str):
    """A string of Python source that is already rendered."""

    def __repr__(self) -> str:
        return str(self)


def plain_type_of(type_: Encrypted) -> TypeEngine[Any]:
    """Returns the plain type under any decorators, since a migration moves values as stored."""
    return layers(type_.plain_type)[-1]


class Renderer:
    """Renders the arguments of a script's calls, and collects the imports that they need."""

    def __init__(self, context: AutogenContext) -> None:
        self._context = context
        self._sa = context.opts.get("sqlalchemy_module_prefix") or ""

    def render(self, value: Any) -> Code:
        match value:
            case EncryptedColumn():
                return self._column(value)
            case Value():
                return Code(literal(value.value, self._context.imports))
            case Function():
                self._context.imports.add(f"import {value.module}")
                return Code(value.source)
            case Column():
                held = without_decorators(value, self._context.dialect)
                return Code(alembic_internals.render_column(self._context, held))
            case Encrypted():
                return self._type(value)
            case ExternalUUID():
                return self._public_call("ExternalUUID", [], value.arguments())
            case Terms():
                return self._index(value)
            case Spelling():
                return self._public_call(*value)
            case dict():
                items = (f"{str(name)!r}: {self.render(item)}" for name, item in value.items())
                return Code(f"{{{', '.join(items)}}}")
            case timedelta() | Decimal():
                return Code(literal(value, self._context.imports))
            case Code():
                return value
        return Code(repr(str(value) if isinstance(value, str) else value))

    def arguments(self, args: Iterable[Any], keywords: Mapping[str, Any]) -> list[str]:
        named = (f"{name}={self.render(value)}" for name, value in keywords.items())
        return [*map(self.render, args), *named]

    def _call(self, name: str, args: Iterable[Any], keywords: Mapping[str, Any]) -> Code:
        return Code(f"{name}({', '.join(self.arguments(args, keywords))})")

    def _public_call(self, name: str, args: Iterable[Any], keywords: Mapping[str, Any]) -> Code:
        self._context.imports.add(f"from sqla_searchcrypt import {name}")
        return self._call(name, args, keywords)

    def _column(self, column: EncryptedColumn) -> Code:
        indexes = list(column.indexes)
        implied = None
        if isinstance(column.type, OPEInteger):
            implied = next((index for index in indexes if index.sorts), None)
            if implied and not implied.standby:
                indexes.remove(implied)
        keywords = shown(nullable=(column.nullable, None), comment=(column.comment, None))
        args = [column.name, self._type(column.type, implied), *indexes]
        return self._call(f"{self._sa}Column", args, keywords)

    def _type(self, type_: Encrypted, implied: Terms | None = None) -> Code:
        field = type_.searchable.field
        key_name = tuple(map(str, field.key_name))
        keywords = shown(
            backend=(type_.backend, "gcm"),
            key_name=(key_name, (field.table, field.column)),
            bind_to=(type_.arguments().get("bind_to"), None),
            owner=(type_.owner, None),
            pad=(type_.pad, None),
            coerce=(type_.coerce, False),
        )
        if isinstance(type_, OPEInteger):
            placement = dict(implied.spelling().keywords) if implied else {}
            placement.pop("standby", None)
            return self._public_call(
                "OPEInteger", [], shown(bits=(type_.bits, 64)) | keywords | placement
            )
        if isinstance(type_, EncryptedString):
            length = [] if type_.max_length is None else [type_.max_length]
            return self._public_call("EncryptedString", length, keywords)
        return self._public_call("Encrypted", [self._plain_type(type_)], keywords)

    def _plain_type(self, type_: Encrypted) -> Code:
        plain, searchable = plain_type_of(type_), type_.searchable
        if not isinstance(plain, Enum):
            return Code(alembic_internals.render_type(self._context, plain))
        name, indexes = searchable.field.column, (*searchable.indexes, *searchable.compounds)
        if plain.enum_class is None or not any(name in i.member_transforms for i in indexes):
            return self._call(f"{self._sa}Enum", plain.enums, {})
        # A transform is given the members, so their labels alone would make other terms.
        members = self._reference(plain.enum_class, searchable.field.label)
        labels = Code(f"lambda members: {list(plain.enums)!r}")
        keywords = {"values_callable": labels} if plain.values_callable else {}
        return self._call(f"{self._sa}Enum", [members], keywords)

    def _index(self, index: Terms) -> Code:
        def with_references(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: with_references(item) for name, item in value.items()}
            return self._reference(value, index.label) if callable(value) else value

        function, args, keywords = index.spelling()
        return self._public_call(function, args, with_references(keywords))

    def _reference(self, thing: Any, label: str) -> Code:
        return Code(reference(thing, label, self._context.imports))


def literal(value: Any, imports: set[str]) -> str:
    if value is JSON.NULL:
        imports.add("from sqlalchemy import JSON")
        return "JSON.NULL"
    match value:
        case dict():
            pairs = (f"{literal(k, imports)}: {literal(v, imports)}" for k, v in value.items())
            return f"{{{', '.join(pairs)}}}"
        case list() | tuple():
            return f"[{', '.join(literal(item, imports) for item in value)}]"
        case datetime.date() | datetime.time():
            imports.add("import datetime")
            return f"datetime.{type(value).__name__}.fromisoformat({value.isoformat()!r})"
        case datetime.timedelta():
            imports.add("import datetime")
        case Decimal() | UUID():
            imports.add(f"from {type(value).__module__} import {type(value).__name__}")
        case float() if not math.isfinite(value):
            return f"float({str(value)!r})"
        case None | int() | float() | bytes():
            pass
        case _:  # text, or an address, which its column takes as text
            return repr(str(value))
    return repr(value)


def reference(thing: Any, label: str, imports: set[str]) -> str:
    name = getattr(thing, "__qualname__", type(thing).__name__)
    home = getattr(getattr(thing, "__objclass__", thing), "__module__", None)
    module = sys.modules.get(home or "")
    if module is transforms:
        imports.add("from sqla_searchcrypt import transforms")
        return f"transforms.{name}"
    if module is None or _look_up(module, name) != thing or _holds_models(module):
        raise SchemaError(
            f"{label}: a script has to import {name}, and may not import the models; define it by"
            " name at the top of a module that has no models, and keep it there unchanged"
        )
    if home == "builtins":
        return str(name)
    imports.add(f"import {home}")
    return f"{home}.{name}"


def _look_up(module: Any, dotted: str) -> Any:
    return reduce(lambda owner, name: getattr(owner, name, None), dotted.split("."), module)


def _holds_models(module: ModuleType) -> bool:
    return module.__name__ == "__main__" or any(
        isinstance(item, (MetaData, Table))
        or (isinstance(item, type) and "__table__" in vars(item))
        for item in vars(module).values()
    )
