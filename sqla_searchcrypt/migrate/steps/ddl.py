"""Statements that add, drop and rename stored columns and B-trees."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from alembic import op
from sqlalchemy import Column, MetaData, Table
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.schema import CreateColumn, ExecutableDDLElement, conv

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import fingerprint, index_name, tree_name
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.reflected import dependents, trees
from sqla_searchcrypt.migrate.steps.revision import Step
from sqla_searchcrypt.sql.building.storage import ciphertext_storage


class Statement(ExecutableDDLElement):
    """DDL that SQLAlchemy has no construct for, whose names are already quoted."""

    def __init__(self, sql: str) -> None:
        self.sql = sql


@compiles(Statement)
def _as_written(statement: Statement, compiler: Any, **kw: Any) -> str:
    return statement.sql


def quoted(step: Step, name: str) -> str:
    return step.context.dialect.identifier_preparer.quote(name)


def in_schema(step: Step, name: str) -> str:
    preparer = step.context.dialect.identifier_preparer
    return (f"{preparer.quote_schema(step.schema)}." if step.schema else "") + preparer.quote(name)


def definition(step: Step, column: Column[Any]) -> str:
    own = alembic_internals.unattached(column)
    Table(step.table, MetaData(), own)
    return str(CreateColumn(own).compile(dialect=step.context.dialect))


def as_stored(step: Step, column: Column[Any]) -> Column[Any]:
    """The column as the database sees it."""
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


def sibling(index: Terms) -> Column[Any]:
    return Column(index.column, index.storage())


def add_sibling(step: Step, index: Terms) -> None:
    op.add_column(step.table, sibling(index), schema=step.schema)
    create_tree(step, index)


def create_tree(step: Step, index: Terms) -> None:
    name = conv(index_name(step.table, index))
    op.create_index(name, step.table, [index.column], unique=index.unique, schema=step.schema)


def drop_columns(step: Step, names: Sequence[str], indexes: Sequence[Terms]) -> None:
    """Drops these columns, and the siblings of these indexes."""
    names = [*(index.column for index in indexes), *names]
    if step.is_offline:
        doomed = [index_name(step.table, index) for index in indexes]
    else:
        table = step.reflect()
        refuse_dependents(table, names)
        doomed = [str(tree.name) for name, (tree, _) in trees(table).items() if name in names]
    # SQLite drops no indexed column. MySQL would rebuild the table for one, and give up as soon
    # as a concurrent write was refused as a duplicate.
    for name in doomed if step.context.dialect.name != "postgresql" else ():
        op.drop_index(conv(name), step.table, schema=step.schema)
    for name in names:
        op.drop_column(step.table, name, schema=step.schema)


def refuse_dependents(table: Table, names: Collection[str]) -> None:
    """PostgreSQL would quietly drop them with the column, and MariaDB would narrow them."""
    for item in dependents(table, names):
        raise SchemaError(
            f"{table.fullname}: the {type(item).__name__} {item.name or '(unnamed)'} uses"
            f" {' or '.join(names)}; drop it before this operation, and create it again after"
        )


def refuse_other_settings(table: Table, indexes: Sequence[Terms]) -> None:
    """Terms made under other settings than the application's would never be found."""
    found = trees(table)
    for index in indexes:
        if index.column not in found or found[index.column][1] != fingerprint(index):
            raise SchemaError(
                f"{index.label}: the database has no index in {index.column} with these settings;"
                " declare it as the model does, or autogenerate a revision that changes it"
            )


def rename_tree(step: Step, old_name: str, sibling_name: str, digest: str, unique: bool) -> None:
    new_name = tree_name(step.table, sibling_name, digest)
    old, new = quoted(step, old_name), quoted(step, new_name)
    if step.is_mysql:
        op.execute(
            Statement(f"ALTER TABLE {in_schema(step, step.table)} RENAME INDEX {old} TO {new}")
        )
    elif step.context.dialect.name == "postgresql":
        op.execute(Statement(f"ALTER INDEX {in_schema(step, old_name)} RENAME TO {new}"))
    else:
        op.drop_index(conv(old_name), step.table, schema=step.schema)
        op.create_index(
            conv(new_name), step.table, [sibling_name], unique=unique, schema=step.schema
        )


def rename_column(step: Step, old: str, new: str) -> None:
    # Alembic's own rename restates the whole column on MySQL.
    names = f"{quoted(step, old)} TO {quoted(step, new)}"
    op.execute(Statement(f"ALTER TABLE {in_schema(step, step.table)} RENAME COLUMN {names}"))
