"""Plans the revision that takes each `Staged` column of a table to its model's stage."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from alembic.operations import ops
from sqlalchemy import Column, DefaultClause, Index, Table, UniqueConstraint, text

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import fingerprint
from sqla_searchcrypt.migrate.autogenerate.column_changes import escape_default, limits_of
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import grouped
from sqla_searchcrypt.migrate.autogenerate.directives import (
    Call,
    Directive,
    EncryptedColumn,
    Refusal,
)
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.autogenerate.type_decorators import conversions
from sqla_searchcrypt.migrate.backends.dependent import CHECK
from sqla_searchcrypt.migrate.checks.dependents import rules_that_end
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges, Replacement
from sqla_searchcrypt.migrate.checks.replacements import obstacles_in
from sqla_searchcrypt.migrate.layout import encrypted_type, format_of, indexes_of
from sqla_searchcrypt.migrate.reflected import dependents, uses_columns
from sqla_searchcrypt.migrate.scripts.history import TableHistory
from sqla_searchcrypt.migrate.steps.stages import staged_index_name
from sqla_searchcrypt.sql.types.stages import STAGES, Stage, stage_of, visible_column

_ORDER = (None, *STAGES)


def staged_names(model: Table) -> set[str]:
    """Names the plain column, the encrypted column and the siblings of each staged value."""
    return {
        name
        for column in model.c
        if (stage := stage_of(column))
        for name in (stage.plain_name, column.name, *(i.column for i in indexes_of(column)))
    }


def is_about(operation: Any, names: set[str]) -> bool:
    """Tells whether one of Alembic's operations changes these columns or their indexes."""
    if not names:
        return False
    if isinstance(operation, ops.AddColumnOp):
        return operation.column.name in names
    if isinstance(operation, (ops.CreateIndexOp, ops.DropIndexOp)):
        return uses_columns(operation.to_index(), names)
    if isinstance(operation, (ops.AddConstraintOp, ops.DropConstraintOp)):
        return uses_columns(operation.to_constraint(), names)
    return getattr(operation, "column_name", None) in names


def refuse_misplaced_stages(model: Table, stored: Table | None, past: TableHistory) -> None:
    """Raises if a model adds `Staged` to no plain column, or removes it before the last stage."""
    staged = {column.name: stage for column in model.c if (stage := stage_of(column))}
    for name, (word, _) in past.stages.items():
        if name not in staged and word != "done":
            raise SchemaError(
                f"{model.name}.{name} is at the stage {word!r}, but its model has no Staged. Go on"
                " to the last stage, or undo the earlier ones with `alembic downgrade`"
            )
    for name, (_, plain) in staged.items():
        is_plain = plain not in past.layout.types and plain not in past.foreign
        can_begin = stored is not None and plain in stored.c and name not in stored.c and is_plain
        if name not in past.stages and not can_begin:
            raise SchemaError(
                f"{model.name}.{plain}: Staged needs a plain column that the database has already,"
                f" and no column {name}. A new column needs no Staged"
            )


def plan_stages(diff: TableDiff) -> list[Obstacle]:
    """Adds each change of stage to the plan, and returns the obstacles to them."""
    staged = ((column, stage_of(column)) for column in diff.model.c)
    return [found for c, stage in staged if stage for found in _Plan(diff, c, stage).run()]


class _Plan:
    def __init__(self, diff: TableDiff, column: Column[Any], stage: Stage) -> None:
        self._diff, self._column, self._stage = diff, column, stage
        self._label = f"{diff.model.fullname}.{stage.plain_name}"
        past: tuple[str | None, bool | None] = diff.past.stages.get(column.name, (None, None))
        self._previous, self._was_nullable = past
        visible = visible_column(column)
        self._script = EncryptedColumn(
            column.name,
            encrypted_type(column),
            indexes_of(column),
            visible.nullable,
            visible.comment,
        )

    def run(self) -> list[Obstacle]:
        diff, previous, word = self._diff, self._previous, self._stage.word
        self._refuse_changes()
        if word == previous:
            return []
        following = _ORDER[_ORDER.index(previous) + 1 :][:1]
        if word not in following:
            way = f"declare Staged({following[0]!r})" if following else "remove Staged"
            raise SchemaError(
                f"{self._label}: the stage {word!r} cannot follow {previous or 'a plain column'}."
                f" To go on, {way}; to go back, run `alembic downgrade`"
            )
        forward = self._call(previous, word)
        if word == "write":
            diff.online_ops.append(Directive(forward, diff.call("drop_column", self._script)))
            return list(self._obstacles())
        if word == "read":
            diff.online_ops.append(Directive(forward, self._call(word, previous)))
        elif word == "only":
            self._free_plain_column()
            diff.column_ops.append(Directive(forward, None))
            diff.last_ops.append(Directive(None, self._call(word, previous)))
        else:
            refusal = Refusal(
                f"the plaintext of {self._label} is gone; decrypt it in a new revision"
            )
            diff.column_ops.append(Directive(forward, refusal))
        return []

    def _call(self, previous: str | None, word: str | None) -> Call:
        diff, source = self._diff, self._stage.plain_name
        options: dict[str, Any] = {"source": source, "stage": word, "previous": previous}
        forward, backward = conversions(diff.stored.c[source], self._script, diff.context)
        if {previous, word} == {"write", "read"} and (indexes := self._indexes()):
            options["indexes"] = indexes
        if word == "read":
            options |= forward if previous == "write" else backward
        return diff.call("stage_column", self._script, **options)

    def _indexes(self) -> list[tuple[list[str], bool]]:
        """Lists the columns and the uniqueness of each index that the model has on the siblings."""
        found = set()
        names = [self._column.name, *(index.column for index in self._script.indexes)]
        for item in dependents(self._diff.model, names):
            if not _is_simple(item):
                raise SchemaError(
                    f"{self._label}: Staged moves only unique constraints and indexes on whole"
                    f" columns with no options, and {item.name or 'one of these'} is not such;"
                    " take it out of the model until Staged is removed"
                )
            found.add((tuple(str(c.name) for c in item.columns), _is_unique(item)))  # type: ignore[union-attr]
        return [(list(columns), unique) for columns, unique in sorted(found)]

    def _refuse_changes(self) -> None:
        if self._previous is None:
            return
        diff, name, script = self._diff, self._column.name, self._script
        old = diff.past.layout
        before = (old.types[name], old.own_indexes(name), self._was_nullable)
        is_same = _settings(*before) == _settings(script.type, script.indexes, script.nullable)
        if self._previous != "write" and self._stage.word != "write":
            wanted = {staged_index_name(diff.model.name, *index) for index in self._indexes()}
            stored = dependents(diff.stored, [index.column for index in script.indexes])
            is_same &= wanted == {item.name for item in stored}
        if not is_same:
            raise SchemaError(
                f"{self._label}: its type, nullability, indexes and constraints cannot change while"
                " it is Staged; change them once Staged is removed"
            )

    def _obstacles(self) -> Iterator[Obstacle]:
        diff, plain = self._diff, self._stage.plain_name
        change = Replacement(diff.stored.c[plain], self._column)
        pending = PendingChanges(
            diff.connection, diff.stored, [change], False, lambda dependent: dependent.is_movable
        )
        yield from obstacles_in(pending)
        items = dependents(diff.model, [plain])
        stays_unique = any(map(_is_unique, items))
        yield from (o for o in rules_that_end(pending) if CHECK in o.problem or not stays_unique)
        for item in (item for item in items if not _is_simple(item)):
            problem = f"Staged cannot move {item.name or 'a constraint'} to the encrypted column"
            yield Obstacle(self._label, problem, "take it out of the model until Staged is removed")
        if diff.backend.has_children(diff.connection, diff.stored):
            problem = "Staged does not support a table with partitions or children"
            yield Obstacle(self._label, problem, "use copy_column(), or encrypt it in a stop")

    def _free_plain_column(self) -> None:
        """Plans the end of the plain column's constraints, which stale values could break."""
        diff = self._diff
        stored = diff.stored.c[self._stage.plain_name]
        escape_default(stored)
        diff.removed.add(stored.name)
        diff.replacements.append(Replacement(stored, None))
        change = ops.AlterColumnOp(
            diff.model.name,
            stored.name,
            schema=diff.model.schema,
            existing_type=stored.type,
            existing_nullable=stored.nullable,
            existing_comment=stored.comment,
            existing_server_default=stored.server_default or False,
            modify_nullable=None if stored.nullable else True,
            # With no default at all, MySQL would reject an INSERT that leaves the column out.
            modify_server_default=DefaultClause(text("NULL")) if stored.server_default else False,
        )
        if change.has_changes():
            diff.column_ops += grouped(diff.model, [change])


def _settings(type_: Any, indexes: Any, nullable: Any) -> list[Any]:
    trees = {(index.column, fingerprint(index), index.standby) for index in indexes}
    return [format_of(type_), limits_of(type_), trees, nullable]


def _is_unique(item: Any) -> bool:
    return isinstance(item, UniqueConstraint) or bool(getattr(item, "unique", False))


def _is_simple(item: Any) -> bool:
    has_options = any(value is not None for value in item.dialect_kwargs.values())
    if isinstance(item, Index):
        return not has_options and all(isinstance(part, Column) for part in item.expressions)
    return isinstance(item, UniqueConstraint) and not (has_options or item.deferrable)
