"""Plans the operations that add, fill and drop the indexes of a table's encrypted columns."""

from __future__ import annotations

from typing import Any

from alembic.operations import ops

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import (
    grouped,
)
from sqla_searchcrypt.migrate.autogenerate.directives import (
    Directive,
    Refusal,
)
from sqla_searchcrypt.migrate.autogenerate.table_diff import TableDiff
from sqla_searchcrypt.migrate.layout import member_names


def plan_indexes(diff: TableDiff) -> None:
    """Plans an operation for each changed index that no column operation deals with."""
    removals: list[Any] = []
    for sibling, index in diff.old.indexes.items():
        if not _goes_with_its_column(diff, index) and not _is_unchanged(diff, sibling):
            removals.append(diff.reversible("drop_index", index, on=diff.old.members(index)))
            diff.removed.add(diff.stored_names[sibling])
    recorded = {diff.stored_names[sibling] for sibling in diff.old.indexes}
    for sibling in sorted(set(diff.trees) - recorded):
        if (sibling in diff.dropped or sibling in diff.new.indexes) and not _is_unchanged(
            diff, sibling
        ):
            removals += _drop_unrecorded(diff, sibling)
    diff.early_ops += removals

    for sibling, index in diff.new.indexes.items():
        if _goes_with_its_column(diff, index):
            continue
        on, old = diff.new.members(index), diff.old.indexes.get(sibling)
        fill = Directive(diff.call("fill_index", index, on=on), None)
        if _is_unchanged(diff, sibling):
            if old is None:
                diff.record_ops.append(fill)
                diff.index_ops.append(fill)
            elif old.standby and not index.standby:
                is_renamed = not diff.created.isdisjoint([sibling, *member_names(index)])
                (diff.index_ops if is_renamed else diff.online_ops).append(fill)
        elif sibling in diff.added or diff.stored_names[sibling] in diff.removed:
            diff.index_ops.append(diff.reversible("add_index", index, on=on))
            diff.created.add(sibling)
        else:
            diff.index_ops.append(fill)  # a sibling that another program made


def _goes_with_its_column(diff: TableDiff, index: Terms) -> bool:
    return not index.is_compound and index.fields[0].column in diff.changed


def _is_unchanged(diff: TableDiff, sibling: str) -> bool:
    index = diff.new.indexes.get(sibling)
    return bool(index and diff.is_built(index) and diff.changed.isdisjoint(member_names(index)))


def _drop_unrecorded(diff: TableDiff, sibling: str) -> list[Any]:
    """Returns Alembic's operations that drop a sibling whose settings no revision gives."""
    stored = diff.stored.c[sibling]
    diff.removed.add(sibling)
    reason = f"no revision gives the old settings of {stored}: write their add_index() here"
    diff.index_ops.append(Directive(None, Refusal(reason)))
    return grouped(
        diff.model,
        [
            ops.DropIndexOp.from_index(diff.trees[sibling][0]),
            ops.DropColumnOp.from_column_and_tablename(
                stored.table.schema, stored.table.name, stored
            ),
        ],
    )
