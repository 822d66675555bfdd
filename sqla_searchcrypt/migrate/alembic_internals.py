"""What migrations use of Alembic's private names, in one place to break."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from inspect import isfunction
from typing import Any
from weakref import WeakKeyDictionary

import alembic
from alembic import util
from alembic.autogenerate import render
from alembic.autogenerate.api import AutogenContext
from alembic.ddl.impl import DefaultImpl
from alembic.operations.batch import ApplyBatchImpl, BatchOperationsImpl
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import SearchCryptError

# By owner. A function stands for the attributes that it sets or calls: where this module replaces
# one, it matters that Alembic still goes through it.
_NEEDED: dict[Any, str] = {
    util: "DispatchPriority",
    render: "_render_column _repr_type render_op",
    AutogenContext: "_within_batch",
    ApplyBatchImpl: "_calc_temp_name",
    DefaultImpl: "_exec cast_for_batch_migrate render_ddl_sql_expr",
    BatchOperationsImpl: "impl flush _should_recreate",
    DefaultImpl.execute: "_exec",
    DefaultImpl.create_table: "_exec",
    MigrationContext.__init__: "_in_external_transaction on_version_apply_callbacks",
    MigrationContext.run_migrations: "on_version_apply_callbacks",
    BatchOperationsImpl.__init__: "batch copy_from naming_convention partial_reordering"
    " reflect_args reflect_kwargs schema table_args table_kwargs table_name",
}
_takers: WeakKeyDictionary[DefaultImpl, Callable[..., None]] = WeakKeyDictionary()


@cache
def require() -> None:
    """Refuses an Alembic that lacks any of these names, before a migration relies on one."""
    missing = [
        f"{getattr(owner, '__qualname__', owner.__name__)}.{name}"
        for owner, names in _NEEDED.items()
        for name in names.split()
        if name not in (owner.__code__.co_names if isfunction(owner) else dir(owner))
    ]
    if missing:
        raise SearchCryptError(
            f"Alembic {alembic.__version__} lacks {', '.join(missing)}, without which a migration"
            " is not safe; install alembic>=1.19,<1.21"
        )


def render_column(context: AutogenContext, column: Column[Any]) -> str:
    return render._render_column(column, context)


def render_type(context: AutogenContext, type_: TypeEngine[Any]) -> str:
    return render._repr_type(type_, context)


def rendering_batch(context: AutogenContext) -> AbstractContextManager[None]:
    return context._within_batch()


@contextmanager
def mending_sql(context: AutogenContext, mend: Callable[[str, bool], str]) -> Iterator[None]:
    """Passes the SQL that Alembic writes into a script through `mend(sql, is_index)`."""
    impl = context.migration_context.impl
    spell = impl.render_ddl_sql_expr

    def mended(expression: Any, **options: Any) -> str:
        return mend(spell(expression, **options), bool(options.get("is_index")))

    vars(impl)["render_ddl_sql_expr"] = mended
    try:
        yield
    finally:
        delattr(impl, "render_ddl_sql_expr")


def batch_copy_name(table: str) -> str:
    return ApplyBatchImpl._calc_temp_name(table)


def owns_transaction(context: MigrationContext) -> bool:
    """Tells whether Alembic may commit, which it may not if env.py began the transaction itself."""
    return not context._in_external_transaction


def intercept(context: MigrationContext, around: Callable[..., Any]) -> Callable[[], None]:
    """Passes each operation's statements to `around(statement, send)`. Returns how to stop.

    `send` takes the statement, or another in its place.
    """
    send = context.impl._exec

    def intercepted(statement: Any, *args: Any, **kw: Any) -> Any:
        return around(statement, lambda final: send(final, *args, **kw))

    vars(context.impl)["_exec"] = intercepted
    return lambda: delattr(context.impl, "_exec")


def take_batches(context: MigrationContext, around: Callable[..., None]) -> Callable[[], None]:
    """Passes each batch that would rebuild a table to `around(batch, rebuild)`.

    Returns how to stop.
    """
    _wrap_flush()
    _takers[context.impl] = around
    return partial(_takers.__delitem__, context.impl)


@cache
def _wrap_flush() -> None:
    """Wraps `flush` on the class, since with recreate="always" a batch asks its context nothing."""
    flush = BatchOperationsImpl.flush

    def offered(batch: Any) -> None:
        around = _takers.get(batch.impl)
        if around and batch._should_recreate():
            around(batch, partial(flush, batch))
        else:
            flush(batch)

    BatchOperationsImpl.flush = offered  # type: ignore[method-assign, assignment]


def describes_table(batch: Any) -> bool:
    """Tells whether the script describes the batch's table itself, as with `copy_from`."""
    extras = (batch.table_args, batch.table_kwargs, batch.reflect_args)
    return batch.copy_from is not None or any(extras) or len(batch.reflect_kwargs["listeners"]) > 1


def operations_of(batch: Any) -> list[tuple[str, Any, Any]]:
    """Lists the name and the arguments of each operation in a batch."""
    return list(batch.batch)


def casts(batch: Any, stored: Column[Any], type_: TypeEngine[Any]) -> bool:
    """Tells whether Alembic would convert the column's values to its new type."""
    transfer = {"expr": stored}
    batch.impl.cast_for_batch_migrate(stored, transfer, type_)
    return transfer["expr"] is not stored
