"""Finds the values that PostgreSQL holds and a driver cannot read, or would read as others."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import ARRAY, Date, DateTime, Interval, Time, cast, column, exists, func, select
from sqlalchemy import literal_column as sql
from sqlalchemy import table as table_clause
from sqlalchemy.dialects.postgresql import INTERVAL
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.domains import without_domains
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.fields.codecs.arrays import ArrayCodec
from sqla_searchcrypt.migrate.obstacles import Obstacle, Survey


class Loss(NamedTuple):
    """An SQL condition that holds for the values which would not survive being read."""

    condition: Any
    problem: str
    hint: str
    is_readable: bool = True
    """If not, some drivers fail on the value, and others quietly return the nearest one."""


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


def misread_arrays(survey: Survey) -> Iterator[Obstacle]:
    """Reports the arrays that encrypting would change. Other values are tested row by row."""
    for change in survey.replacements:
        stored = survey.table.c.get(change.old.name)
        if stored is None or change.new is None or not isinstance(change.new.type, Encrypted):
            continue
        is_array = isinstance(change.new.type.searchable.field.codec, ArrayCodec)
        type_ = without_domains(stored.type, is_array=is_array)
        if not isinstance(type_, ARRAY):
            continue
        rows = table_clause(survey.table.name, column(stored.name), schema=survey.table.schema)
        for loss in losses(rows.c[0], type_):
            if survey.connection.scalar(select(1).select_from(rows).where(loss.condition).limit(1)):
                yield Obstacle(f"{survey.table.fullname}.{stored.name}", loss.problem, loss.hint)
