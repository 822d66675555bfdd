"""Where this package overrides SQLAlchemy's compiler and execution context.

The compiler hooks work on the final Core statement, after the ORM has added its joins, criteria
and subqueries. They form an allow-list: each use that is known to be right is rewritten into plain
columns and parameters, so an encrypted column or value that still reaches the compiler is refused.
"""

from __future__ import annotations

from functools import cache

from sqlalchemy.sql.compiler import SQLCompiler

from sqla_searchcrypt import usage_log
from sqla_searchcrypt.crypto.forking import delaying_forks
from sqla_searchcrypt.sql.runtime import tenancy


@cache
@delaying_forks()
def install() -> None:
    """Puts the guard into every compiler, whatever its dialect and whenever its engine was made.

    `@compiles` would not do: an application's own rule for the same class replaces it.
    """
    # The rules are half of the package, and only a process with protected columns needs them.
    from sqla_searchcrypt.sql.compat import names
    from sqla_searchcrypt.sql.hooks import execution_hooks
    from sqla_searchcrypt.sql.hooks.guard import Guard, guarded

    names.require(Guard)
    extra: list[type] = []
    # For the statements that were compiled and cached before now.
    SQLCompiler.searchcrypt_plan = None  # type: ignore[attr-defined]
    SQLCompiler.__new__ = staticmethod(  # type: ignore[method-assign]
        lambda cls, *args, **kw: object.__new__(guarded(cls, *extra))
    )
    execution_hooks.install()
    tenancy.install()
    if usage_log.is_on():
        from sqla_searchcrypt.sql.hooks import usage_hooks

        extra.append(usage_hooks.UsageHooks)
        usage_hooks.install()
