"""`count`.

func.count(name)                count(name)
func.count(name.distinct())     count(DISTINCT name_bidx)
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ClauseElement
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.sql.ir import ids
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.syntax import call_in, unwrapped, without_distinct
from sqla_searchcrypt.sql.rewrite import keys


class Counting(Rule):
    def expression(self, ctx: Context, element: ClauseElement) -> ClauseElement | None:
        name, arguments = call_in(element)
        if name != "count" or len(arguments) != 1 or not isinstance(element, Function):
            return None
        (argument,) = arguments
        value = without_distinct(argument)
        if value is argument:
            expr = ctx.encrypted(value)
            return Function("count", expr.presence()) if expr else None
        key: Any = keys.rewritten(ctx, value, keys.identity_of, "COUNT(DISTINCT)")
        # Ids may not go through func.distinct(), whose result has no type.
        by_function = isinstance(unwrapped(argument), Function) and ids.of(value)
        return Function("count", key.distinct()) if key is not value or by_function else None
