"""What migrations use of Alembic's and SQLAlchemy's private names, in one place to break."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from alembic.autogenerate import render
from alembic.autogenerate.api import AutogenContext
from alembic.operations.batch import ApplyBatchImpl
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column
from sqlalchemy.types import TypeEngine


def unattached(column: Column[Any]) -> Column[Any]:
    """A copy that can join a table, whether or not the original has."""
    return column._copy()


def render_column(context: AutogenContext, column: Column[Any]) -> str:
    return render._render_column(column, context)


def render_type(context: AutogenContext, type_: TypeEngine[Any]) -> str:
    return render._repr_type(type_, context)


def rendering_batch(context: AutogenContext) -> AbstractContextManager[None]:
    return context._within_batch()


def batch_copy_name(table: str) -> str:
    return ApplyBatchImpl._calc_temp_name(table)


def owns_transaction(context: MigrationContext) -> bool:
    """False where env.py began the transaction itself, so that Alembic may not commit it."""
    return not context._in_external_transaction


def intercept(context: MigrationContext, around: Callable[..., Any]) -> Callable[[], None]:
    """Passes each operation's statements to `around(statement, send)`. Returns how to stop."""
    send = context.impl._exec

    def intercepted(statement: Any, *args: Any, **kw: Any) -> Any:
        return around(statement, lambda: send(statement, *args, **kw))

    vars(context.impl)["_exec"] = intercepted
    return lambda: delattr(context.impl, "_exec")
