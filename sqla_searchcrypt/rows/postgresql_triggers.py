"""Holds off the triggers and rules of a PostgreSQL table and of its partitions.

The replica role does so with no lock, but few users may take it. An owner can disable them and
enable them again in one transaction, which other writers wait for and so never see.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Table, func, select

from sqla_searchcrypt.rows.catalogue import POSTGRESQL_TABLE, Unheld, ask, run_verbatim

# All that an UPDATE can set off. A CONSTRAINT is a foreign or deferrable key, which PostgreSQL
# enforces by triggers of its own. Bit 16 of tgtype is UPDATE, and so is the ev_type 2.
_REACTIONS = f"""
WITH RECURSIVE family(id) AS (
    SELECT CAST({POSTGRESQL_TABLE} AS oid)
    UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
), reaction(id, kind, name, mode, numbers) AS (
    SELECT id, CASE WHEN contype <> 't' THEN 'CONSTRAINT' ELSE 'TRIGGER' END, tgname, tgenabled,
        CASE WHEN contype = 't' OR contype IS NULL THEN CAST(tgattr AS int2[])
            WHEN conrelid = id AND confrelid = id THEN conkey || confkey
            WHEN conrelid = id THEN conkey ELSE confkey END
    FROM family JOIN pg_trigger ON tgrelid = id LEFT JOIN pg_constraint c ON c.oid = tgconstraint
    WHERE tgtype & 16 <> 0
    UNION ALL
    SELECT id, 'RULE', rulename, ev_enabled, NULL FROM family JOIN pg_rewrite ON ev_class = id
    WHERE ev_type = '2'
)
SELECT kind, quote_ident(name) AS name, CAST(mode AS text) AS mode,
    CAST(CAST(id AS regclass) AS text) AS relation, pg_has_role(relowner, 'USAGE') AS is_owned,
    ARRAY(SELECT CAST(attname AS text) FROM pg_attribute
        WHERE attrelid = id AND attnum = ANY(numbers)) AS columns,
    current_setting('session_replication_role') AS role
FROM reaction JOIN pg_class ON pg_class.oid = id WHERE mode <> 'D' ORDER BY id, kind, name
"""
_ENABLE = {"O": "ENABLE", "A": "ENABLE ALWAYS", "R": "ENABLE REPLICA"}
# By default PostgreSQL takes a second to make autovacuum give way, or to notice a deadlock.
_WAIT_FOR_THE_TABLE, _WAIT_FOR_A_ROW = "2s", "200ms"


def unheld(connection: Connection, table: Table, writes: Collection[str] | None) -> list[Unheld]:
    as_replica, firing = _choose(connection, table, writes)
    return [
        Unheld(
            found.relation,
            found.name,
            f"the {found.kind.lower()} {found.name} will take each rewritten row for an edit",
            "to hold it off, connect as the table's owner",
        )
        for found in firing
        if not (as_replica or found.is_owned)
    ]


@contextmanager
def held_off(
    connection: Connection, table: Table, writes: Collection[str] | None, briefly: bool
) -> Iterator[None]:
    as_replica, firing = _choose(connection, table, writes)
    if as_replica:
        _set_locally(connection, "session_replication_role", "replica")
        yield
        _set_locally(connection, "session_replication_role", firing[0].role)
        return
    owned = [found for found in firing if found.is_owned]
    if owned and briefly:
        _set_locally(connection, "lock_timeout", _WAIT_FOR_THE_TABLE)
    if firing:
        # A table with checks pending cannot be altered, and a deferred trigger would run after
        # the rows were verified.
        connection.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")
    for found in owned:
        _alter(connection, found, "DISABLE")
    if owned and briefly:
        _set_locally(connection, "lock_timeout", _WAIT_FOR_A_ROW)
    yield
    for found in owned:
        _alter(connection, found, _ENABLE[found.mode])


def _choose(
    connection: Connection, table: Table, writes: Collection[str] | None
) -> tuple[bool, list[Any]]:
    """Whether the replica role will do, and the triggers and rules that would fire without it."""
    reactions = [
        found
        for found in ask(connection, table, _REACTIONS)
        if writes is None or not found.columns or not set(found.columns).isdisjoint(writes)
    ]
    firing = [
        found
        for found in reactions
        if found.kind != "CONSTRAINT" and found.mode != ("O" if found.role == "replica" else "R")
    ]
    # The role would also turn constraints off, and it does not stop triggers of other modes.
    suits = all(
        found.mode == "O" and (found.kind != "CONSTRAINT" or writes is None) for found in reactions
    )
    return bool(firing) and suits and _may_be_replica(connection), firing


def _may_be_replica(connection: Connection) -> bool:
    if (connection.dialect.server_version_info or ()) >= (15,):
        sql = "SELECT has_parameter_privilege('session_replication_role', 'SET')"
    else:
        sql = "SELECT current_setting('is_superuser') = 'on'"
    return bool(connection.exec_driver_sql(sql).scalar())


def _alter(connection: Connection, found: Any, verb: str) -> None:
    run_verbatim(connection, f"ALTER TABLE ONLY {found.relation} {verb} {found.kind} {found.name}")


def _set_locally(connection: Connection, setting: str, value: str) -> None:
    connection.execute(select(func.set_config(setting, value, True))).close()
