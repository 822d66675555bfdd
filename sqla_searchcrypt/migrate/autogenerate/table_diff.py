"""The state that is shared by the passes which plan one existing table's migration."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from sqlalchemy import Column, Table

from sqla_searchcrypt.indexes.fingerprints import fingerprint
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Directive, EncryptedColumn
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks.obstacles import Replacement
from sqla_searchcrypt.migrate.layout import Layout, member_names
from sqla_searchcrypt.migrate.reflected import sibling_btrees
from sqla_searchcrypt.migrate.scripts.history import TableHistory

INVERSES = {
    "add_column": "drop_column",
    "add_index": "drop_index",
    "encrypt_column": "decrypt_column",
    "reencrypt_column": "reencrypt_column",
}
INVERSES |= {undo: do for do, undo in INVERSES.items()}


class TableDiff:
    """How a table in the database differs from its model, and the operations planned so far.

    `alembic_ops` are those that Alembic's own comparison found. The `inherited` columns are left
    out, since the migration of the table's parent changes them.
    """

    def __init__(
        self,
        context: AutogenContext,
        stored: Table,
        model: Table,
        past: TableHistory,
        alembic_ops: list[Any],
        inherited: Collection[str],
    ) -> None:
        assert context.connection is not None
        self.context, self.connection = context, context.connection
        self.backend = backend_of(context.dialect)
        self.stored, self.model, self.past = stored, model, past
        self.alembic_ops = alembic_ops
        self.columns = {column.name: column for column in model.c if column.name not in inherited}
        self.added = {op.column.name for op in alembic_ops if isinstance(op, ops.AddColumnOp)}
        self.dropped = {op.column_name for op in alembic_ops if isinstance(op, ops.DropColumnOp)}
        self.trees = sibling_btrees(stored)
        self.new = self._filtered(Layout.of(model))
        self.old = self._filtered(past.layout, only_stored=True)

        self.stored_names = {column.name: column.name for column in stored.c}
        """Maps each column's name after any rename to its present name in the database."""
        self.removed: set[str] = set()
        """The database's columns that the planned operations drop, rename or replace."""
        self.created: set[str] = set()
        """The model's columns that the planned operations create."""
        self.changed: set[str] = set()
        """The columns that a column operation adds, drops or converts, with their own indexes."""
        self.with_definition: set[str] = set()
        """The plain columns whose SQL definition is written into the script."""
        self.replacements: list[Replacement] = []

        self.early_ops: list[Any] = []
        """The declarations, renames and index drops, which run before any column changes."""
        self.column_ops: list[Any] = []
        self.index_ops: list[Any] = []
        self.record_ops: list[Directive] = []
        """The operations that only record what is already so, and alone justify no revision."""
        self.online_ops: list[Directive] = []
        """The operations that can run before the revision locks the table."""
        self.last_ops: list[Directive] = []
        """The operations that can run before the downgrade locks it."""

    def _filtered(self, layout: Layout, only_stored: bool = False) -> Layout:
        """Returns the layout without the columns that env.py's filters leave out."""

        def counts(name: str) -> bool:
            stored, column = self.stored.c.get(name), self.columns.get(name)
            if stored is None:
                return not only_stored and name in self.added
            if column is None:
                return name in self.dropped
            return self.context.run_object_filters(column, name, "column", False, stored)

        types = {name: type_ for name, type_ in layout.types.items() if counts(name)}
        indexes = {
            sibling: index
            for sibling, index in layout.indexes.items()
            if counts(sibling) and set(member_names(index)) <= set(types)
        }
        return Layout(layout.table, types, indexes)

    def is_built(self, index: Terms) -> bool:
        """Tells whether the database has this index's B-tree, with the same settings."""
        tree = self.trees.get(self.stored_names.get(index.column, ""))
        return tree is not None and tree[1] == fingerprint(index)

    def call(self, function: str, *args: Any, **keywords: Any) -> Call:
        """Returns a call of one of this package's operations on the table."""
        schema = {"schema": self.model.schema} if self.model.schema else {}
        return Call(function, [self.model.name, *args], keywords | schema)

    def reversible(self, function: str, subject: Any, **keywords: Any) -> Directive:
        """Returns an operation whose downgrade is its inverse, with the same arguments."""
        undo = self.call(INVERSES[function], subject, **keywords)
        return Directive(self.call(function, subject, **keywords), undo)

    def old_column(self, name: str) -> EncryptedColumn | Column[Any]:
        return _script_column(self.old, name, self.stored.c[self.stored_names[name]])

    def new_column(self, name: str) -> EncryptedColumn | Column[Any]:
        return _script_column(self.new, name, self.columns[name])


def _script_column(layout: Layout, name: str, column: Column[Any]) -> EncryptedColumn | Column[Any]:
    if name not in layout.types:
        return column
    return EncryptedColumn(
        name, layout.types[name], layout.own_indexes(name), column.nullable, column.comment
    )
