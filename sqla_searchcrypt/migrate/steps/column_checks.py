"""MariaDB drops a column's own CHECK whenever the column is restated, as `alter_column` does."""

from __future__ import annotations

from typing import Any

from alembic.ddl.mysql import MySQLChangeColumn
from sqlalchemy import Connection, text

from sqla_searchcrypt.migrate.catalogue import on_mysql, server_name
from sqla_searchcrypt.rows.sql_words import escaped, undoubled


def keeping_checks(connection: Connection, statement: Any) -> Any:
    """The statement to send in place of this one."""
    if not isinstance(statement, MySQLChangeColumn) or server_name(connection.dialect) != "mariadb":
        return statement
    table = on_mysql.table_text(connection, statement.table_name, statement.schema)
    column = table.column(statement.column_name)
    # JSON's CHECK comes and goes with that type.
    checks = [
        clause.text
        for clause in (column.clauses if column else ())
        if clause.kind == "CHECK" and not clause.bracketed[0].spells("json_valid")
    ]
    if not checks or statement.newname != statement.column_name:
        return statement
    sql = undoubled(str(statement.compile(dialect=connection.dialect)), connection.dialect)
    return text(escaped(" ".join([sql, *checks])))
