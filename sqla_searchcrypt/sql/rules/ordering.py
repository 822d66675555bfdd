"""ORDER BY.

order_by(pay.desc())      ORDER BY pay_ope DESC                           -- a range index
order_by(name)            ORDER BY <its rank by the look-up>              -- Scan()
order_by(age).limit(5)    ORDER BY age_ope, <its rank by the look-up>     -- buckets
"""

from __future__ import annotations

import operator

from sqlalchemy import ClauseElement

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling import keys
from sqla_searchcrypt.sql.compiling.carriers import ColumnCarrier
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.scopes import Scope
from sqla_searchcrypt.sql.compiling.shapes import directed, redirected


class Ordering(Rule):
    def select(self, sql: Compilation, scope: Scope) -> None:
        given, is_page = scope.order_by, private.has_row_limit(scope.statement)
        scope.order_by = [
            new
            for key in given
            for new in (is_page and _by_buckets(sql, key))
            or [keys.rewritten(sql, key, keys.order_of, "ORDER BY")]
        ]
        scope.is_rearranged |= any(map(operator.is_not, given, scope.order_by))


def _by_buckets(sql: Compilation, key: ClauseElement) -> list[ClauseElement]:
    """With the bucket as a key of its own, the look-up reads no further than the page's last."""
    bare, modifiers = directed(key)
    value = keys.named(sql, bare)
    column = sql.carrier(value) if sql.is_concerned(value) else None
    if not isinstance(column, ColumnCarrier):
        return []
    indexes = (column.searchable.buckets, column.searchable.within_buckets)
    return [redirected(column.term(index), modifiers) for index in indexes if index]
