"""Supports a TypeDecorator that uses native JSON or UUID on some databases, and text or bytes
elsewhere.

An encrypted column has one codec, that of the text or the bytes. So where the decorator hands over
a document or a UUID, the column spells it.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any, Literal
from uuid import UUID

from sqlalchemy import JSON, Dialect, TypeDecorator, Uuid
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.fields.codecs.choosing import codec_for, layers
from sqla_searchcrypt.sql.compat import engine_options


def type_on(dialect: Dialect, type_: TypeEngine[Any]) -> TypeEngine[Any]:
    """Returns the type that a plain column has in this database, under any decorators."""
    while isinstance(type_, TypeDecorator) and len(layers(type_)) > 1:
        type_ = type_.load_dialect_impl(dialect)
    return type_


@dataclass(frozen=True)
class Native:
    """How the database's own type is spelled in the encrypted column."""

    form: Literal["json", "bytes", "hex", "text"]
    as_uuid: bool = True

    @staticmethod
    def between(native: TypeEngine[Any], held: TypeEngine[Any]) -> Native | None:
        held = layers(held)[-1]
        kind = codec_for(held).kind
        if isinstance(native, JSON) and kind == "text":
            return Native("json")
        if isinstance(native, Uuid) and kind == "bytes":
            return Native("bytes", native.as_uuid)
        if isinstance(native, Uuid) and kind == "text":
            return Native("hex" if getattr(held, "length", 0) == 32 else "text", native.as_uuid)
        return None

    def spelled(self, value: Any, dialect: Dialect) -> Any:
        if self.form == "json":
            dumps = engine_options.json_serializer(dialect) or json.dumps
            text = dumps(None if value is JSON.NULL else value)
            return text.decode() if isinstance(text, bytes) else text
        parsed = UUID(str(value))
        return str(parsed) if self.form == "text" else getattr(parsed, self.form)

    def parsed(self, held: Any, dialect: Dialect) -> Any:
        if self.form == "json":
            return (engine_options.json_deserializer(dialect) or json.loads)(held)
        value = UUID(bytes=held) if self.form == "bytes" else UUID(held)
        return value if self.as_uuid else str(value)
