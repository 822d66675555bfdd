"""Statements that add, drop and rename stored columns and B-trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from alembic import op
from sqlalchemy import Column, MetaData, Table, text
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.schema import CreateColumn, ExecutableDDLElement, conv

from sqla_searchcrypt.columns.ciphertext_check import check_clause
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import fingerprint, index_name, tree_name
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate.catalogue import ciphertext_checks, server_name
from sqla_searchcrypt.migrate.reflected import trees
from sqla_searchcrypt.migrate.steps.revision import Step
from sqla_searchcrypt.rows.sql_words import escaped, undoubled
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.storage import ciphertext_storage


class Statement(ExecutableDDLElement):
    """DDL that SQLAlchemy has no construct for, whose names are already quoted."""

    def __init__(self, sql: str) -> None:
        self.sql = sql


@compiles(Statement)
def _as_written(statement: Statement, compiler: Any, **kw: Any) -> str:
    return statement.sql


def verbatim(step: Step, sql: str) -> str:
    """SQL from the catalogue or a script, for a Statement: some drivers need each % doubled."""
    return str(text(escaped(sql)).compile(dialect=step.context.dialect))


def quoted(step: Step, name: str) -> str:
    return step.context.dialect.identifier_preparer.quote(name)


def in_schema(step: Step, name: str) -> str:
    preparer = step.context.dialect.identifier_preparer
    return (f"{preparer.quote_schema(step.schema)}." if step.schema else "") + preparer.quote(name)


def definition(step: Step, column: Column[Any]) -> str:
    own = private.unattached(column)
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


def guard(step: Step, column: Column[Any], name: str | None = None) -> str:
    """The CHECK that keeps plaintext out of an encrypted column, with a space before it."""
    if not isinstance(column.type, Encrypted):
        return ""
    return f" {check_clause(name or column.name, column.type, step.context.dialect)}".rstrip()


def dropping_guards(step: Step, names: Sequence[str]) -> list[str]:
    """MySQL keeps a column's CHECK apart from it, and renames no column that has one."""
    if server_name(step.context.dialect) != "mysql" or step.is_offline:
        return []
    found = ciphertext_checks(step.connection, step.reflect(), names)
    return [f"DROP CHECK {quoted(step, name)}" for name in found]


def add_column(step: Step, column: Column[Any]) -> None:
    if not isinstance(column.type, Encrypted):
        op.add_column(step.table, as_stored(step, column), schema=step.schema)
        return
    added = definition(step, as_stored(step, column)) + guard(step, column)
    op.execute(Statement(f"ALTER TABLE {in_schema(step, step.table)} ADD COLUMN {added}"))
    if column.comment and step.context.dialect.name == "postgresql":
        op.alter_column(step.table, column.name, comment=column.comment, schema=step.schema)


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
        doomed = [str(tree.name) for n, (tree, _) in trees(step.reflect()).items() if n in names]
    # SQLite drops no indexed column. MySQL would rebuild the table for one, and give up as soon
    # as a concurrent write was refused as a duplicate.
    for name in doomed if step.context.dialect.name != "postgresql" else ():
        op.drop_index(conv(name), step.table, schema=step.schema)
    for name in names:
        op.drop_column(step.table, name, schema=step.schema)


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


def rename_checked(step: Step, column: Column[Any], new: str) -> None:
    """Renames an encrypted column, and its CHECK follows."""
    if step.is_offline and server_name(step.context.dialect) == "mysql":
        _rename_unseen(step, column, new)
    elif dropping := dropping_guards(step, [column.name]):
        renaming = f"RENAME COLUMN {quoted(step, column.name)} TO {quoted(step, new)}"
        changes = ", ".join([*dropping, renaming, f"ADD{guard(step, column, new)}"])
        # Past the journal: killed just after this, the step finds no such column and goes on.
        step.connection.execute(Statement(f"ALTER TABLE {in_schema(step, step.table)} {changes}"))
    elif step.is_offline or column.name in step.reflect().c or new not in step.reflect().c:
        rename_column(step, column.name, new)


# Only the server knows whether the column has a CHECK, by what name, and whether it is MariaDB.
_RENAMING = """SET @searchcrypt_sql = concat(:rename, coalesce((
    SELECT concat(', DROP CHECK `', replace(constraint_name, '`', '``'), '`', :add)
    FROM information_schema.table_constraints t JOIN information_schema.check_constraints c
        USING (constraint_schema, constraint_name)
    WHERE t.table_schema = coalesce(:schema, database()) AND t.table_name = :table
        AND instr(check_clause, 'searchcrypt ciphertext') AND instr(check_clause, :column)
        AND NOT instr(version(), 'MariaDB')), ''))"""


def _rename_unseen(step: Step, column: Column[Any], new: str) -> None:
    """For `--sql` on MySQL."""
    dialect, names = step.context.dialect, f"{quoted(step, column.name)} TO {quoted(step, new)}"
    renaming = text(_RENAMING).bindparams(
        rename=undoubled(
            f"ALTER TABLE {in_schema(step, step.table)} RENAME COLUMN {names}", dialect
        ),
        add=undoubled(f", ADD{guard(step, column, new)}", dialect),
        schema=step.schema,
        table=step.table,
        column=undoubled(dialect.identifier_preparer.quote_identifier(column.name), dialect),
    )
    sql = str(renaming.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))
    for statement in (sql, "PREPARE renaming FROM @searchcrypt_sql", "EXECUTE renaming"):
        op.execute(Statement(statement))
