"""Tells the triggers of MariaDB and MySQL that an UPDATE is no edit.

These databases cannot turn a trigger off, and one that was dropped for a while would be lost in
a crash. So a trigger has to stand aside by itself, when it sees this connection's variable.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Connection, Table
from sqlalchemy.exc import SQLAlchemyError

from sqla_searchcrypt.rows.catalogue import MYSQL_TABLE, Unheld, ask

VARIABLE = "@searchcrypt_rewriting"
WAY_OUT = (
    f"to hold it off, create it again with its body inside IF {VARIABLE} IS NULL THEN ... END IF"
)

_TRIGGERS = """
SELECT trigger_name, action_timing, coalesce(action_statement, '') FROM information_schema.triggers
WHERE event_object_table = :table AND event_object_schema = coalesce(:schema, database())
    AND event_manipulation = 'UPDATE' ORDER BY action_timing, action_order
"""


def unheld(connection: Connection, table: Table) -> list[Unheld]:
    found = [
        Unheld(
            table.fullname,
            name,
            f"the trigger {name} will take each rewritten row for an edit",
            WAY_OUT,
            body if timing == "BEFORE" else "",
        )
        for name, timing, body in ask(connection, table, _TRIGGERS)
        if VARIABLE not in body.lower()
    ]
    if is_versioned(connection, table):
        problem = "system versioning will keep each rewritten row's old values in its history"
        way_out = "if that history can go, run ALTER TABLE ... DROP SYSTEM VERSIONING first"
        found.append(Unheld(table.fullname, "SYSTEM VERSIONING", problem, way_out))
    return found


def is_versioned(connection: Connection, table: Table) -> bool:
    sql = f"SELECT table_type FROM information_schema.tables WHERE {MYSQL_TABLE}"
    return any(kind == "SYSTEM VERSIONED" for (kind,) in ask(connection, table, sql))


@contextmanager
def held_off(connection: Connection) -> Iterator[None]:
    connection.exec_driver_sql(f"SET {VARIABLE} = 1")
    try:
        yield
    except BaseException:
        # A rollback would leave the variable set. The first error says more than a second.
        with suppress(SQLAlchemyError):
            connection.exec_driver_sql(f"SET {VARIABLE} = NULL")
        raise
    connection.exec_driver_sql(f"SET {VARIABLE} = NULL")
