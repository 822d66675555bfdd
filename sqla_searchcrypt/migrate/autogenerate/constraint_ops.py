"""Names, orders and groups Alembic's operations on indexes and constraints."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import Column, Index, Table
from sqlalchemy.schema import conv

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.migrate.autogenerate.directives import Batch
from sqla_searchcrypt.migrate.layout import Layout
from sqla_searchcrypt.migrate.reflected import sibling_btrees

UNIQUE_NAMES = "uq_%(table_name)s_%(column_0_N_name)s"

_REMOVALS = (ops.DropIndexOp, ops.DropConstraintOp)
_CREATIONS = (ops.CreateIndexOp, ops.AddConstraintOp)


def declared_name(column: Column[Any]) -> str | None:
    """Returns the name by which a UniqueConstraint can act on this column, if there is one."""
    index = terms_of(column)
    if index is None:
        return column.name
    name = index.fields[0].column
    return name if Layout.of(column.table).types[name].searchable.uniqueness is index else None


def split_by_phase(operations: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Splits operations into the drops of indexes and constraints, the rest, and the creations."""
    return (
        [op for op in operations if isinstance(op, _REMOVALS)],
        [op for op in operations if not isinstance(op, _REMOVALS + _CREATIONS)],
        [op for op in operations if isinstance(op, _CREATIONS)],
    )


def _unique_name(operation: ops.CreateUniqueConstraintOp) -> str:
    columns = "_".join(operation.columns)
    return UNIQUE_NAMES % {"table_name": operation.table_name, "column_0_N_name": columns}


def creation(item: Any) -> Any:
    if isinstance(item, Index):
        return ops.CreateIndexOp.from_index(item)
    return _named(ops.AddConstraintOp.from_constraint(item))


def _named(operation: Any) -> Any:
    """Names an unnamed unique constraint, as batch mode and the downgrade both need."""
    is_unique = isinstance(operation, ops.CreateUniqueConstraintOp)
    if is_unique and not isinstance(operation.constraint_name, str):
        operation.constraint_name = conv(shortened(_unique_name(operation)))
    return operation


def moved_uniques(operations: Sequence[Any], stored: Table, removed: Collection[str]) -> list[Any]:
    """Returns the operations that make an existing sibling unique, as a key's rotation does."""

    def is_moved(operation: Any) -> bool:
        if not isinstance(operation, ops.CreateUniqueConstraintOp) and not (
            isinstance(operation, ops.CreateIndexOp) and operation.unique
        ):
            return False
        names = _column_names(operation)
        stay = all(name in stored.c and name not in removed for name in names)
        return stay and not set(sibling_btrees(stored)).isdisjoint(names)

    return list(filter(is_moved, operations))


def with_temporary_uniques(
    moved: list[Any], removals: list[Any], creations: list[Any]
) -> tuple[list[Any], list[Any]]:
    """Adds a unique index that lasts from the removals to the creations, which MariaDB commits."""
    spares = []
    for operation in moved if removals else ():
        table, names = operation.table_name, _column_names(operation)
        name = conv(shortened(f"uq_{table}_{'_'.join(names)}_meanwhile"))
        spares.append(ops.CreateIndexOp(name, table, names, schema=operation.schema, unique=True))
    return [*spares, *removals], [*creations, *(spare.reverse() for spare in spares)]


def _column_names(operation: Any) -> list[str]:
    return [str(getattr(column, "name", column)) for column in operation.columns]


def grouped(table: Table, operations: list[Any]) -> list[Any]:
    """Groups Alembic's operations on one table, in batch mode if SQLite would need it."""
    if not operations:
        return []
    if all(isinstance(op, (ops.CreateIndexOp, ops.DropIndexOp)) for op in operations):
        return [ops.ModifyTableOps(table.name, operations, schema=table.schema)]
    return [Batch(table.name, list(map(_named, operations)), schema=table.schema)]
