"""Finds the values that PostgreSQL holds and a driver cannot read, or would read as others."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sqlalchemy import ARRAY, Date, DateTime, Interval, Time, cast, exists, func
from sqlalchemy import literal_column as sql
from sqlalchemy.dialects.postgresql import INTERVAL
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.migrate.backends.base import Loss


def losses(value: Any, type_: TypeEngine[Any]) -> Iterator[Loss]:
    """Yields each loss that an SQL expression of this type, which has no domains, can suffer."""
    if isinstance(type_, ARRAY):
        yield Loss(
            func.array_dims(value).regexp_match(r"\[(?!1:)"),
            "an array in it does not start at index 1, and a list would",
            "first renumber the arrays, by setting the column to its own slice [:]",
        )
        item = func.unnest(value).column_valued("searchcrypt_item")
        for loss in losses(item, type_.item_type):
            yield loss._replace(condition=exists().where(loss.condition))
    elif isinstance(type_, (Interval, INTERVAL)) and type_.native:
        yield _out_of_range(value, "'-999999999 days'", "'999999999 days'")
        yield Loss(
            func.date_trunc(sql("'month'"), value) != sql("interval '0'"),
            "an interval in it has months or years, and a timedelta has none",
            "first rewrite those intervals in days",
        )
    elif isinstance(type_, (Date, DateTime)):
        yield _out_of_range(value, "'0001-01-01'", "'9999-12-31 23:59:59.999999'")
    elif isinstance(type_, Time):
        yield _out_of_range(cast(value, Time), "'00:00'", "'23:59:59.999999'")


def _out_of_range(value: Any, lowest: str, highest: str) -> Loss:
    return Loss(
        ~value.between(sql(lowest), sql(highest)),
        "a date, time or interval in it is outside the range of Python's types",
        "first replace those values, with NULL for example",
        is_readable=False,
    )
