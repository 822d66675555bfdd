"""Leaves the encrypted columns of a PostgreSQL partition or child table to its parent's migration.

PostgreSQL passes each change of a parent's columns on, and refuses one that names only the child.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from sqlalchemy import Index, Table, UniqueConstraint

from sqla_searchcrypt.indexes.fingerprints import fingerprint
from sqla_searchcrypt.migrate.backends import backend_of
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle
from sqla_searchcrypt.migrate.layout import Layout, format_of, member_names
from sqla_searchcrypt.migrate.reflected import reflect, sibling_btrees, uses_columns
from sqla_searchcrypt.migrate.scripts.history import History


class Inheritance:
    """The encrypted columns and siblings that one table has, or will have, from its ancestors.

    `models` maps each table of the model that exists to the database's table.
    """

    def __init__(
        self, context: AutogenContext, history: History, models: Mapping[Table, Table], model: Table
    ) -> None:
        assert context.connection is not None
        self._connection, self._model = context.connection, model
        self._parents: dict[str, tuple[Table, Layout]] = {}
        self.columns: set[str] = set()
        self._backend = backend_of(context.dialect)
        if not (ancestors := self._backend.ancestors(self._connection, model)):
            return
        by_name = {(table.name, table.schema): own for own, table in models.items()}
        for name, schema in ancestors:
            default = None if schema == context.dialect.default_schema_name else schema
            stored, old = reflect(self._connection, name, schema), history.of(name, schema).layout
            parent = by_name.get((name, schema), by_name.get((name, default), stored))
            new = old if parent is stored else Layout.of(parent)
            self.columns.update(
                old.types, old.indexes, new.types, new.indexes, sibling_btrees(stored)
            )
            for column in (*stored.c, *parent.c):
                self._parents.setdefault(column.name, (parent, new))

    def own_operations(self, operations: list[Any]) -> tuple[list[Any], list[Any]]:
        """Leaves out those of Alembic's operations on the table that a parent's will perform.

        Of the rest, the second list creates what needs the inherited columns in their new form.
        """
        if not self.columns:
            return operations, []
        copies = self._backend.copied_from_parent(self._connection, self._model)
        own, dependent = [], []
        for operation in operations:
            if not self._touches_inherited(operation):
                own.append(operation)
            elif isinstance(operation, (ops.DropIndexOp, ops.DropConstraintOp)):
                if _item_of(operation).name not in (copies or ()):
                    own.append(operation)
            elif isinstance(operation, (ops.CreateIndexOp, ops.AddConstraintOp)):
                item = _item_of(operation)
                is_copy = copies is not None and self._parent_has(item)
                if not is_copy and not uses_columns(item, self._left_plain()):
                    dependent.append(operation)
        return own, dependent

    def _touches_inherited(self, operation: Any) -> bool:
        if isinstance(operation, ops.AddColumnOp):
            return operation.column.name in self.columns
        if isinstance(operation, (ops.DropColumnOp, ops.AlterColumnOp)):
            return operation.column_name in self.columns
        item = _item_of(operation)
        return item is not None and uses_columns(item, self.columns)

    def _parent_has(self, item: Any) -> bool:
        """Tells whether a parent has a like index, of which PostgreSQL gives partitions a copy."""
        return any(
            isinstance(other, (Index, UniqueConstraint)) and _key(other) == _key(item)
            for parent in {parent for parent, _ in self._parents.values()}
            for other in (*parent.indexes, *parent.constraints)
        )

    def _left_plain(self) -> set[str]:
        """Returns the columns that a parent encrypts, and this table's model declares as plain."""
        plain = {column.name for column in self._model.c} - set(Layout.of(self._model).types)
        return {name for name, (_, layout) in self._parents.items() if name in layout.types} & plain

    def obstacles(self) -> Iterator[Obstacle]:
        """Reports each column that this table's model declares otherwise than its parent's."""
        own, left_plain = Layout.of(self._model), self._left_plain()
        for name, (parent, layout) in self._parents.items():
            subject = f"{self._model.fullname}.{name}"
            hint = f"declare it just as {parent.fullname} does"
            if name in layout.types:
                hint += f", with key_name={tuple(map(str, layout.field_of(name).key_name))!r}"
            hint += ", or take it out of this model"
            if name in left_plain:
                problem = f"{parent.fullname} encrypts it, so this model can only read ciphertext"
                yield Obstacle(subject, problem, hint, stops=False)
            elif name in own.types and _settings(own, name) != _settings(layout, name):
                problem = (
                    f"it is inherited from {parent.fullname}, whose keys or indexes differ, so"
                    " neither model could read or find what the other writes"
                )
                yield Obstacle(subject, problem, hint)


def _item_of(operation: Any) -> Any:
    """Returns the index or constraint that an operation creates or drops, or None."""
    if isinstance(operation, (ops.CreateIndexOp, ops.DropIndexOp)):
        return operation.to_index()
    if isinstance(operation, (ops.AddConstraintOp, ops.DropConstraintOp)):
        return operation.to_constraint()
    return None


def _key(item: Any) -> tuple[list[str], bool]:
    is_unique = isinstance(item, UniqueConstraint) or bool(getattr(item, "unique", False))
    return [column.name for column in item.columns], is_unique


def _settings(layout: Layout, name: str) -> Any:
    """Returns all that a column's cells and terms depend on, or None for a plain column."""
    if name not in layout.types:
        return None
    indexes = (index for index in layout.indexes.values() if name in member_names(index))
    return format_of(layout.types[name]), {index.column: fingerprint(index) for index in indexes}
