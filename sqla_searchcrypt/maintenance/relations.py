"""Lists the tables and views in every schema of a database, whether or not they have a model."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from sqlalchemy import (
    Column,
    Connection,
    Float,
    LargeBinary,
    MetaData,
    PrimaryKeyConstraint,
    Table,
    bindparam,
    func,
    inspect,
    select,
    text,
)
from sqlalchemy.exc import SAWarning
from sqlalchemy.types import NullType

from sqla_searchcrypt.rows.failures import guarded
from sqla_searchcrypt.sql.types.storage import MYSQL

# A partitioned table holds no rows itself, and those of a foreign table are in another database.
_POSTGRESQL_RELATIONS = """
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
_MYSQL_RELATIONS = """
SELECT table_schema, table_name, table_type NOT IN ('VIEW', 'SYSTEM VIEW', 'SEQUENCE')
FROM information_schema.tables WHERE table_schema IN :schemas ORDER BY 1, 2
"""
_MYSQL_NAMESAKES = """
SELECT DISTINCT table_schema FROM information_schema.tables
WHERE table_name IN :tables AND table_schema NOT IN :schemas
    AND table_schema NOT IN ('information_schema', 'mysql', 'performance_schema', 'sys')
"""


class Relation(NamedTuple):
    """A table or a view. Reading one of its `ancestors`, which are names, reads its rows too."""

    schema: str
    name: str
    holds_rows: bool
    ancestors: Collection[str] = ()


def all_relations(connection: Connection, schemas: list[str]) -> list[Relation]:
    """On MariaDB and MySQL a schema is a database, so there only the given `schemas` count."""
    if connection.dialect.name == "postgresql":
        rows = connection.execute(text(_POSTGRESQL_RELATIONS))
        return [Relation(schema, name, holds, names or ()) for schema, name, holds, names in rows]
    if connection.dialect.name in MYSQL:
        return [
            Relation(*row) for row in _with_lists(connection, _MYSQL_RELATIONS, schemas=schemas)
        ]
    inspector = inspect(connection)
    return [
        Relation(schema, name, holds_rows)
        for schema in inspector.get_schema_names()
        for list_names, holds_rows in (
            (inspector.get_table_names, True),
            (inspector.get_view_names, False),
        )
        for name in list_names(schema)
    ]


def reflect(connection: Connection, relation: Relation) -> Table:
    """A relation's columns, with its primary key if its rows can be paged by that."""
    inspector, dialect = inspect(connection), connection.dialect
    schema = None if relation.schema == dialect.default_schema_name else relation.schema
    with warnings.catch_warnings(action="ignore", category=SAWarning):  # of unknown types
        types = {c["name"]: c["type"] for c in inspector.get_columns(relation.name, schema)}
    key = []
    if relation.holds_rows:
        key = inspector.get_pk_constraint(relation.name, schema)["constrained_columns"]
    if any(isinstance(types[name], Float) for name in key):
        key = []
    columns = []
    for name, type_ in types.items():
        while hasattr(type_, "data_type"):  # a domain
            type_ = type_.data_type
        # CREATE TABLE ... AS leaves a BLOB with no type.
        is_blob = dialect.name == "sqlite" and isinstance(type_, NullType)
        columns.append(Column(name, LargeBinary() if is_blob else type_))
    return Table(relation.name, MetaData(), *columns, PrimaryKeyConstraint(*key), schema=schema)


def schema_of(connection: Connection, name: str) -> str | None:
    """The schema in which this connection finds a table that is named without one."""
    if connection.dialect.name != "postgresql":
        return connection.dialect.default_schema_name
    sql = (
        "SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace"
        " WHERE relname = :name AND pg_table_is_visible(pg_class.oid)"
    )
    return connection.scalar(text(sql), {"name": name}) or None


def other_databases(connection: Connection, tables: list[str], schemas: list[str]) -> list[str]:
    """The databases of a MariaDB or MySQL server, besides `schemas`, that have these tables."""
    if connection.dialect.name not in MYSQL:
        return []
    found = _with_lists(connection, _MYSQL_NAMESAKES, tables=tables, schemas=schemas)
    return sorted(name for (name,) in found)


def is_view(connection: Connection, name: str, schema: str | None) -> bool:
    """Materialized views count too."""
    inspector = inspect(connection)
    schema = schema or schema_of(connection, name)
    if connection.dialect.name == "postgresql":
        materialized = inspector.get_materialized_view_names(schema)
        return name in [*inspector.get_view_names(schema), *materialized]
    return name in inspector.get_view_names(schema)


def may_hide_rows(connection: Connection, name: str, schema: str | None) -> bool:
    """Whether PostgreSQL's row security applies to this user."""
    if connection.dialect.name != "postgresql":
        return False
    parts = [func.quote_ident(part) for part in (schema, name) if part]
    query = select(func.row_security_active(func.concat_ws(".", *parts)))
    label = f"{schema}.{name}" if schema else name
    return bool(guarded(connection, label, lambda: connection.scalar(query)))


def _with_lists(connection: Connection, sql: str, **lists: list[str]) -> Sequence[Any]:
    parameters: list[Any] = [bindparam(k, values, expanding=True) for k, values in lists.items()]
    return connection.execute(text(sql).bindparams(*parameters)).all()
