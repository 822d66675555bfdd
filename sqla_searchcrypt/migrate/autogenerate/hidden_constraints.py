"""Hides from Alembic the unique keys that only the model has, and the ciphertexts' CHECKs."""

from __future__ import annotations

from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops

from sqla_searchcrypt.columns.ciphertext_check import is_ciphertext_check
from sqla_searchcrypt.columns.unique_keys import hide_unique_keys, show_unique_keys


def before_comparing(context: AutogenContext) -> None:
    for table in context.table_key_to_table.values():
        hide_unique_keys(table)


def after_comparing(context: AutogenContext) -> None:
    for table in context.table_key_to_table.values():
        show_unique_keys(table)


def keep_ciphertext_checks(changes: ops.ModifyTableOps) -> None:
    """Removes the drops of ciphertext CHECKs that Alembic's optional comparison generates."""
    changes.ops = [operation for operation in changes.ops if not _drops_check(operation)]


def _drops_check(operation: ops.MigrateOperation) -> bool:
    if not isinstance(operation, ops.DropConstraintOp) or operation.constraint_type != "check":
        return False
    return is_ciphertext_check(getattr(operation.to_constraint(), "sqltext", ""))
