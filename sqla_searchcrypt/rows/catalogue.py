"""Asks PostgreSQL's or MySQL's catalogue about one table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Table, text

from sqla_searchcrypt.rows.failures import guarded

POSTGRESQL_TABLE = (
    "to_regclass(concat_ws('.', quote_ident(CAST(:schema AS text)),"
    " quote_ident(CAST(:table AS text))))"
)
MYSQL_TABLE = "table_name = :table AND table_schema = coalesce(:schema, database())"


@dataclass(frozen=True)
class Unheld:
    """A trigger, a rule or a table's versioning that will take a rewrite for an edit.

    `definition` is the trigger's body, where it is known and can change the row being written.
    """

    table: str
    name: str
    problem: str
    way_out: str
    definition: str = ""

    def __str__(self) -> str:
        return f"{self.table}: {self.problem}; {self.way_out}"


def ask(connection: Connection, table: Table, sql: str) -> Sequence[Any]:
    """`sql` names the table by the parameters :schema and :table."""
    names = {"schema": connection.schema_for_object(table), "table": table.name}
    return guarded(connection, table.fullname, lambda: connection.execute(text(sql), names).all())


def run_verbatim(connection: Connection, sql: str) -> None:
    """For SQL made of the catalogue's own text, in which % and : mark no parameter."""
    connection.execute(text(sql.replace(":", "\\:")))
