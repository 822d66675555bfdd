"""Makes a constant `server_default` a default in Python. In the DDL it would be plaintext."""

from __future__ import annotations

import copy
import json
import re
from contextlib import suppress
from typing import Any

from sqlalchemy import JSON, Column, ColumnDefault, DefaultClause
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.sql.elements import BindParameter, False_, Null, TextClause, True_

from sqla_searchcrypt.errors import InvalidValue, SchemaError
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.compat import private

ADOPTED = "searchcrypt_server_default"
"""The key in `Column.info` of the value, which a migration gives to existing rows."""

# A backslash means one thing to MySQL and another to the rest.
_CONSTANT = re.compile(
    r"\(?(?:'(?P<text>(?:[^'\\]|'')*)'|(?P<word>[+-]?\d+(?:\.\d+)?|true|false|null))\)?"
    r"(?:::[a-z_ ]+(?:\[\])?)?",
    re.IGNORECASE | re.ASCII,
)
_WORDS = {"true": True, "false": False, "null": None}
_FLAGS = dict.fromkeys(("1", "t", "true"), True) | dict.fromkeys(("0", "f", "false"), False)
_ELEMENTS: dict[type, Any] = {True_: True, False_: False, Null: None}
_COMPUTED: Any = object()


class Copies:
    """A default that gives each row a document or a list of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, context: Any) -> Any:
        return copy.deepcopy(self.value)


def adopt_server_default(column: Column[Any], field: Field) -> None:
    """Turns a constant `server_default` into a Python default, and leaves others to be refused."""
    given = column.server_default
    constant = _constant(given.arg) if isinstance(given, DefaultClause) else _COMPUTED
    if constant is _COMPUTED:
        return
    if constant is not None:
        value = column.info[ADOPTED] = _as_assigned(field, constant)
        if column.default is None:
            default = Copies(value) if isinstance(value, dict | list) else value
            private.attach(ColumnDefault(default), column)
    column.server_default = None


def _constant(sql: Any) -> Any:
    if isinstance(sql, str):
        return sql
    if isinstance(sql, BindParameter):
        return sql.effective_value
    if isinstance(sql, TextClause) and (match := _CONSTANT.fullmatch(sql.text.strip())):
        word = match["word"]
        return _WORDS.get(word.lower(), word) if word else match["text"].replace("''", "'")
    return _ELEMENTS.get(type(sql), _COMPUTED)


def _as_assigned(field: Field, constant: Any) -> Any:
    """Returns the value that, once assigned, leaves the column holding `constant`."""
    codec, conversion, dialect = field.codec, field.conversion, DefaultDialect()
    with suppress(InvalidValue, ValueError):
        held = codec.encode(conversion.copied(_parsed(codec, constant), dialect))
        value = codec.decode(held)
        if load := conversion.loader(dialect):
            value = load(value)
        elif value is None:
            value = JSON.NULL
        if codec.encode(conversion.written([value], dialect)[0]) == held:
            return value
    raise SchemaError(
        f"{field.label}: its server_default cannot be read as a value of the column;"
        " give that value as default="
    )


def _parsed(codec: Codec, constant: Any) -> Any:
    if not isinstance(constant, str):
        return codec.coerced_for_search(constant, "")
    if codec.kind == "bool":
        return _FLAGS.get(constant.lower(), constant)
    if codec.kind == "json":
        document = json.loads(constant)
        return JSON.NULL if document is None else document
    if codec.kind == "bytes" and "\\" not in constant:
        return constant.encode()
    if codec.kind.startswith("array") and constant == "{}":
        return []
    return codec.coerced_for_search(constant, "")
