"""Where this package overrides SQLAlchemy's compiler and execution context.

The compiler hooks work on the final Core statement, after the ORM has added its joins, criteria
and subqueries. They form an allow-list: each use that is known to be right is rewritten into plain
columns and parameters, so an encrypted column or value that still reaches the compiler is refused.
"""

from __future__ import annotations

from functools import cache

from sqlalchemy.sql.compiler import SQLCompiler

from sqla_searchcrypt.sql.compat.hooks.dialect_hooks import hooks_for
from sqla_searchcrypt.sql.compat.hooks.expression_hooks import ExpressionHooks
from sqla_searchcrypt.sql.compat.hooks.select_hooks import SelectHooks
from sqla_searchcrypt.sql.compat.hooks.write_hooks import WriteHooks
from sqla_searchcrypt.sql.runtime import tenancy


class Guard(ExpressionHooks, SelectHooks, WriteHooks):
    """Comes before the dialect's own compiler class."""


@cache
def _guarded(compiler: type) -> type:
    if issubclass(compiler, Guard):
        return compiler
    bases = (*hooks_for(compiler), Guard, compiler)
    return type(compiler.__name__, bases, {"__module__": compiler.__module__})


@cache
def install() -> None:
    """Puts the guard into every compiler, whatever its dialect and whenever its engine was made.

    `@compiles` would not do: an application's own rule for the same class replaces it.
    """
    # For the statements that were compiled and cached before now.
    SQLCompiler.searchcrypt_plan = None  # type: ignore[attr-defined]
    SQLCompiler.__new__ = staticmethod(  # type: ignore[method-assign]
        lambda cls, *args, **kw: object.__new__(_guarded(cls))
    )
    tenancy.install()
