"""Plans the migration of one existing table, and merges it with Alembic's own operations."""

from __future__ import annotations

from functools import partial
from typing import Any

from alembic.operations import ops

from sqla_searchcrypt.indexes.fingerprints import index_name
from sqla_searchcrypt.migrate.autogenerate.column_changes import plan_columns, plan_plaintext_drops
from sqla_searchcrypt.migrate.autogenerate.column_renames import (
    plan_renames,
    refuse_possible_renames,
)
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import (
    grouped,
    moved_uniques,
    split_by_phase,
    with_temporary_uniques,
)
from sqla_searchcrypt.migrate.autogenerate.directives import Call
from sqla_searchcrypt.migrate.autogenerate.index_changes import plan_indexes
from sqla_searchcrypt.migrate.autogenerate.recreate_constraints import (
    RecreatedConstraints,
    no_longer_enforced,
    unusable_indexes,
)
from sqla_searchcrypt.migrate.autogenerate.stages import plan_stages
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.autogenerate.unrecorded_columns import reconcile_history
from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.checks.bindings import refuse_breaking_bindings
from sqla_searchcrypt.migrate.checks.collations import ignored_differences
from sqla_searchcrypt.migrate.checks.dependents import obstacles_to_filling, rules_that_end
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges, Replacement
from sqla_searchcrypt.migrate.checks.replacements import obstacles_in


def plan_table(diff: TableDiff) -> tuple[list[Any], list[Obstacle]]:
    """Returns all of the table's operations in their order, and the obstacles to them.

    The list of operations is empty if Alembic's own will do as they are.
    """
    reconcile_history(diff)
    refuse_breaking_bindings(diff.old, diff.new, diff.dropped, diff.alembic_ops)
    plan_renames(diff)
    refuse_possible_renames(diff)
    plan_columns(diff)
    plan_indexes(diff)
    plan_plaintext_drops(diff)
    to_stages = plan_stages(diff)
    moved = moved_uniques(diff.alembic_ops, diff.stored, diff.removed)
    if diff.early_ops or diff.column_ops or diff.index_ops or moved:
        constraints = RecreatedConstraints(diff)
        return _in_order(diff, constraints, moved), [*_obstacles(diff, constraints), *to_stages]
    altered = (op.column_name for op in diff.alembic_ops if isinstance(op, ops.AlterColumnOp))
    if diff.new.types.keys().isdisjoint(altered):
        return [], to_stages
    return grouped(diff.model, diff.alembic_ops), to_stages


def _in_order(diff: TableDiff, constraints: RecreatedConstraints, moved: list[Any]) -> list[Any]:
    kept = [op for op in diff.alembic_ops if not _is_superseded(diff, op)]
    removals, others, creations = split_by_phase(kept)
    removals, creations = constraints.merged_with(removals, creations)
    if diff.backend.commits_ddl:
        removals, creations = with_temporary_uniques(moved, removals, creations)
    fills = [op for op in diff.index_ops if op.forward and op.forward.function == "fill_index"]
    return [
        *grouped(diff.model, removals),
        *constraints.verbatim_removals(),
        *diff.early_ops,
        *grouped(diff.model, others),
        *diff.column_ops,
        *(op for op in diff.index_ops if op not in fills),
        *grouped(diff.model, creations),
        *fills,
    ]


def _is_superseded(diff: TableDiff, operation: Any) -> bool:
    """Tells whether a planned operation does the work of this one of Alembic's."""
    if isinstance(operation, ops.AddColumnOp):
        return operation.column.name in diff.created
    if isinstance(operation, (ops.DropColumnOp, ops.AlterColumnOp)):
        return operation.column_name in diff.removed
    if isinstance(operation, (ops.CreateIndexOp, ops.DropIndexOp)):
        old = {tree.name for name, (tree, _) in diff.trees.items() if name in diff.removed}
        new = (index for name, index in diff.new.indexes.items() if name in diff.created)
        return operation.index_name in old | {index_name(diff.model.name, index) for index in new}
    return False


def _obstacles(diff: TableDiff, constraints: RecreatedConstraints) -> list[Obstacle]:
    goes_first = partial(_is_dropped_first, diff)
    pending = PendingChanges(diff.connection, diff.stored, diff.replacements, False, goes_first)
    encrypted = (diff.changed & set(diff.new.types)) - set(diff.old.types)
    calls = (operation.forward for operation in diff.index_ops)
    fills = any(
        isinstance(call, Call) and call.function == "add_index" and not call.args[1].standby
        for call in calls
    )
    return [
        *obstacles_in(pending),
        *(obstacles_to_filling(diff.connection, diff.stored) if fills else ()),
        *unusable_indexes(diff.model, encrypted),
        *no_longer_enforced(diff.model, encrypted, constraints),
        *_after_copies(diff),
    ]


def _after_copies(diff: TableDiff) -> list[Obstacle]:
    """Warns of what is lost with each plain column that goes after a `copy_column`."""
    changes = [
        Replacement(diff.stored.c[source], diff.columns[target])
        for source, target in diff.past.copies.items()
        if source in diff.dropped and target in diff.new.types
    ]
    pending = PendingChanges(diff.connection, diff.stored, changes, True)
    return [*ignored_differences(pending), *rules_that_end(pending)]


def _is_dropped_first(diff: TableDiff, dependent: Dependent) -> bool:
    """Tells whether the script drops this dependent before it replaces the column."""
    if dependent.kind == "generated column":
        return dependent.name in diff.dropped
    dropped = (op for op in diff.alembic_ops if isinstance(op, ops.DropConstraintOp))
    is_dropped = not dependent.owner and any(op.constraint_name == dependent.name for op in dropped)
    return dependent.is_movable or is_dropped
