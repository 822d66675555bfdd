"""Reads all that a table stores, also where there is no primary key to page by.

That includes the old versions of rows that MariaDB's system versioning keeps. No UPDATE reaches
them, so they stay under their old key after a rotation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Table, select
from sqlalchemy.sql.elements import Grouping

from sqla_searchcrypt.maintenance.recognition import untyped
from sqla_searchcrypt.rows import scan
from sqla_searchcrypt.rows.backends import backend_of
from sqla_searchcrypt.rows.failures import guarded
from sqla_searchcrypt.rows.stored import Values, adapted

# Few enough to hold in memory even if every value is large.
_ROWS_AT_ONCE = 100


def read_all(
    connection: Connection,
    table: Table,
    columns: list[str],
    where: Any,
    take: Callable[[list[Values]], None],
) -> None:
    """Gives `take` every version of every row, a batch at a time."""
    with_history = backend_of(connection).has_history(table)
    if not table.primary_key or with_history:
        return stream(connection, table, columns, where, take, with_history=with_history)
    for batch in scan(
        connection, table, reads=columns, where=where, commit=True, progress="reading"
    ):
        take(batch.rows)
    return None


def stream(
    connection: Connection,
    table: Table,
    columns: list[str],
    where: Any,
    take: Callable[[list[Values]], None],
    *,
    limit: int | None = None,
    with_history: bool = False,
) -> None:
    """Gives `take` the stored values of one statement, a batch at a time and in no order."""
    stored = untyped(table.name, table.schema, (column.name for column in table.c))
    query = select(*(stored.c[name].label(f"searchcrypt_{n}") for n, name in enumerate(columns)))

    if where is not None:
        query = query.where(Grouping(adapted(where, table, stored)))
    if with_history:
        query = query.with_hint(stored, "FOR SYSTEM_TIME ALL")

    def read() -> None:
        with connection.execute(
            query.limit(limit).execution_options(stream_results=True)
        ) as result:
            for rows in result.partitions(_ROWS_AT_ONCE):
                take([tuple(bytes(v) if type(v) is memoryview else v for v in r) for r in rows])

    guarded(connection, table.fullname, read)
