"""A dialect's compiler with all the hooks before it."""

from functools import cache

from sqla_searchcrypt.sql.hooks.dialect_hooks import hooks_for
from sqla_searchcrypt.sql.hooks.expression_hooks import ExpressionHooks
from sqla_searchcrypt.sql.hooks.finishing_hooks import FinishingHooks
from sqla_searchcrypt.sql.hooks.parameter_hooks import ParameterHooks
from sqla_searchcrypt.sql.hooks.write_hooks import WriteHooks


class Guard(ParameterHooks, ExpressionHooks, FinishingHooks, WriteHooks):
    """Comes before the dialect's own compiler class."""


@cache
def guarded(compiler: type, *extra: type) -> type:
    if issubclass(compiler, Guard):
        return compiler
    bases = (*extra, *hooks_for(compiler), Guard, compiler)
    return type(compiler.__name__, bases, {"__module__": compiler.__module__})
