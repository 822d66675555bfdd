"""Keeps a migration from changing a column that ciphertexts are bound to."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from alembic.operations import ops
from sqlalchemy import Integer, String

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.migrate.checks.obstacles import Obstacle, PendingChanges
from sqla_searchcrypt.migrate.layout import Layout, row_columns
from sqla_searchcrypt.sql.types.bound_columns import kind_of, problem_with


def refuse_breaking_bindings(old: Layout, new: Layout, dropped: set[str], stock: list[Any]) -> None:
    """Refuses a change to a column that cells are bound to. Alembic's own operations run first, so
    it does not help to unbind in the same revision.
    """
    changed = {*dropped, *new.types, *(op.column_name for op in stock if _changes_values(op))}
    kept_keys = {new.field_of(name).key_name for name in new.types}
    for name, type_ in old.types.items():
        if name in dropped and old.field_of(name).key_name not in kept_keys:
            continue
        for bound in sorted(changed.intersection(row_columns(type_))):
            setting = "bind_to" if bound in type_.bind_to else "owner"
            raise SchemaError(
                f"{old.table}.{name} is bound to {bound}, and would not decrypt once that is"
                f" dropped, encrypted or converted. Change {setting}= in a revision before this"
                " one; or, for a rename, first apply one with op.alter_column(new_column_name=...)"
            )


def _changes_values(operation: Any) -> bool:
    if not isinstance(operation, ops.AlterColumnOp) or operation.modify_type is None:
        return False
    before, after = operation.existing_type, operation.modify_type
    if before is None or kind_of(before) is not kind_of(after):
        return True
    if kind_of(after) is String:
        was, becomes = (getattr(type_, "length", None) or 2**63 for type_ in (before, after))
        return becomes < was
    return kind_of(after) is not Integer


def unreliable_bound_columns(pending: PendingChanges) -> Iterator[Obstacle]:
    """Reports the columns whose type in the database, unlike the model's, does not suit
    `bind_to`.
    """
    for new in (replacement.new for replacement in pending.replacements):
        if not pending.at_upgrade or new is None or not isinstance(new.type, Encrypted):
            continue
        for name in (name for name in row_columns(new.type) if name not in pending.unsettled):
            # Only PostgreSQL gives a CHAR back padded. Elsewhere it is how a Uuid is stored.
            pads = pending.backend.pads_char
            if problem := problem_with(pending.table.c.get(name), char_is_padded=pads):
                subject = f"{pending.table.name}.{new.name}"
                yield Obstacle(subject, f"it cannot be bound to {name}", problem)
