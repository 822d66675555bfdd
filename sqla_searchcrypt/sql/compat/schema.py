"""What SQLAlchemy keeps private in tables and constraints."""

from __future__ import annotations

from typing import Any

from sqlalchemy import DDL, Table, UniqueConstraint


class DescriptiveUniqueConstraint(UniqueConstraint):
    """Can be found in `table.constraints`, and is never named, created or copied."""

    def __init__(self, *keys: str) -> None:
        super().__init__(*keys)
        self._type_bound = True
        self._create_rule = _never

    def describe(self, table: Table) -> None:
        self._set_parent(table)  # without the event, which would apply a naming convention


def _never(compiler: Any) -> bool:
    return False


def ddl_after_create(table: Table) -> list[str]:
    """Returns the text of each `DDL` that is run once the table has been created."""
    return [ddl.statement for ddl in table.dispatch.after_create if isinstance(ddl, DDL)]
