"""Joins Alembic once it is imported, so that neither env.py nor a script has to ask for it."""

from __future__ import annotations

from contextlib import suppress
from functools import cache, wraps
from typing import Any

from sqla_searchcrypt.migrate import autogenerate
from sqla_searchcrypt.migrate.after_import import after_import


def register() -> None:
    autogenerate.register()
    after_import("alembic", _guard_writes)


@cache
def _guard_writes() -> None:
    from alembic import op
    from alembic.operations import Operations

    # Alembic has no event for the start of a run, but makes one of these for each.
    start = Operations.__init__

    @wraps(start)
    def watched(operations: Operations, *args: Any, **keywords: Any) -> None:
        start(operations, *args, **keywords)
        _watch(operations.migration_context)

    Operations.__init__ = watched  # type: ignore[method-assign, assignment]
    running = None
    with suppress(NameError, AttributeError):  # how `op` says that no migration is running
        running = op.get_context()
    if running is not None:  # a script is the first to import this package
        _watch(running)


def _watch(context: Any) -> None:
    # Late, so that an application which never migrates does not load it.
    from sqla_searchcrypt.migrate import write_guard

    write_guard.watch(context)
