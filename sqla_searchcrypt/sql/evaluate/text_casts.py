"""Conversions to text and from text to numbers, whether a cast asks for them or a function does."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any

from sqlalchemy import cast, null, types

from sqla_searchcrypt.sql.evaluate.decimals import EXACT, INT64, as_decimal
from sqla_searchcrypt.sql.evaluate.errors import OVERFLOW, EvaluationError, unproved
from sqla_searchcrypt.sql.evaluate.expressions import (
    Batch,
    Call,
    ClientExpr,
    SqliteCall,
    Unsupported,
    Values,
)
from sqla_searchcrypt.sql.evaluate.functions import MYSQL, SERVERS, Site, call, define_cast
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, SqlType
from sqla_searchcrypt.sql.evaluate.values import retyped

SPELLED = "text enum uuid boolean integer decimal float date time timestamp"
"""The kinds that `spelled` may be asked to convert."""

_CAST = re.compile(r"CAST\(NULL AS (?P<name>VARCHAR|TEXT|CHAR)(\((?P<length>\d+)\))?\)")
_INTEGER = re.compile(r"\s*[+-]?\d+", re.ASCII)
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACE = " \t\n\r\v\f"
_BOOLEANS = {
    word[:length]: truth
    for truth, words in ((True, "true yes on 1"), (False, "false no off 0"))
    for word in words.split()
    for length in range(1 + word.startswith("o"), len(word) + 1)
}


def text_type(*arguments: ClientExpr) -> SqlType:
    """Returns the type of a text that is made from `arguments`.

    Encrypted text imposes its binary collation. Without any, a plain column's collation holds.
    """
    given = [argument.type for argument in arguments if argument.type.kind != "null"]
    if all(type_.literal for type_ in given):
        return SqlType("text", collated=True, literal=True)
    texts = [type_ for type_ in given if type_.kind == "text" and not type_.literal]
    return SqlType("text", collated=bool(texts) and all(type_.collated for type_ in texts))


class _SqliteText(SqliteCall):
    """A value of any storage class as text. SQLite is asked only if some value is not text."""

    def compute(self, batch: Batch) -> Values:
        values = batch[self.children[0]]
        return values if set(map(type, values)) <= {str, type(None)} else super().compute(batch)


def spelled(site: Site, value: ClientExpr) -> ClientExpr:
    """Returns a value as the text to which the database converts it."""
    kind, type_ = value.type.kind, text_type(value)
    if site.database == "sqlite":
        return _SqliteText(type_, "CAST(? AS TEXT)", value)
    if kind in ("text", "enum", "null"):
        return retyped(type_, value)
    spellings: dict[str, Callable[[Any], str]] = {
        "uuid": str,
        "date": str,
        "integer": "{:d}".format,
        "boolean": "{:d}".format,
        "decimal": lambda number: format(EXACT.plus(number), "f"),
        "timestamp": _without_fraction,
    }
    if site.database == "postgresql":
        spellings["boolean"] = lambda truth: "true" if truth else "false"
        spellings["timestamp"] = lambda at: str(at).rstrip("0") if at.microsecond else str(at)
    elif value.type.declared is None or getattr(value.type.declared, "fsp", None):
        del spellings["timestamp"]  # MySQL shows as many digits of a second as the type has.
    if kind not in spellings:
        raise Unsupported("cast")
    return Call(type_, spellings[kind], value)


def _without_fraction(moment: datetime) -> str:
    if moment.microsecond:
        raise unproved("a timestamp with a fraction of a second, as text")
    return str(moment)


@define_cast(SPELLED, "text")
def _cast_to_text(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    plain: Any = target.declared
    if isinstance(plain, types.Enum | types.Uuid) or plain.collation:
        raise Unsupported("cast")
    found = _CAST.fullmatch(str(cast(null(), plain).compile(dialect=site.dialect)))
    # PostgreSQL's CHAR has padding, which most functions and comparisons ignore.
    if found is None or (found["name"], site.database) == ("CHAR", "postgresql"):
        raise Unsupported("cast")
    text = spelled(site, value)
    type_ = replace(text.type, affinity=target.affinity, literal=False)
    if found["length"] is None or site.database == "sqlite":
        return retyped(type_, text)
    length, fails = int(found["length"]), site.is_write and site.database == "mysql"

    def cut(whole: str) -> str:
        if fails and len(whole) > length:
            raise EvaluationError("a text is too long for its cast")
        return whole[:length]

    return Call(type_, cut, text)


@define_cast("text", "integer decimal float", on=SERVERS)
def cast_to_number(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    """Returns the cast of a text to a number, on a server."""
    number = Call(SqlType(target.kind), partial(_number, site, target.kind), value)
    result = call(site, f"cast to {target.kind}", [number], target)
    if result is number:  # SQLAlchemy leaves out a cast that MySQL lacks.
        raise Unsupported("cast")
    return result


def _number(site: Site, kind: str, text: str) -> Any:
    found = (_INTEGER if kind == "integer" else _NUMBER).match(text)
    digits, on_mysql = found[0] if found else "", site.database in MYSQL
    # In a SELECT, MySQL reads as far as it can, and takes no digits to mean zero.
    needs_digits = (site.database, kind) != ("mysql", "float")
    if (site.is_write or not on_mysql) and (
        (needs_digits and not digits) or text[len(digits) :].strip(_SPACE)
    ):
        raise EvaluationError("a text is not a number")
    if on_mysql and (len(digits) > 60 or not text.isprintable()):
        raise unproved("a cast of a long number, or of a text with a control character")
    number = Decimal(digits or 0)
    if kind == "float":
        if number and not 1e-307 < number.copy_abs() < 1e308:
            raise EvaluationError(OVERFLOW)
        return float(number) if number or site.database != "mariadb" else 0.0
    number = as_decimal(number)
    if kind == "integer" and int(number) not in INT64:
        raise EvaluationError(OVERFLOW)
    return int(number) if kind == "integer" else number


@define_cast("text", "boolean", on=["postgresql"])
def _cast_to_boolean(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    def truth(text: str) -> bool:
        if (found := _BOOLEANS.get(text.strip(_SPACE).lower())) is None:
            raise EvaluationError("a text is not a boolean")
        return found

    return Call(BOOLEAN, truth, value)
