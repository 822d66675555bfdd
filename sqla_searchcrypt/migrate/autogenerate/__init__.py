"""Has `alembic revision --autogenerate` write this package's operations."""

from __future__ import annotations

from functools import cache
from typing import Any

from sqla_searchcrypt.migrate.after_import import after_import


def register() -> None:
    # Alembic takes longer to import than this whole package, and most processes never use it.
    # Its plugin entry point would do only where this package's metadata is installed.
    after_import("alembic", _add_comparators)


@cache
def _add_comparators() -> None:
    from alembic.autogenerate import comparators
    from alembic.util import DispatchPriority

    comparators.dispatch_for("autogenerate", priority=DispatchPriority.FIRST)(_prepare)
    # Last, to edit the operations that Alembic's own comparison has come up with.
    comparators.dispatch_for("table", priority=DispatchPriority.LAST)(_note_table)
    comparators.dispatch_for("autogenerate", priority=DispatchPriority.LAST)(_revise)


# These import late, so that an application which never autogenerates does not load the rest.


def _prepare(context: Any, upgrade: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.descriptive import before_comparing

    before_comparing(context)


def _note_table(*args: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.revising import note_table

    note_table(*args)


def _revise(*args: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.revising import revise

    revise(*args)
