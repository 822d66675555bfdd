"""The entries that this package adds to Alembic's list of operations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from alembic.operations import ops
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.indexes.terms import Terms


@dataclass
class EncryptedColumn:
    """An encrypted column with its own indexes, to be rendered as an `sa.Column`."""

    name: str
    type: Encrypted
    indexes: Sequence[Terms]
    nullable: bool | None
    comment: str | None


@dataclass
class Value:
    """A column's value, to be rendered as a Python literal."""

    value: Any


@dataclass
class Function:
    """A function that is written into the script, and the module that it needs."""

    source: str
    module: str


@dataclass
class Call:
    """A call of one of the functions in `migrate.operations`."""

    function: str
    args: Sequence[Any] = ()
    keywords: dict[str, Any] = field(default_factory=dict)


@dataclass
class Refusal:
    """A `raise` statement, which stands where a downgrade cannot be written."""

    reason: str


@dataclass(eq=False)
class Directive(ops.MigrateOperation):
    """One of this package's operations: its line in the upgrade, and that in the downgrade."""

    forward: Call | Refusal | None
    backward: Call | Refusal | None

    def reverse(self) -> Directive:
        return Directive(self.backward, self.forward)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        """Returns what `alembic check` prints for this operation."""
        if not isinstance(self.forward, Call):
            return ("searchcrypt",)
        names = (
            arg
            if isinstance(arg, TypeEngine)
            else getattr(arg, "column", getattr(arg, "name", arg))
            for arg in self.forward.args
        )
        return (f"searchcrypt.{self.forward.function}", *names)


@dataclass(eq=False)
class Verbatim(ops.MigrateOperation):
    """A pair of lists of Alembic's operations, for a downgrade that Alembic could not derive."""

    forward: Sequence[ops.MigrateOperation]
    backward: Sequence[ops.MigrateOperation]

    def reverse(self) -> Verbatim:
        return Verbatim(self.backward, self.forward)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("searchcrypt",)


class Batch(ops.ModifyTableOps):
    """Operations that are rendered in batch mode whatever env.py says, since SQLite needs it."""

    def reverse(self) -> Batch:
        return Batch(self.table_name, [op.reverse() for op in self.ops[::-1]], schema=self.schema)
