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
class Declared:
    """An encrypted column with its own indexes, as a script spells it."""

    name: str
    type: Encrypted
    indexes: Sequence[Terms]
    nullable: bool | None
    comment: str | None


@dataclass
class Value:
    """One that a column can hold."""

    value: Any


@dataclass
class Function:
    """Python that is written into the script, and the module that it needs."""

    source: str
    module: str


@dataclass
class Call:
    """Of a function in `operations`."""

    function: str
    args: Sequence[Any] = ()
    keywords: dict[str, Any] = field(default_factory=dict)


@dataclass
class Refusal:
    """Stands where a downgrade cannot be written."""

    reason: str


@dataclass(eq=False)
class Directive(ops.MigrateOperation):
    forward: Call | Refusal | None
    backward: Call | Refusal | None

    def reverse(self) -> Directive:
        return Directive(self.backward, self.forward)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        """What `alembic check` prints."""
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
    """Alembic's operations both ways, where the one way does not follow from the other."""

    forward: Sequence[ops.MigrateOperation]
    backward: Sequence[ops.MigrateOperation]

    def reverse(self) -> Verbatim:
        return Verbatim(self.backward, self.forward)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("searchcrypt",)


class Batch(ops.ModifyTableOps):
    """Written in batch mode whatever env.py says, since SQLite has no other way to do these."""

    def reverse(self) -> Batch:
        return Batch(self.table_name, [op.reverse() for op in self.ops[::-1]], schema=self.schema)
