"""Adds and drops the constraints that only an edit of CREATE TABLE's text can reach."""

from __future__ import annotations

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.backends.table_text import Clause, Part
from sqla_searchcrypt.migrate.journal import STARTED
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.sql_words import is_same


def change(step: Step, sql: str, column: str | None, *, add: bool) -> None:
    backend = backend_of(step.context.dialect)
    text = backend.editable_text(step, column)
    if text is None:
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
    backend.apply_text(step, text, column)
