"""Reads and rewrites PostgreSQL's rows, with the triggers and rules of their table disabled.

The replica role does that with no lock, but few users may take it. An owner can disable them and
enable them again in one transaction, which other writers wait for and so never see.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Table, func, inspect, select, text
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.rows.backends.base import ActiveTrigger, Backend, Relation, StoredColumn
from sqla_searchcrypt.rows.failures import guarded

_TABLE = (
    "to_regclass(concat_ws('.', quote_ident(CAST(:schema AS text)),"
    " quote_ident(CAST(:table AS text))))"
)

# All that an UPDATE can set off. A CONSTRAINT is a foreign or deferrable key, which PostgreSQL
# enforces by triggers of its own. Bit 16 of tgtype is UPDATE, and so is the ev_type 2.
# The triggers that guard a copied column take no rewrite for an edit.
_REACTIONS = f"""
WITH RECURSIVE family(id) AS (
    SELECT CAST({_TABLE} AS oid)
    UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
), reaction(id, kind, name, mode, numbers) AS (
    SELECT id, CASE WHEN contype <> 't' THEN 'CONSTRAINT' ELSE 'TRIGGER' END, tgname, tgenabled,
        CASE WHEN contype = 't' OR contype IS NULL THEN CAST(tgattr AS int2[])
            WHEN conrelid = id AND confrelid = id THEN conkey || confkey
            WHEN conrelid = id THEN conkey ELSE confkey END
    FROM family JOIN pg_trigger ON tgrelid = id LEFT JOIN pg_constraint c ON c.oid = tgconstraint
    WHERE tgtype & 16 <> 0 AND NOT starts_with(CAST(tgname AS text), 'searchcrypt_copy_')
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


# A partitioned table holds no rows itself, and those of a foreign table are in another database.
_RELATIONS = """
WITH RECURSIVE lineage (child, ancestor) AS (
    SELECT inhrelid, inhparent FROM pg_inherits
    UNION SELECT child, inhparent FROM lineage JOIN pg_inherits ON inhrelid = ancestor
), ancestors AS (
    SELECT child, array_agg(CAST(relname AS text)) AS names
    FROM lineage JOIN pg_class ON oid = ancestor GROUP BY child
)
SELECT nspname, relname, relkind IN ('r', 'm') OR (relkind = 'f' AND relispartition), names
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace LEFT JOIN ancestors ON child = c.oid
WHERE relkind IN ('r', 'p', 'm', 'f', 'v') AND relispopulated
    AND nspname !~ '^pg_' AND nspname <> 'information_schema'
ORDER BY 1, 2
"""
# Each index of a partition that copies a parent's, with the names of the original and its table.
_INHERITED_INDEXES = f"""
SELECT own.relname, original.relname, parent.relname
FROM pg_index JOIN pg_class own ON own.oid = indexrelid
    JOIN pg_class original ON original.oid = pg_partition_root(indexrelid)
    JOIN pg_class parent ON parent.oid = pg_partition_root(indrelid)
WHERE own.relispartition AND indrelid = {_TABLE}"""
_COLUMNS = f"""
SELECT attname, atttypid = regtype 'bytea', atttypid = regtype 'text', false
FROM pg_attribute WHERE attrelid = {_TABLE} AND attnum > 0
    AND has_column_privilege(attrelid, attnum, 'SELECT') AND attgenerated = '' ORDER BY attnum"""
_SCHEMA = """
SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
WHERE relname = :name AND pg_table_is_visible(pg_class.oid)"""


class PostgreSQL(Backend):
    def active_triggers(
        self, table: Table, writes: Collection[str] | None = None
    ) -> list[ActiveTrigger]:
        as_replica, firing = self._choose(table, writes)
        return [
            ActiveTrigger(
                found.relation,
                found.name,
                f"the {found.kind.lower()} {found.name} will take each rewritten row for an edit",
                "to hold it off, connect as the table's owner",
            )
            for found in firing
            if not (as_replica or found.is_owned)
        ]

    @contextmanager
    def triggers_disabled(
        self, table: Table, writes: Collection[str] | None, briefly: bool
    ) -> Iterator[None]:
        as_replica, firing = self._choose(table, writes)
        if as_replica:
            self._set_locally("session_replication_role", "replica")
            yield
            self._set_locally("session_replication_role", firing[0].role)
            return
        owned = [found for found in firing if found.is_owned]
        if owned and briefly:
            self._set_locally("lock_timeout", _WAIT_FOR_THE_TABLE)
        if firing:
            # A table with checks pending cannot be altered, and a deferred trigger would run after
            # the rows were verified.
            self.connection.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")
        for found in owned:
            self._alter(found, "DISABLE")
        if owned and briefly:
            self._set_locally("lock_timeout", _WAIT_FOR_A_ROW)
        yield
        for found in owned:
            self._alter(found, _ENABLE[found.mode])

    def _choose(self, table: Table, writes: Collection[str] | None) -> tuple[bool, list[Any]]:
        """Returns whether the replica role will do, and what would fire without it."""
        reactions = [
            found
            for found in self.query(table, _REACTIONS)
            if writes is None or not found.columns or not set(found.columns).isdisjoint(writes)
        ]
        firing = [
            found
            for found in reactions
            if found.kind != "CONSTRAINT"
            and found.mode != ("O" if found.role == "replica" else "R")
        ]
        # The role would also turn constraints off, and stops no triggers of other modes.
        suits = all(
            found.mode == "O" and (found.kind != "CONSTRAINT" or writes is None)
            for found in reactions
        )
        return bool(firing) and suits and self._may_be_replica(), firing

    def _may_be_replica(self) -> bool:
        if (self.connection.dialect.server_version_info or ()) >= (15,):
            sql = "SELECT has_parameter_privilege('session_replication_role', 'SET')"
        else:
            sql = "SELECT current_setting('is_superuser') = 'on'"
        return bool(self.connection.exec_driver_sql(sql).scalar())

    def _alter(self, found: Any, verb: str) -> None:
        sql = f"ALTER TABLE ONLY {found.relation} {verb} {found.kind} {found.name}"
        self.connection.execute(text(sql.replace(":", "\\:")))

    def _set_locally(self, setting: str, value: str) -> None:
        self.connection.execute(select(func.set_config(setting, value, True))).close()

    def readable_columns(self, table: Table) -> list[StoredColumn]:
        return [StoredColumn(name, *map(bool, rest)) for name, *rest in self.query(table, _COLUMNS)]

    def may_hide_rows(self, name: str, schema: str | None) -> bool:
        parts = [func.quote_ident(part) for part in (schema, name) if part]
        query = select(func.row_security_active(func.concat_ws(".", *parts)))
        label = f"{schema}.{name}" if schema else name
        return bool(guarded(self.connection, label, lambda: self.connection.scalar(query)))

    def relations(self, schemas: list[str]) -> list[Relation]:
        rows = self.connection.execute(text(_RELATIONS))
        return [Relation(schema, name, holds, names or ()) for schema, name, holds, names in rows]

    def schema_of(self, name: str) -> str | None:
        return self.connection.scalar(text(_SCHEMA), {"name": name}) or None

    def is_view(self, name: str, schema: str | None) -> bool:
        schema = schema or self.schema_of(name)
        materialized = inspect(self.connection).get_materialized_view_names(schema)
        return name in materialized or super().is_view(name, schema)

    def inherited_indexes(self, name: str, schema: str | None) -> Sequence[Any]:
        names = {"table": name, "schema": schema}
        return self.connection.execute(text(_INHERITED_INDEXES), names).all()

    def stored_type(self, reflected: TypeEngine[Any]) -> TypeEngine[Any]:
        base = getattr(reflected, "data_type", None)  # A domain has one.
        return reflected if base is None else self.stored_type(base)
