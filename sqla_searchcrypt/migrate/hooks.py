"""Joins Alembic once it is imported, so that neither env.py nor a script has to ask for it."""

from __future__ import annotations

from contextlib import suppress
from functools import cache, wraps
from typing import Any

from sqla_searchcrypt.migrate.after_import import after_import


def register() -> None:
    # Alembic takes longer to import than this whole package, and most processes never use it.
    # Its plugin entry point would do only where this package's metadata is installed.
    after_import("alembic", _add_comparators)
    after_import("alembic", _guard_writes)


@cache
def _guard_writes() -> None:
    from alembic import op
    from alembic.operations import AbstractOperations, Operations

    # Alembic has no event for the start of a run, but makes one of these for each.
    start = Operations.__init__

    @wraps(start)
    def watched(operations: Operations, *args: Any, **keywords: Any) -> None:
        start(operations, *args, **keywords)
        _watch(operations.migration_context)

    Operations.__init__ = watched  # type: ignore[method-assign, assignment]
    invoke = AbstractOperations.invoke

    @wraps(invoke)
    def prepared(operations: AbstractOperations, operation: Any) -> Any:
        from sqla_searchcrypt.migrate.steps.copy_triggers import before_operation

        before_operation(operations.migration_context, operation)
        return invoke(operations, operation)

    AbstractOperations.invoke = prepared  # type: ignore[method-assign, assignment]
    running = None
    with suppress(NameError, AttributeError):  # how `op` says that no migration is running
        running = op.get_context()
    if running is not None:  # a script is the first to import this package
        _watch(running)


def _watch(context: Any) -> None:
    # Late, so that an application which never migrates does not load it.
    from sqla_searchcrypt.migrate.checks import write_guard

    write_guard.watch(context)


@cache
def _add_comparators() -> None:
    from alembic import util
    from alembic.autogenerate import comparators

    if not hasattr(util, "DispatchPriority"):
        # Not now, since an application may import Alembic and never migrate.
        comparators.dispatch_for("schema")(_refuse_old_alembic)
        return
    first, last = util.DispatchPriority.FIRST, util.DispatchPriority.LAST
    comparators.dispatch_for("autogenerate", priority=first)(_prepare)
    # Last, to edit the operations that Alembic's own comparison has come up with.
    comparators.dispatch_for("table", priority=last)(_note_table)
    comparators.dispatch_for("autogenerate", priority=last)(_revise)


# These import late, so that an application which never autogenerates does not load the rest.


def _refuse_old_alembic(*args: Any) -> Any:
    from sqla_searchcrypt.migrate import alembic_internals, stopping

    with stopping.stopping():
        alembic_internals.require()


def _prepare(context: Any, upgrade: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.comparators import before_comparing

    before_comparing(context)


def _note_table(*args: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.comparators import note_table

    note_table(*args)


def _revise(*args: Any) -> Any:
    from sqla_searchcrypt.migrate.autogenerate.comparators import revise

    revise(*args)
