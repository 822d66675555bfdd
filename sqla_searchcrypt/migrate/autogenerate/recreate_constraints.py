"""Drops a replaced column's indexes and constraints, and creates them again from the model."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import CheckConstraint, Index, UniqueConstraint
from sqlalchemy.schema import conv

from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import creation
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Directive, Verbatim
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.catalogue import dependents_of
from sqla_searchcrypt.migrate.catalogue.dependent import CHECK, INDEX, SETTING, Dependent
from sqla_searchcrypt.migrate.reflected import dependents, reflect
from sqla_searchcrypt.rows.sql_words import escaped
from sqla_searchcrypt.sql.types.storage import MYSQL


class RecreatedConstraints:
    """The database's indexes and constraints to drop, and the model's to create in their place.

    Alembic sees no change in an index whose columns are replaced under the same names.
    """

    def __init__(self, diff: TableDiff) -> None:
        connection, model = diff.connection, diff.model
        self._is_mysql = connection.dialect.name in MYSQL
        # Reflected again, since Alembic's comparison adds indexes and constraints to its table.
        self._stored = reflect(connection, model.name, model.schema)
        found = dependents_of(connection, self._stored, diff.removed)
        self.to_drop = [dependent for dependent in found if dependent.is_movable]
        self._defined = diff.with_definition
        self.to_create = [
            item
            for item in dependents(model, diff.created)
            if isinstance(item, (Index, UniqueConstraint))
            # A type's own CHECK comes with no name, and is not one to create by hand.
            or (isinstance(item, CheckConstraint) and isinstance(item.name, str))
        ]

    def merged_with(self, removals: list[Any], creations: list[Any]) -> tuple[list[Any], list[Any]]:
        """Adds to Alembic's removals and creations all that its own operations can express."""
        indexes = self._foreign_key_indexes() if self._is_mysql else []
        removals = _without(removals, {dependent.name for dependent in self.to_drop}, [])
        removals += [self._creation(d).reverse() for d in self.to_drop if d.portable]
        uniques = [item for item in self.to_create if isinstance(item, UniqueConstraint)]
        creations = _without(creations, {item.name for item in self.to_create}, uniques)
        creations += map(creation, self.to_create)
        spare = [
            op for op in indexes if any(_starts_with(op.columns, item) for item in self.to_create)
        ]
        return [*indexes, *removals], [*creations, *(op.reverse() for op in spare)]

    def verbatim_removals(self) -> list[Any]:
        """Returns the drops whose downgrade needs the database's own SQL to restore them."""
        unusual = (d for d in self.to_drop if not d.portable)
        return [
            self._removal(d) for d in unusual if not (d.is_inline and d.holder in self._defined)
        ]

    def _removal(self, dependent: Dependent) -> Any:
        table = self._stored
        if dependent.clause:
            given = {"column": dependent.holder, "schema": table.schema}
            call = [table.name, dependent.clause], {k: v for k, v in given.items() if v}
            return Directive(Call("drop_constraint", *call), Call("add_constraint", *call))
        restoring = [ops.ExecuteSQLOp(escaped(sql)) for sql in dependent.statements]
        if dependent.kind == SETTING:
            return Verbatim([], restoring)
        return Verbatim([self._creation(dependent).reverse()], restoring)

    def _creation(self, dependent: Dependent) -> Any:
        # The name is final, so no naming convention may apply to it again.
        name, table, schema = conv(dependent.name), self._stored.name, self._stored.schema
        columns = list(dependent.portable) or [dependent.column]
        if dependent.kind == INDEX:
            return ops.CreateIndexOp(name, table, columns, schema=schema, unique=dependent.unique)
        if dependent.kind == CHECK:
            return ops.CreateCheckConstraintOp(name, table, escaped(columns[0]), schema=schema)
        return ops.CreateUniqueConstraintOp(name, table, columns, schema=schema)

    def _foreign_key_indexes(self) -> list[Any]:
        """Returns an index for each foreign key that loses its only one, which MariaDB forbids."""
        table, indexes = self._stored, []
        going = [
            i for i in table.indexes if i.name in {dependent.name for dependent in self.to_drop}
        ]
        staying = [i for i in (*table.indexes, table.primary_key) if i not in going]
        for names in sorted({tuple(key.column_keys) for key in table.foreign_key_constraints}):
            if any(_starts_with(names, i) for i in going) and not any(
                _starts_with(names, i) for i in staying
            ):
                name = conv(shortened(f"ix_{table.name}_{'_'.join(names)}_for_key"))
                indexes.append(ops.CreateIndexOp(name, table.name, names, schema=table.schema))
        return indexes


def _without(operations: list[Any], names: Collection[Any], uniques: list[Any]) -> list[Any]:
    """Leaves out Alembic's own operations on these names and these unique constraints."""
    columns = [[column.name for column in unique.columns] for unique in uniques]

    def is_taken(operation: Any) -> bool:
        name = getattr(operation, "index_name", None) or getattr(operation, "constraint_name", None)
        if isinstance(name, str):
            return name in names
        return isinstance(operation, ops.CreateUniqueConstraintOp) and operation.columns in columns

    return [operation for operation in operations if not is_taken(operation)]


def _starts_with(names: Sequence[Any], item: Any) -> bool:
    return [column.name for column in item.columns][: len(names)] == list(names)
