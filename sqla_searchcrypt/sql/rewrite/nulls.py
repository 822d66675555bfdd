"""IS NULL needs no index, since NULL is stored as NULL. Only Python knows of an erasure.

name.is_(None)      name IS NULL
"""

from __future__ import annotations

from functools import partial

from sqlalchemy.sql.elements import Null

from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.evaluate.searches import equal_to
from sqla_searchcrypt.sql.evaluate.unreadable import SKIP_OPTION
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.comparison import MIRRORED, Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.syntax import unwrapped
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types import refusals


class Nulls(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        expr = ctx.encrypted(test.left) if isinstance(unwrapped(test.right), Null) else None
        if expr is None or test.op not in MIRRORED:
            return None
        if expr.field.owner and ctx.scope.parent is None and isinstance(expr, EncryptedColumn):
            return test.between(expr.column, test.right)  # An index or a CHECK sees what is stored.
        if ctx.is_evaluated:
            ctx.plan.checks.append(partial(_refuse_if_skipping, expr.field.label))
        if (test.in_python or expr.searchable.spans_owners) and not expr.is_choice:
            search = partial(equal_to, [None], expr.field.codec, test.op, id)
            found = ClientPredicate(test, None, [expr], search=lambda parameters: search())
            found.tests_presence = True
            return found
        if test.in_python:
            return ClientPredicate(test, None)
        return test.between(expr.presence(), test.right)


def _refuse_if_skipping(label: str, rows: list[Row], execution: Execution) -> None:
    """Keeps a session from taking an object's unreadable cell for NULL, as the database won't."""
    if execution.options.get(SKIP_OPTION):
        what = f"a test for NULL that the session evaluates under {SKIP_OPTION}"
        raise refusals.operation(label, what, 'pass synchronize_session="fetch"')
