"""Asks PostgreSQL's or MySQL's catalogue about one table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import Connection, Table, text

from sqla_searchcrypt.rows.failures import guarded
from sqla_searchcrypt.sql.types.storage import MYSQL

POSTGRESQL_TABLE = (
    "to_regclass(concat_ws('.', quote_ident(CAST(:schema AS text)),"
    " quote_ident(CAST(:table AS text))))"
)
MYSQL_TABLE = "table_name = :table AND table_schema = coalesce(:schema, database())"


@dataclass(frozen=True)
class Unheld:
    """A trigger, a rule or a table's versioning that will take a rewrite for an edit.

    `definition` is the trigger's body, where it is known and can change the row being written.
    One that `only_checks` can raise an error, but writes nothing.
    """

    table: str
    name: str
    problem: str
    way_out: str
    definition: str = ""
    only_checks: bool = False

    def __str__(self) -> str:
        return f"{self.table}: {self.problem}; {self.way_out}"


def ask(connection: Connection, table: Table, sql: str) -> Sequence[Any]:
    """`sql` names the table by the parameters :schema and :table."""
    names = {"schema": connection.schema_for_object(table), "table": table.name}
    return guarded(connection, table.fullname, lambda: connection.execute(text(sql), names).all())


class StoredColumn(NamedTuple):
    """`is_stamp` marks MySQL's ON UPDATE CURRENT_TIMESTAMP."""

    name: str
    is_binary: bool
    is_text: bool
    is_stamp: bool


def readable_columns(connection: Connection, table: Table) -> list[StoredColumn]:
    """Also those that a model leaves out. Generated columns follow others, and are not listed."""
    if connection.dialect.name in MYSQL:
        sql = (
            "SELECT column_name, data_type REGEXP 'blob|binary', data_type REGEXP 'text',"
            f" extra REGEXP 'on update' FROM information_schema.columns WHERE {MYSQL_TABLE}"
            " AND privileges REGEXP 'select' AND coalesce(generation_expression, '') = ''"
            " ORDER BY ordinal_position"
        )
    else:
        sql = (
            "SELECT attname, atttypid = regtype 'bytea', atttypid = regtype 'text', false"
            f" FROM pg_attribute WHERE attrelid = {POSTGRESQL_TABLE} AND attnum > 0"
            " AND has_column_privilege(attrelid, attnum, 'SELECT') AND attgenerated = ''"
            " ORDER BY attnum"
        )
    return [StoredColumn(name, *map(bool, rest)) for name, *rest in ask(connection, table, sql)]


def can_roll_back(connection: Connection, table: Table) -> bool:
    """On MySQL."""
    sql = (
        "SELECT transactions FROM information_schema.tables"
        f" JOIN information_schema.engines USING (engine) WHERE {MYSQL_TABLE}"
    )
    return all(answer == "YES" for (answer,) in ask(connection, table, sql))


def run_verbatim(connection: Connection, sql: str) -> None:
    """For SQL made of the catalogue's own text, in which % and : mark no parameter."""
    connection.execute(text(sql.replace(":", "\\:")))
