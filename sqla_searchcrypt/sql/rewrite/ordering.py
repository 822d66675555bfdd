"""ORDER BY.

order_by(pay.desc())      ORDER BY pay_ope DESC                           -- a range index
order_by(name)            ORDER BY <its rank by a look-up>              -- Scan()
order_by(age).limit(5)    ORDER BY age_ope, <its rank by a look-up>     -- buckets
"""

from __future__ import annotations

import operator

from sqlalchemy import ClauseElement

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.scope import Scope
from sqla_searchcrypt.sql.ir.syntax import directed, redirected
from sqla_searchcrypt.sql.rewrite import keys


class Ordering(Rule):
    def select(self, ctx: Context, scope: Scope) -> None:
        given, is_page = scope.order_by, private.has_row_limit(scope.statement)
        scope.order_by = [
            new
            for key in given
            for new in (is_page and _by_buckets(ctx, key))
            or [keys.rewritten(ctx, key, keys.order_of, "ORDER BY")]
        ]
        scope.is_rearranged |= any(map(operator.is_not, given, scope.order_by))


def _by_buckets(ctx: Context, key: ClauseElement) -> list[ClauseElement]:
    """Makes the bucket a sort key of its own, so that no bucket after the page is read."""
    bare, modifiers = directed(key)
    value = named(ctx, bare)
    column = ctx.encrypted(value) if ctx.is_concerned(value) else None
    if not isinstance(column, EncryptedColumn):
        return []
    indexes = (column.searchable.buckets, column.searchable.within_buckets)
    return [redirected(column.term(index), modifiers) for index in indexes if index]
