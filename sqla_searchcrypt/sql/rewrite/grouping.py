"""GROUP BY. Equal values have different ciphertexts, so a group returns any one of them.

select(name, func.count()).group_by(name)
SELECT min(name), count(*) … GROUP BY name_bidx
"""

from __future__ import annotations

import operator
import re
from typing import Any

from sqlalchemy import ClauseElement
from sqlalchemy.sql import visitors

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.scope import Scope
from sqla_searchcrypt.sql.ir.syntax import call_in, without_distinct
from sqla_searchcrypt.sql.rewrite import keys, raw_keys
from sqla_searchcrypt.sql.types import refusals

_ROLLUP = re.compile(r"\brollup\b", re.IGNORECASE)


class Grouping(Rule):
    def group_by(self, ctx: Context, scope: Scope) -> None:
        given = scope.group_by
        values = [named(ctx, key) for key in given]
        found: list[ClauseElement] = []
        for key, value in zip(given, values, strict=True):
            found += _instead(ctx, scope, value, values) or [key]
        if given and private.select_clauses(scope.statement)["having"]:
            # MariaDB's HAVING sees only what is selected or grouped, and terms are not selected.
            for output in scope.outputs:
                expr = ctx.encrypted_output(output)
                if expr and expr.key_positions(values) is not None:
                    found += _instead(ctx, scope, without_distinct(output), values)
        scope.is_rearranged |= len(found) > len(given) or any(map(operator.is_not, given, found))
        scope.group_by = found


def _instead(
    ctx: Context, scope: Scope, value: ClauseElement, among: list[ClauseElement]
) -> list[Expression]:
    found = keys.for_grouping(ctx, value, among, "GROUP BY")
    if found and _rolls_up(ctx, scope):
        # A total would show one of its rows' values for NULL, and each term would add a level.
        hint = "group without it, and add up the totals in Python"
        raise refusals.operation(analysis.label_of(ctx, value), "GROUP BY … WITH ROLLUP", hint)
    return found


def _rolls_up(ctx: Context, scope: Scope) -> bool:
    """Returns whether a rollup takes in every key of a GROUP BY."""
    if not ctx.database.has_with_rollup:
        return False
    parts: list[Any] = [part for key in scope.group_by for part in visitors.iterate(key)]
    written = " ".join([private.suffixes(scope.statement), *raw_keys.texts_in(scope.group_by)])
    return bool(_ROLLUP.search(written)) or any(call_in(part)[0] == "rollup" for part in parts)
