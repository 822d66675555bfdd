"""Drops a replaced column's indexes and constraints, and creates them again from the model."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from alembic.operations import ops
from sqlalchemy import CheckConstraint, Column, Index, Table, UniqueConstraint
from sqlalchemy.schema import conv

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.indexes.fingerprints import shortened
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import creation
from sqla_searchcrypt.migrate.autogenerate.directives import Call, Directive, Verbatim
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.backends.dependent import CHECK, INDEX, SETTING, Dependent
from sqla_searchcrypt.migrate.checks.dependents import special_kind, special_obstacle
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle
from sqla_searchcrypt.migrate.layout import indexes_of, member_names
from sqla_searchcrypt.migrate.reflected import dependents, reflect
from sqla_searchcrypt.sql_words import escaped


class RecreatedConstraints:
    """The database's indexes and constraints to drop, and the model's to create in their place.

    Alembic sees no change in an index whose columns are replaced under the same names.
    """

    def __init__(self, diff: TableDiff) -> None:
        connection, model = diff.connection, diff.model
        self._backend = diff.backend
        # Reflected again, since Alembic's comparison adds indexes and constraints to its table.
        self._stored = reflect(connection, model.name, model.schema)
        found = diff.backend.dependents(connection, self._stored, diff.removed)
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
        indexes = self._foreign_key_indexes() if self._backend.needs_foreign_key_indexes else []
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


def unusable_indexes(model: Table, encrypted: Collection[str]) -> Iterator[Obstacle]:
    """Reports the model's indexes that would move onto a sibling, and mean nothing there."""
    for column in (column for column in model.c if column.name in encrypted):
        for item in dependents(model, _with_siblings(column)):
            if isinstance(item, Index) and (kind := special_kind(item.dialect_kwargs)):
                yield special_obstacle(model.fullname, column.name, str(item.name), kind)


def _with_siblings(column: Column[Any]) -> list[str]:
    siblings = ((other.name, terms_of(other)) for other in column.table.c)
    return [
        column.name,
        *(n for n, index in siblings if index and column.name in member_names(index)),
    ]


def no_longer_enforced(
    model: Table, encrypted: Collection[str], constraints: RecreatedConstraints
) -> Iterator[Obstacle]:
    """Warns of each constraint that the script drops, and that the model does not replace."""
    kept = {item.name for item in constraints.to_create}
    for rule in (d for d in constraints.to_drop if d.column in encrypted and d.name not in kept):
        if rule.kind == CHECK:
            hint = "have the application check it"
        elif rule.unique and not _is_unique(next(c for c in model.c if c.name == rule.column)):
            hint = "to keep it, declare BlindIndex(unique=True) or a UniqueConstraint"
        else:
            continue
        problem = f"the script drops {rule}, and only its downgrade brings it back"
        yield Obstacle(f"{model.fullname}.{rule.column}", problem, hint, stops=False)


def _is_unique(column: Column[Any]) -> bool:
    return any(index.unique for index in indexes_of(column)) or any(
        isinstance(item, UniqueConstraint) or getattr(item, "unique", False)
        for item in dependents(column.table, _with_siblings(column))
    )
