"""PostgreSQL's containment, key tests and merging of JSONB documents."""

from __future__ import annotations

import json
from typing import Any

from sqlalchemy import JSON
from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.evaluate.decimals import as_decimal
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.functions import Site, define, define_syntax
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, OPAQUE, SqlType
from sqla_searchcrypt.sql.evaluate.values import parsed_document

_POSTGRESQL = ["postgresql"]
_JSONB = SqlType("jsonb")


def _document(value: ClientExpr) -> ClientExpr:
    """Returns a parameter as the server gets it, with lists for tuples and text for keys."""
    if not value.type.literal:
        return value
    return Call(_JSONB, lambda v: v if v is JSON.NULL else parsed_document(json.dumps(v)), value)


def _holds(whole: Any, part: Any) -> bool:
    if isinstance(part, dict):
        return isinstance(whole, dict) and all(
            key in whole and _holds(whole[key], value) for key, value in part.items()
        )
    if isinstance(part, list):
        return isinstance(whole, list) and all(any(_holds(a, b) for a in whole) for b in part)
    # In Python, True equals 1, and a large float differs from the number that it is written as.
    if type(whole) in (int, float) and type(part) in (int, float):
        return as_decimal(whole) == as_decimal(part)
    return type(whole) is type(part) and whole == part


def _contains(whole: Any, part: Any) -> bool:
    """Returns whether `whole @> part`. At the top, an array also contains each of its scalars."""
    whole, part = (None if side is JSON.NULL else side for side in (whole, part))
    is_item = isinstance(whole, list) and not isinstance(part, dict | list)
    return _holds(whole, [part] if is_item else part)


@define("@>", "jsonb", "jsonb", on=_POSTGRESQL)
def _containment(site: Site, whole: ClientExpr, part: ClientExpr) -> ClientExpr:
    return Call(BOOLEAN, _contains, _document(whole), _document(part))


@define("<@", "jsonb", "jsonb", on=_POSTGRESQL)
def _contained(site: Site, part: ClientExpr, whole: ClientExpr) -> ClientExpr:
    return _containment(site, whole, part)


def _has(document: Any, key: str) -> bool:
    return key in document if isinstance(document, dict | list) else key == document


@define("?", "jsonb", "text", on=_POSTGRESQL)
def _has_key(site: Site, document: ClientExpr, key: ClientExpr) -> ClientExpr:
    return Call(BOOLEAN, _has, _document(document), key)


@define_syntax("?|", "?&", on=_POSTGRESQL)
def _has_keys(site: Site) -> ClientExpr:
    """Reads `has_any` and `has_all`, of a `postgresql.array` or of a value of an array type."""
    document, right = site.build(site.element.left), site.element.right
    sign = site.element.operator.opstring
    if right.__visit_name__ == "array":
        items = [site.build(item) for item in right.clauses]
        is_text = bool(items) and all(item.type.kind in ("text", "null") for item in items)
        keys: ClientExpr = Call(OPAQUE, lambda *row: row, *items, strict=False)
    else:
        keys = site.build(right)
        is_text = keys.type.kind == "array"
    if document.type.kind != "jsonb" or not is_text:
        raise Unsupported(sign)

    def test(value: Any, names: Any) -> bool:
        found = [_has(value, str.__str__(name)) for name in names if name is not None]
        return any(found) if sign == "?|" else all(found)

    return Call(BOOLEAN, test, _document(document), keys)


@define((operators.concat_op, "||"), "jsonb", "jsonb", on=_POSTGRESQL)
def _merge(site: Site, left: ClientExpr, right: ClientExpr) -> ClientExpr:
    def items(side: Any) -> list[Any]:
        return side if isinstance(side, list) else [None if side is JSON.NULL else side]

    def merged(first: Any, second: Any) -> Any:
        are_objects = isinstance(first, dict) and isinstance(second, dict)
        return first | second if are_objects else items(first) + items(second)

    return Call(_JSONB, merged, _document(left), _document(right))
