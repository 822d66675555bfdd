"""Statements that add, drop and rename stored columns and B-trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from alembic import op
from sqlalchemy import Column, MetaData, String, Table, text
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.schema import CreateColumn, ExecutableDDLElement, conv

from sqla_searchcrypt.columns.ciphertext_check import check_clause
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import fingerprint, index_name
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate.reflected import sibling_btrees
from sqla_searchcrypt.migrate.step import Step
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.storage import ciphertext_storage
from sqla_searchcrypt.sql_words import escaped


class Statement(ExecutableDDLElement):
    """A DDL statement that SQLAlchemy has no construct for, whose names are already quoted."""

    def __init__(self, sql: str) -> None:
        self.sql = sql


@compiles(Statement)
def _as_written(statement: Statement, compiler: Any, **kw: Any) -> str:
    return statement.sql


def verbatim(step: Step, sql: str) -> str:
    """Prepares raw SQL for a Statement, since some drivers need each % doubled."""
    return str(text(escaped(sql)).compile(dialect=step.context.dialect))


def quoted(step: Step, name: str) -> str:
    return step.context.dialect.identifier_preparer.quote(name)


def string_literal(step: Step, value: str) -> str:
    compiler = step.context.dialect.statement_compiler(step.context.dialect, None)
    return compiler.render_literal_value(value, String())


def in_schema(step: Step, name: str) -> str:
    preparer = step.context.dialect.identifier_preparer
    return (f"{preparer.quote_schema(step.schema)}." if step.schema else "") + preparer.quote(name)


def alter_table(step: Step, changes: str) -> Statement:
    return Statement(f"ALTER TABLE {in_schema(step, step.table)} {changes}")


def definition(step: Step, column: Column[Any]) -> str:
    own = private.unattached(column)
    Table(step.table, MetaData(), own)
    return str(CreateColumn(own).compile(dialect=step.context.dialect))


def as_stored(step: Step, column: Column[Any]) -> Column[Any]:
    """Returns the column as the database sees it."""
    type_ = column.type
    if isinstance(type_, Encrypted):
        type_ = ciphertext_storage(type_.is_text, step.context.dialect.name)
    return Column(
        column.name,
        type_,
        nullable=bool(column.nullable),
        server_default=getattr(column.server_default, "arg", None),
        comment=column.comment,
    )


def ciphertext_check(step: Step, column: Column[Any], name: str | None = None) -> str:
    """Returns the CHECK that keeps plaintext out of an encrypted column, with a space before it."""
    if not isinstance(column.type, Encrypted):
        return ""
    return f" {check_clause(name or column.name, column.type, step.context.dialect)}".rstrip()


def sibling(index: Terms) -> Column[Any]:
    return Column(index.column, index.storage())


def add_sibling(step: Step, index: Terms) -> None:
    op.add_column(step.table, sibling(index), schema=step.schema)
    create_btree(step, index)


def btree(step: Step, index: Terms) -> tuple[str, list[str], bool]:
    """Returns the name of a sibling's B-tree, its columns, and whether it is unique."""
    return index_name(step.table, index), [index.column], index.unique


def create_btree(step: Step, index: Terms) -> None:
    name = conv(index_name(step.table, index))
    op.create_index(name, step.table, [index.column], unique=index.unique, schema=step.schema)


def refuse_other_settings(table: Table, indexes: Sequence[Terms]) -> None:
    """Refuses an index the database has under other settings, whose terms would not be found."""
    found = sibling_btrees(table)
    for index in indexes:
        if index.column not in found or found[index.column][1] != fingerprint(index):
            raise SchemaError(
                f"{index.label}: the database has no index in {index.column} with these settings;"
                " declare it as the model does, or autogenerate a revision that changes it"
            )


def rename_column(step: Step, old: str, new: str) -> None:
    # Alembic's own rename restates the whole column on MySQL.
    names = f"{quoted(step, old)} TO {quoted(step, new)}"
    op.execute(alter_table(step, f"RENAME COLUMN {names}"))


@dataclass(frozen=True)
class NewColumn:
    """A column that is filled under a temporary name, and then takes its real one."""

    name: str
    temporary_name: str
    declared: Column[Any]
    stored: Column[Any]
    written: str = ""
    """The column's definition as the database once wrote it, if the script has that."""

    def temporary(self) -> Column[Any]:
        return Column(self.temporary_name, self.stored.type)

    def final_definition(self, step: Step) -> str:
        if self.written:
            return f"{quoted(step, self.stored.name)} {verbatim(step, self.written)}"
        return definition(step, self.stored) + ciphertext_check(step, self.declared)
