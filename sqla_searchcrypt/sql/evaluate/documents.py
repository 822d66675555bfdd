"""Keys, indexes and paths into JSON documents, with their `as_…()` casts."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import JSON, BindParameter, Integer, String, column
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.evaluate.decimals import INT64, as_decimal
from sqla_searchcrypt.sql.evaluate.declared import sql_type
from sqla_searchcrypt.sql.evaluate.errors import unproved
from sqla_searchcrypt.sql.evaluate.expressions import (
    Call,
    ClientExpr,
    Constant,
    SqliteCall,
    Unsupported,
)
from sqla_searchcrypt.sql.evaluate.functions import MYSQL, Site, call, define_syntax
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, FLOAT, INTEGER, OPAQUE, TEXT, SqlType
from sqla_searchcrypt.sql.evaluate.values import parsed_document

_DOCUMENTS = ("json", "jsonb")
_INDEX = re.compile(r"\s*[+-]?\d+", re.ASCII)
# SQLAlchemy writes a key into a path without escaping it.
_POSTGRESQL_KEY = re.compile(r'(?!(?i:null)\Z)[^\s,{}"\\]+( +[^\s,{}"\\]+)*')
_MYSQL_KEY = re.compile(r'[^"\\\x00-\x1f]+')


def _operands(site: Site) -> tuple[ClientExpr, ClientExpr]:
    """Returns the document, and the key or the path as the application gave it."""
    document, key = site.build(site.element.left), site.element.right
    is_key = isinstance(key, BindParameter) and isinstance(
        key.type, JSON.JSONElementType | String | Integer
    )
    if document.type.kind not in _DOCUMENTS or not is_key:
        raise Unsupported("indexing into the value")
    return document, Constant(OPAQUE, site.parameter(key))


def _child(node: Any, step: Any) -> Any:
    """Returns a member of an object or an item of an array, or None if there is none."""
    if isinstance(node, dict) and isinstance(step, str) and step in node:
        return JSON.NULL if node[step] is None else node[step]
    if isinstance(node, list) and isinstance(step, int) and -len(node) <= step < len(node):
        return JSON.NULL if node[step] is None else node[step]
    return None


def _step_on_postgresql(is_jsonb: bool, node: Any, step: Any) -> Any:
    found, is_container = _child(node, step), isinstance(node, dict | list)
    # In these cases, `->` and the subscript that SQLAlchemy may write in its place disagree.
    if (
        is_jsonb
        and found is None
        and (
            _path_on_postgresql(node, [step], checked=False) is not None
            if is_container
            else step in (0, -1)
        )
    ):
        raise unproved("an index into a JSON value that is no array, or a key into one that is")
    return found


def _path_on_postgresql(node: Any, path: Any, checked: bool = True) -> Any:
    if checked and (
        isinstance(path, str) or not all(_POSTGRESQL_KEY.fullmatch(str(s)) for s in path)
    ):
        raise unproved("a JSON path with a key that needs quoting")
    for step in map(str, path):
        node = _child(
            node, int(step) if isinstance(node, list) and _INDEX.fullmatch(step) else step
        )
    return node


def _path_on_mysql(database: str, node: Any, path: Any) -> Any:
    for step in path:
        if isinstance(step, int) and step >= 0:
            # Anything else counts as an array that holds only itself.
            node = node if step == 0 and not isinstance(node, list) else _child(node, step)
        elif not isinstance(step, str) or not _MYSQL_KEY.fullmatch(step):
            raise unproved("a JSON path with a negative index, or a key that needs escaping")
        elif database == "mariadb" and not step.isascii():
            # MariaDB compares keys as they are written, with whatever escapes they were given.
            raise unproved("a JSON path with a key that is not ASCII")
        else:
            node = _child(node, step)
    return node


@define_syntax(operators.json_getitem_op, operators.json_path_getitem_op, on=["postgresql"])
@define_syntax("->", "->>", "#>", "#>>", on=["postgresql"])
def _index_on_postgresql(site: Site) -> ClientExpr:
    (document, key), op = _operands(site), site.element.operator
    sign, kind = getattr(op, "opstring", ""), document.type.kind
    is_path = op is operators.json_path_getitem_op or sign.startswith("#")
    follow = _path_on_postgresql if is_path else partial(_step_on_postgresql, kind == "jsonb")
    found = Call(SqlType(kind), follow, document, key)
    target = sql_type(site.dialect, site.element.type)
    if sign in ("->", "#>") or (not sign and target.kind in _DOCUMENTS):
        return found
    text = Call(TEXT, partial(_as_text, kind), found)
    return text if sign else call(site, f"cast to {target.kind}", [text], target)


@define_syntax(operators.json_getitem_op, operators.json_path_getitem_op, on=MYSQL)
def _index_on_mysql(site: Site) -> ClientExpr:
    document, key = _operands(site)
    if site.element.operator is operators.json_getitem_op:
        key = Call(OPAQUE, lambda step: [step], key)
    found = Call(SqlType("json"), partial(_path_on_mysql, site.database), document, key)
    target = sql_type(site.dialect, site.element.type)
    if target.kind in _DOCUMENTS:
        return found
    if target.kind == "text":
        return Call(TEXT, partial(_as_text, site.database), found)
    if target.kind == "boolean":
        return Call(BOOLEAN, _boolean_on_mysql, found, strict=False)
    if target.kind == "integer":
        return Call(INTEGER, partial(_integer_on_mysql, site.database), found)
    number = Call(TEXT, _number_text, found)
    if target.kind == "decimal" and target.scale is not None:
        return call(site, "cast to decimal", [number], target)
    if target.kind != "float":
        raise Unsupported("cast")
    return Call(FLOAT, lambda text: float(text) + 0.0, number)


def _as_text(storage: str, value: Any) -> str | None:
    """Returns a value as text, given how it is stored: "json", "jsonb", "mariadb" or "mysql"."""
    if isinstance(value, str) or value is JSON.NULL:
        return value if isinstance(value, str) else None
    if isinstance(value, dict | list):
        return _normalized(storage, value) if storage in ("jsonb", "mysql") else json.dumps(value)
    if storage == "jsonb" and isinstance(value, float):
        return format(as_decimal(value), "f")
    text = json.dumps(value)
    is_long = isinstance(value, float) and ("e" in text or len(text) > 16)
    if storage == "mysql" and (is_long or (isinstance(value, int) and int(value) not in INT64)):
        raise unproved("a very long JSON number as text")
    return text


def _normalized(storage: str, value: Any) -> str:
    """Spells a document as a database that stores it in binary does, with shorter keys first."""
    if isinstance(value, list):
        return f"[{', '.join(_normalized(storage, item) for item in value)}]"
    if isinstance(value, dict):
        keys = sorted(value, key=lambda key: (len(key.encode()), key))
        pairs = (f"{_normalized(storage, key)}: {_normalized(storage, value[key])}" for key in keys)
        return f"{{{', '.join(pairs)}}}"
    is_number = isinstance(value, int | float)
    return str(_as_text(storage, value)) if is_number else json.dumps(value, ensure_ascii=False)


def _boolean_on_mysql(value: Any) -> bool | None:
    # A missing value reaches the ELSE of SQLAlchemy's CASE, and so is false.
    if not isinstance(value, int | None) and value is not JSON.NULL:
        raise unproved("as_boolean() of a JSON value that is no boolean")
    return None if value is JSON.NULL else value == 1


def _integer_on_mysql(database: str, value: Any) -> int | None:
    if value is JSON.NULL:
        return None
    if database == "mysql" and isinstance(value, str) and re.fullmatch("-?[0-9]{1,18}", value):
        return int(value)
    if isinstance(value, float) and 1e-4 <= abs(value or 1) < 1e15:
        return round(value) if database == "mysql" else int(value)
    if type(value) is not int or value not in INT64:
        raise unproved("as_integer() of a JSON value that is no integer")
    return value


def _number_text(value: Any) -> str | None:
    if value is JSON.NULL:
        return None
    text = repr(value) if type(value) in (int, float) else value
    if not isinstance(text, str) or not re.fullmatch(r"-?[0-9]{1,17}(\.[0-9]{1,20})?", text):
        raise unproved("a JSON value that is no number of ordinary size, as a number")
    return text


@define_syntax(operators.json_getitem_op, operators.json_path_getitem_op, on=["sqlite"])
def _index_on_sqlite(site: Site) -> ClientExpr:
    """Leaves a JSON path to SQLite's library, since its versions match and spell differently."""
    (document, key), dialect = _operands(site), site.dialect
    serialize: Any = JSON().dialect_impl(dialect).bind_processor(dialect)
    spell = site.element.right.type.dialect_impl(dialect).bind_processor(dialect)
    if spell is None:
        raise Unsupported("indexing into the value")
    arguments = Call(TEXT, serialize, document), Call(TEXT, spell, key)
    target = replace(sql_type(dialect, site.element.type), exact=False)
    if target.kind in _DOCUMENTS:
        text = SqliteCall(TEXT, "json_quote(json_extract(?, ?))", *arguments)
        return Call(SqlType("json"), parsed_document, text)
    found = SqliteCall(replace(target, affinity=None), "json_extract(?, ?)", *arguments)
    # SQLAlchemy adds a cast from version 2.1 on.
    if "CAST" in str(column("x", JSON)[0].as_integer().compile(dialect=dialect)):
        return call(site, f"cast to {target.kind}", [found], target)
    return Call(found.type, _no_text, found) if target.kind in ("boolean", "decimal") else found


def _no_text(value: Any) -> Any:
    if isinstance(value, str):
        raise unproved("a JSON text, object or array as a boolean or a decimal")
    return value
