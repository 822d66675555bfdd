"""Tells the triggers of MariaDB and MySQL that an UPDATE is no edit.

These databases cannot turn a trigger off, and one that was dropped for a while would be lost in
a crash. So a trigger has to stand aside by itself, when it sees this connection's variable.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise

from sqlalchemy import Connection, Table
from sqlalchemy.exc import SQLAlchemyError

from sqla_searchcrypt.rows.catalogue import MYSQL_TABLE, Unheld, ask, readable_columns
from sqla_searchcrypt.rows.sql_words import escaped, words_of
from sqla_searchcrypt.rows.trigger_bodies import Effect, effect_of

VARIABLE = "@searchcrypt_rewriting"
WAY_OUT = (
    f"to hold it off, create it again with its body inside IF {VARIABLE} IS NULL THEN ... END IF"
)

_TRIGGERS = """
SELECT trigger_name, action_timing, coalesce(action_statement, '') FROM information_schema.triggers
WHERE event_object_table = :table AND event_object_schema = coalesce(:schema, database())
    AND event_manipulation = 'UPDATE' ORDER BY action_timing, action_order
"""


def unheld(connection: Connection, table: Table, writes: Collection[str] | None) -> list[Unheld]:
    found = []
    for name, timing, body in ask(connection, table, _TRIGGERS):
        if _stands_aside(body):
            continue
        effect = effect_of(_exact_body(connection, table, name), _kept(connection, table, writes))
        if effect == Effect.MAY_REFUSE:
            problem = f"the trigger {name} will check each rewritten row, and may refuse it"
            found.append(Unheld(table.fullname, name, problem, WAY_OUT, only_checks=True))
        elif effect == Effect.ANYTHING:
            problem = f"the trigger {name} will take each rewritten row for an edit"
            definition = body if timing == "BEFORE" else ""
            found.append(Unheld(table.fullname, name, problem, WAY_OUT, definition))
    if is_versioned(connection, table):
        problem = "system versioning will keep each rewritten row's old values in its history"
        way_out = "if that history can go, run ALTER TABLE ... DROP SYSTEM VERSIONING first"
        found.append(Unheld(table.fullname, "SYSTEM VERSIONING", problem, way_out))
    return found


def _stands_aside(body: str) -> bool:
    """Its author has thought of rewrites, and not just in a comment."""
    pairs = pairwise(words_of(body, "mysql"))
    return any(at.keyword == "@" and name.spells(VARIABLE[1:]) for at, name in pairs)


def _exact_body(connection: Connection, table: Table, name: str) -> str:
    """information_schema drops the escapes from a body's strings."""
    names = filter(None, (connection.schema_for_object(table), name))
    quoted = ".".join(f"`{part.replace('`', '``')}`" for part in names)
    ((_, mode, create, *_),) = ask(connection, table, escaped(f"SHOW CREATE TRIGGER {quoted}"))
    if "NO_BACKSLASH_ESCAPES" in mode and "\\" in create:
        return ""  # its strings would be misread
    for each, row in pairwise(words_of(create, "mysql")):
        if (each.keyword, row.keyword) == ("EACH", "ROW"):
            return str(create[row.end :])
    return ""


def _kept(connection: Connection, table: Table, writes: Collection[str] | None) -> list[str]:
    """The columns that a rewrite leaves as they are."""
    if writes is None:
        return []
    written = {name.lower() for name in writes}
    columns = readable_columns(connection, table)
    return [c.name for c in columns if not c.is_stamp and c.name.lower() not in written]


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
