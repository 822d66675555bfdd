"""Aggregates that list a group's values: as an array, as text, or as JSON."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import Any

from sqlalchemy import Text

from sqla_searchcrypt.sql.evaluate.aggregates import Aggregate, Fold, define_aggregate
from sqla_searchcrypt.sql.evaluate.errors import without_values
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Literal, SqliteCall, Values
from sqla_searchcrypt.sql.evaluate.functions import ANY, MYSQL, Site, call
from sqla_searchcrypt.sql.evaluate.numbers import NUMBER
from sqla_searchcrypt.sql.evaluate.sql_types import TEXT, SqlType

_SCALAR = f"{NUMBER} text bytes enum uuid date time timestamp timestamptz interval"
_LIST = SqlType("list")


class Listing(Aggregate):
    """An aggregate that keeps every value, NULL included, for `finish`."""

    def __init__(
        self, type_: SqlType, finish: Callable[[list[Any]], Any], value: ClientExpr
    ) -> None:
        super().__init__(type_, value)
        self.finish = finish

    def start(self) -> list[Any]:
        return []

    def add(self, state: list[Any], *columns: Values) -> list[Any]:
        state += columns[0]
        return state

    def result(self, state: list[Any]) -> Any:
        return without_values(self.finish, state)


@define_aggregate("array_agg", _SCALAR, on=["postgresql"])
def _array(site: Site, value: ClientExpr) -> Aggregate:
    return Listing(replace(_LIST, item=value.type), lambda values: values[:] or None, value)


def _join(state: Any, values: list[str], separators: list[str | None]) -> list[str]:
    parts: list[str] = state or []
    for value, separator in zip(values, separators, strict=True):
        parts.append((separator or "") + value if parts else value)
    return parts


@define_aggregate("string_agg aggregate_strings", "text", "text", on=["postgresql"])
@define_aggregate("group_concat", ANY, on=("sqlite", *MYSQL))
@define_aggregate("group_concat string_agg", ANY, "text", on=["sqlite"])
@define_aggregate("aggregate_strings", ANY, "text", on=("sqlite", *MYSQL))
def _joined(site: Site, value: ClientExpr, separator: ClientExpr | None = None) -> Aggregate:
    if value.type.kind not in ("text", "enum"):
        value = call(site, "cast to text", [value], replace(TEXT, declared=Text()))
    type_ = SqlType("text", value.type.collated)
    return Fold(type_, _join, "".join, value, separator or Literal(TEXT, ","))


def _json_text(value: Any) -> str:
    if isinstance(value, Decimal):
        return format(value, "f")
    return json.dumps(value, ensure_ascii=False)


@define_aggregate("json_agg jsonb_agg", "boolean integer decimal text enum", on=["postgresql"])
def _json_on_postgresql(site: Site, value: ClientExpr) -> Aggregate:
    def finish(values: list[Any]) -> Any:
        return json.loads(f"[{','.join(map(_json_text, values))}]") or None

    return Listing(_LIST, finish, value)


@define_aggregate("json_group_array", f"{NUMBER} text date time timestamp", on=["sqlite"])
def _json_on_sqlite(site: Site, value: ClientExpr) -> Aggregate:
    quoted = SqliteCall(TEXT, "json_quote(?)", value)
    return Listing(_LIST, lambda texts: f"[{','.join(texts)}]", quoted)


@define_aggregate("json_arrayagg", "integer decimal text enum", on=MYSQL)
def _json_on_mysql(site: Site, value: ClientExpr) -> Aggregate:
    comma = ", " if site.database == "mysql" else ","
    quoted = Call(TEXT, _json_text, value, strict=False)
    return Listing(_LIST, lambda texts: f"[{comma.join(texts)}]" if texts else None, quoted)
