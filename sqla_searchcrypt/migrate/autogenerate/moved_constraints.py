"""Takes indexes and constraints off the columns that are replaced, and puts the model's on."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import CheckConstraint, Column, Index, Table, UniqueConstraint
from sqlalchemy.schema import conv

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.migrate.autogenerate.directives import Batch
from sqla_searchcrypt.migrate.layout import Layout
from sqla_searchcrypt.migrate.reflected import dependents, trees

UNIQUE_NAMES = "uq_%(table_name)s_%(column_0_N_name)s"

_REMOVALS = (ops.DropIndexOp, ops.DropConstraintOp)
_CREATIONS = (ops.CreateIndexOp, ops.AddConstraintOp)


def declared_name(column: Column[Any]) -> str | None:
    """What a UniqueConstraint has to name in order to act on this column, if anything can."""
    index = terms_of(column)
    if index is None:
        return column.name
    name = index.fields[0].column
    return name if Layout.of(column.table).types[name].searchable.uniqueness is index else None


def split(operations: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Into what must precede changes of columns, what need not, and what must follow them."""
    return (
        [op for op in operations if isinstance(op, _REMOVALS)],
        [op for op in operations if not isinstance(op, _REMOVALS + _CREATIONS)],
        [op for op in operations if isinstance(op, _CREATIONS)],
    )


def _without(operations: list[Any], items: list[Any]) -> list[Any]:
    """Leaves out Alembic's own operations on these indexes and constraints."""
    names = {str(item.name) for item in items if isinstance(item.name, str)}
    uniques = [
        [c.name for c in item.columns] for item in items if isinstance(item, UniqueConstraint)
    ]

    def is_taken(operation: Any) -> bool:
        name = getattr(operation, "index_name", None) or getattr(operation, "constraint_name", None)
        if isinstance(name, str):
            return name in names
        return isinstance(operation, ops.CreateUniqueConstraintOp) and operation.columns in uniques

    return [operation for operation in operations if not is_taken(operation)]


def _unique_name(operation: ops.CreateUniqueConstraintOp) -> str:
    columns = "_".join(operation.columns)
    return UNIQUE_NAMES % {"table_name": operation.table_name, "column_0_N_name": columns}


def creation(item: Any) -> Any:
    if isinstance(item, Index):
        return ops.CreateIndexOp.from_index(item)
    return _named(ops.AddConstraintOp.from_constraint(item))


def _named(operation: Any) -> Any:
    """Batch mode and the downgrade both need a unique constraint to have a name."""
    is_unique = isinstance(operation, ops.CreateUniqueConstraintOp)
    if is_unique and not isinstance(operation.constraint_name, str):
        operation.constraint_name = conv(shortened(_unique_name(operation)))
    return operation


class Rehanging:
    """Alembic sees no change in an index whose columns are replaced under the same names."""

    def __init__(self, stored: Table, model: Table, gone: Collection[str], new: Collection[str]):
        self._stored = stored
        movable = (Index, UniqueConstraint, CheckConstraint)
        self._off = [item for item in dependents(stored, gone) if isinstance(item, movable)]
        self._on = [
            item
            for item in dependents(model, new)
            if isinstance(item, (Index, UniqueConstraint))
            # A type's own CHECK comes with no name, and is not one to create by hand.
            or (isinstance(item, CheckConstraint) and isinstance(item.name, str))
        ]

    def around(
        self, removals: list[Any], creations: list[Any], is_mysql: bool
    ) -> tuple[list[Any], list[Any]]:
        """Completes Alembic's own operations."""
        props = self._props() if is_mysql else []
        removals = [*props, *_without(removals, self._off), *map(self._removal, self._off)]
        creations = [*_without(creations, self._on), *map(creation, self._on)]
        spare = [prop for prop in props if any(_leads(prop.columns, item) for item in self._on)]
        return removals, [*creations, *(prop.reverse() for prop in spare)]

    def _removal(self, item: Any) -> Any:
        operation = creation(item)
        if isinstance(item, Index):
            return operation.reverse()
        if item.name is not None:
            # The name is final, so no naming convention may apply to it again.
            operation.constraint_name = conv(item.name)
            return operation.reverse()
        if isinstance(item, CheckConstraint):
            raise SchemaError(
                f"{self._stored.fullname}: a CHECK constraint with no name reads a column that is"
                " being replaced; drop it in an earlier revision"
            )
        operation.constraint_name = conv(_unique_name(operation))
        removal = operation.reverse()
        removal.info["searchcrypt_unnamed"] = True
        return removal

    def _props(self) -> list[Any]:
        """MariaDB will not drop the only index that a foreign key can use, so it gets another."""
        table, props = self._stored, []
        staying = [i for i in (*table.indexes, table.primary_key) if i not in self._off]
        for names in sorted({tuple(key.column_keys) for key in table.foreign_key_constraints}):
            if any(_leads(names, i) for i in self._off) and not any(
                _leads(names, i) for i in staying
            ):
                name = conv(shortened(f"ix_{table.name}_{'_'.join(names)}_for_key"))
                props.append(ops.CreateIndexOp(name, table.name, names, schema=table.schema))
        return props


def moved_uniques(operations: Sequence[Any], stored: Table, gone: Collection[str]) -> list[Any]:
    """Those that put uniqueness on a sibling which is already there, as a key's rotation does."""

    def is_moved(operation: Any) -> bool:
        if not isinstance(operation, ops.CreateUniqueConstraintOp) and not (
            isinstance(operation, ops.CreateIndexOp) and operation.unique
        ):
            return False
        names = _column_names(operation)
        stay = all(name in stored.c and name not in gone for name in names)
        return stay and not set(trees(stored)).isdisjoint(names)

    return list(filter(is_moved, operations))


def bridged(
    moved: list[Any], removals: list[Any], creations: list[Any]
) -> tuple[list[Any], list[Any]]:
    """MariaDB commits each statement, so a spare index keeps duplicates out between the two."""
    spares = []
    for operation in moved if removals else ():
        table, names = operation.table_name, _column_names(operation)
        name = conv(shortened(f"uq_{table}_{'_'.join(names)}_meanwhile"))
        spares.append(ops.CreateIndexOp(name, table, names, schema=operation.schema, unique=True))
    return [*spares, *removals], [*creations, *(spare.reverse() for spare in spares)]


def _column_names(operation: Any) -> list[str]:
    return [str(getattr(column, "name", column)) for column in operation.columns]


def _leads(names: Sequence[Any], item: Any) -> bool:
    return [column.name for column in item.columns][: len(names)] == list(names)


def grouped(table: Table, operations: list[Any]) -> list[Any]:
    """Alembic's operations on one table, in batch mode if SQLite would need it."""
    if not operations:
        return []
    if all(isinstance(op, (ops.CreateIndexOp, ops.DropIndexOp)) for op in operations):
        return [ops.ModifyTableOps(table.name, operations, schema=table.schema)]
    batch = Batch(table.name, list(map(_named, operations)), schema=table.schema)
    batch.names_uniques = any("searchcrypt_unnamed" in op.info for op in operations)
    return [batch]
