"""GROUP BY. Equal values have different ciphertexts, so a group returns any one of them.

select(name, func.count()).group_by(name)
SELECT min(name), count(*) … GROUP BY name_bidx
"""

from __future__ import annotations

import operator

from sqlalchemy import ClauseElement

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling import keys
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.scopes import Scope
from sqla_searchcrypt.sql.compiling.shapes import without_distinct


class Grouping(Rule):
    def select(self, sql: Compilation, scope: Scope) -> None:
        given = scope.group_by
        values = [keys.named(sql, key) for key in given]
        found: list[ClauseElement] = []
        for key, value in zip(given, values, strict=True):
            found += keys.for_grouping(sql, value, values, "GROUP BY") or [key]
        if given and private.select_clauses(scope.statement)["having"]:
            # MariaDB's HAVING sees only what is selected or grouped, and terms are not selected.
            for output in scope.outputs:
                carrier = sql.output_carrier(output)
                if carrier and carrier.key_positions(values) is not None:
                    found += keys.for_grouping(sql, without_distinct(output), values, "GROUP BY")
        scope.is_rearranged |= len(found) > len(given) or any(map(operator.is_not, given, found))
        scope.group_by = found
