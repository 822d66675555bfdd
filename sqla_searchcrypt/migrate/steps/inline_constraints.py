"""Adds and drops the constraints that only an edit of CREATE TABLE's text can reach."""

from __future__ import annotations

from alembic import op

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.catalogue import table_text
from sqla_searchcrypt.migrate.catalogue.table_text import Clause, Part, TableText
from sqla_searchcrypt.migrate.steps import ddl, sqlite
from sqla_searchcrypt.migrate.steps.journal import STARTED
from sqla_searchcrypt.migrate.steps.revision import Step
from sqla_searchcrypt.rows.sql_words import is_same


def change(step: Step, sql: str, column: str | None, *, add: bool) -> None:
    text = table_text(step.connection, step.table, step.schema)
    if text is None or (step.is_mysql and column is None):
        raise SchemaError(
            f"{step.description}: this database knows the constraint by a name, so use Alembic's"
            " own operation"
        )
    holder = text.column(column) if column else None
    if column and holder is None:
        raise SchemaError(f"{step.description}: there is no such column")

    def matches(part: Part, clause: Clause) -> bool:
        is_placed = part is holder if holder else part.column is None
        return is_placed and is_same(clause.text, sql, text.dialect)

    found = text.find(matches)
    if step.state and bool(found) == add:
        return  # killed just after the change
    if add and holder:
        text.replace(holder, holder.plus(sql))
    elif add:
        text.add(sql)
    elif found:
        text.replace(found[0], found[0].minus(found[1]))
    else:
        raise SchemaError(f"{step.description}: there is no such constraint")
    step.note(STARTED)
    _apply(step, text, column)


def _apply(step: Step, text: TableText, column: str | None) -> None:
    if step.is_mysql and column and (part := text.column(column)):
        modify = f"MODIFY COLUMN {ddl.verbatim(step, part.text.strip())}"
        op.execute(ddl.Statement(f"ALTER TABLE {ddl.in_schema(step, step.table)} {modify}"))
    else:
        sqlite.rebuild(step.connection, step.table, step.schema, text)
