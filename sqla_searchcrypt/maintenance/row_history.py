"""Reads the old versions of rows that MariaDB's system versioning keeps.

No UPDATE reaches them, so they stay under their old key after a rotation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from sqlalchemy import Connection, Table

from sqla_searchcrypt.rows.failures import guarded
from sqla_searchcrypt.rows.mysql_triggers import is_versioned
from sqla_searchcrypt.rows.stored import StoredTable
from sqla_searchcrypt.sql.building.storage import MYSQL

T = TypeVar("T")


def has_history(connection: Connection, table: Table) -> bool:
    return connection.dialect.name in MYSQL and is_versioned(connection, table)


def over_all_versions(
    connection: Connection,
    table: Table,
    columns: list[str],
    where: Any,
    work: Callable[[Iterable[Any]], T],
) -> T:
    """Gives `work` a stream of every version of every row, the current ones too."""
    stored = StoredTable(connection, table, columns, where)
    statement = (
        stored.select(columns)
        .with_hint(stored.table, "FOR SYSTEM_TIME ALL")
        .execution_options(stream_results=True)
    )

    def read() -> T:
        with connection.execute(statement) as result:
            return work(row[len(stored.key) :] for row in result)

    return guarded(connection, stored.label, read)
