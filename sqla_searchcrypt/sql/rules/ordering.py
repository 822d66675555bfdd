"""ORDER BY.

order_by(pay.desc())      ORDER BY pay_ope DESC                   -- a range index
order_by(name)            ORDER BY <its rank by the look-up>      -- Scan()
"""

from __future__ import annotations

import operator

from sqla_searchcrypt.sql.compiling import keys
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.scopes import Scope


class Ordering(Rule):
    def select(self, sql: Compilation, scope: Scope) -> None:
        given = scope.order_by
        scope.order_by = [keys.rewritten(sql, key, keys.order_of, "ORDER BY") for key in given]
        scope.is_rearranged |= any(map(operator.is_not, given, scope.order_by))
