"""Takes indexes and constraints off the columns that are replaced, and puts the model's on."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import CheckConstraint, Connection, Index, Table, UniqueConstraint
from sqlalchemy.schema import conv

from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Directive, Verbatim
from sqla_searchcrypt.migrate.autogenerate.moved_constraints import creation
from sqla_searchcrypt.migrate.catalogue import dependents_of
from sqla_searchcrypt.migrate.catalogue.dependent import CHECK, INDEX, SETTING, Dependent
from sqla_searchcrypt.migrate.reflected import dependents, reflect
from sqla_searchcrypt.rows.sql_words import escaped
from sqla_searchcrypt.sql.building.storage import MYSQL


class Rehanging:
    """Alembic sees no change in an index whose columns are replaced under the same names.

    `gone` are the database's columns that go, `new` the model's that come, and `defined` those
    whose own definition the script carries.
    """

    def __init__(
        self,
        connection: Connection,
        model: Table,
        gone: Collection[str],
        new: Collection[str],
        defined: Collection[str],
    ) -> None:
        self._is_mysql = connection.dialect.name in MYSQL
        # Afresh, since Alembic's comparison has hung more indexes and constraints on its table.
        self._stored = reflect(connection, model.name, model.schema)
        self.off = [d for d in dependents_of(connection, self._stored, gone) if d.is_movable]
        self._defined = defined
        self.on = [
            item
            for item in dependents(model, new)
            if isinstance(item, (Index, UniqueConstraint))
            # A type's own CHECK comes with no name, and is not one to create by hand.
            or (isinstance(item, CheckConstraint) and isinstance(item.name, str))
        ]

    def around(self, removals: list[Any], creations: list[Any]) -> tuple[list[Any], list[Any]]:
        """Completes Alembic's own operations, but for those that `unusual_removals` gives."""
        props = self._props() if self._is_mysql else []
        removals = _without(removals, {dependent.name for dependent in self.off}, [])
        removals += [self._creation(d).reverse() for d in self.off if d.portable]
        uniques = [item for item in self.on if isinstance(item, UniqueConstraint)]
        creations = _without(creations, {item.name for item in self.on}, uniques)
        creations += map(creation, self.on)
        spare = [prop for prop in props if any(_leads(prop.columns, item) for item in self.on)]
        return [*props, *removals], [*creations, *(prop.reverse() for prop in spare)]

    def unusual_removals(self) -> list[Any]:
        """Of what Alembic would not make again just as it is. The downgrade has their own SQL."""
        unusual = (d for d in self.off if not d.portable)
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

    def _props(self) -> list[Any]:
        """MariaDB will not drop the only index that a foreign key can use, so it gets another."""
        table, props = self._stored, []
        going = [i for i in table.indexes if i.name in {dependent.name for dependent in self.off}]
        staying = [i for i in (*table.indexes, table.primary_key) if i not in going]
        for names in sorted({tuple(key.column_keys) for key in table.foreign_key_constraints}):
            if any(_leads(names, i) for i in going) and not any(_leads(names, i) for i in staying):
                name = conv(shortened(f"ix_{table.name}_{'_'.join(names)}_for_key"))
                props.append(ops.CreateIndexOp(name, table.name, names, schema=table.schema))
        return props


def _without(operations: list[Any], names: Collection[Any], uniques: list[Any]) -> list[Any]:
    """Leaves out Alembic's own operations on these names and these unique constraints."""
    columns = [[column.name for column in unique.columns] for unique in uniques]

    def is_taken(operation: Any) -> bool:
        name = getattr(operation, "index_name", None) or getattr(operation, "constraint_name", None)
        if isinstance(name, str):
            return name in names
        return isinstance(operation, ops.CreateUniqueConstraintOp) and operation.columns in columns

    return [operation for operation in operations if not is_taken(operation)]


def _leads(names: Sequence[Any], item: Any) -> bool:
    return [column.name for column in item.columns][: len(names)] == list(names)
