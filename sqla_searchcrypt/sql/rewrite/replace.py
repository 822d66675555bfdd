"""`replace`, which Python computes.

func.replace(phone, " ", "") == "5550100"      <the look-up found it>      -- Scan()
"""

from sqlalchemy import ClauseElement

from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.ir.syntax import call_in
from sqla_searchcrypt.sql.rewrite.searching import as_text


class Replace(Rule):
    def formula(self, ctx: Context, element: ClauseElement) -> Formula | None:
        name, arguments = call_in(element)
        if name != "replace" or len(arguments) != 3:
            return None
        parts = [part for part in map(ctx.formula, arguments) if part and part.is_text]
        return Formula.applying(name, _replaced, parts) if len(parts) == 3 else None


def _replaced(*values: object) -> str | None:
    if None in values:
        return None
    text, old, new = map(as_text, values)
    return text.replace(old, new) if old else text
