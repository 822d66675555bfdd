"""Shuts other connections out of a table, between its last comparison and the DDL that follows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy.exc import SQLAlchemyError

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.steps.ddl import Statement, in_schema
from sqla_searchcrypt.migrate.steps.revision import Step, autocommit


@contextmanager
def locked(step: Step) -> Iterator[None]:
    if step.is_mysql:
        with _mysql(step):
            yield
    elif step.context.dialect.name == "postgresql":
        with _postgresql(step):
            yield
    else:
        yield  # the revision's transaction holds SQLite's one write lock


@contextmanager
def _mysql(step: Step) -> Iterator[None]:
    connection = step.connection
    with autocommit(connection, False):
        connection.execute(Statement(f"LOCK TABLES {in_schema(step, step.table)} WRITE"))
        try:
            yield
        finally:
            with suppress(SQLAlchemyError):
                connection.exec_driver_sql("UNLOCK TABLES")


@contextmanager
def _postgresql(step: Step) -> Iterator[None]:
    """A row that the passes cannot see would lose its value, so none may be hidden from them."""
    run = step.connection.exec_driver_sql
    if run("SHOW transaction_isolation").scalar() != "read committed":
        raise SchemaError(
            f"{step.description} could miss the newest rows at this isolation level;"
            " run migrations at READ COMMITTED"
        )
    step.connection.execute(Statement(f"LOCK TABLE {in_schema(step, step.table)}"))
    row_security = "on" if run("SHOW row_security").scalar() == "on" else "off"
    # This makes it an error for a policy to hide a row.
    run("SET LOCAL row_security = off")
    # A table with deferred checks pending cannot be altered.
    run("SET CONSTRAINTS ALL IMMEDIATE")
    yield
    run(f"SET LOCAL row_security = {row_security}")
