"""Has `alembic revision --autogenerate` write this package's operations."""

from __future__ import annotations

from typing import Any

from alembic.autogenerate import comparators
from alembic.util import DispatchPriority


def register() -> None:
    # Last, to edit the operations that Alembic's own comparison has come up with.
    comparators.dispatch_for("table", priority=DispatchPriority.LAST)(_note_table)
    comparators.dispatch_for("autogenerate", priority=DispatchPriority.LAST)(_revise)


# These import late, so that an application which never autogenerates does not load the rest.


def _note_table(*args: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.revising import note_table

    note_table(*args)


def _revise(*args: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.revising import revise

    revise(*args)
