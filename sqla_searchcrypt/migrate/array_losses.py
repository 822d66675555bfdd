"""PostgreSQL's arrays can hold more than a driver reads from them, and encrypting would lose it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sqlalchemy import ARRAY, column, exists, func, literal_column, select, table
from sqlalchemy.dialects.postgresql import INTERVAL

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.migrate.obstacles import Obstacle, Survey


def misread_arrays(survey: Survey) -> Iterator[Obstacle]:
    for change in survey.replacements:
        stored = survey.table.c.get(change.old.name)
        if stored is None or change.new is None or not isinstance(change.new.type, Encrypted):
            continue
        type_ = getattr(stored.type, "data_type", stored.type)
        if not isinstance(type_, ARRAY):
            continue
        rows = table(survey.table.name, column(stored.name), schema=survey.table.schema)
        for condition, problem, way_out in _losses(rows.c[0], type_):
            if survey.connection.scalar(select(exists().select_from(rows).where(condition))):
                yield Obstacle(f"{survey.table.fullname}.{stored.name}", problem, way_out)


def _losses(array: Any, type_: ARRAY[Any]) -> Iterator[tuple[Any, str, str]]:
    yield (
        func.array_dims(array).regexp_match(r"\[(?!1:)"),
        "an array in it does not start at index 1, and a list would",
        "first renumber the arrays, by setting the column to its own slice [:]",
    )
    if isinstance(type_.item_type, INTERVAL):
        item = func.unnest(array).column_valued("item", joins_implicitly=True)
        months = func.date_trunc(literal_column("'month'"), item)
        yield (
            months != literal_column("interval '0'"),
            "an interval in it has months or years, and a timedelta has none",
            "first rewrite those intervals in days",
        )
