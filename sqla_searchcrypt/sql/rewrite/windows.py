"""Window functions: their keys, and those that return another row's value.

func.lag(pay).over(partition_by=name, order_by=pay)
lag(pay) OVER (PARTITION BY name_bidx ORDER BY pay_ope)
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import ClauseElement, func
from sqlalchemy.sql.elements import ClauseList, Over

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.columns import Derived, may_be_encrypted
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.syntax import NAVIGATION, call_in, directed, flattened, with_function
from sqla_searchcrypt.sql.rewrite import keys, raw_keys
from sqla_searchcrypt.sql.types import refusals


class Windows(Rule):
    def encrypted(self, ctx: Context, element: ClauseElement) -> EncryptedExpr | None:
        name, arguments = call_in(element)
        # A third argument is a default, which would have to be encrypted.
        if name not in NAVIGATION or not isinstance(element, Over) or len(arguments) not in (1, 2):
            return None
        inner = ctx.encrypted(arguments[0]) if may_be_encrypted(element) else None
        return inner and _Navigation(ctx, element, inner)

    def expression(self, ctx: Context, element: ClauseElement) -> ClauseElement | None:
        if not isinstance(element, Over):
            return None
        changes = {}
        for clause, index_of in (("order_by", keys.order_of), ("partition_by", keys.identity_of)):
            given = flattened(getattr(element, clause))
            if ctx.compiler.stack:
                raw_keys.refuse_names(ctx, given)
            what = clause.replace("_", " ").upper()
            found: list[Any] = [
                keys.rewritten(ctx, key, index_of, what, in_columns=True) for key in given
            ]
            changed = [old for new, old in zip(found, given, strict=True) if new is not old]
            if changed and clause == "order_by" and private.has_range_offset(element):
                label = analysis.label_of(ctx, named(ctx, directed(changed[0])[0], True))
                raise refusals.operation(label, "a RANGE frame with an offset", "use rows=")
            if changed:
                changes[clause] = ClauseList(*found)
        return private.edited(element, **changes) if changes else None


class _Navigation(Derived):
    def __init__(self, ctx: Context, whole: ClauseElement, inner: EncryptedExpr) -> None:
        super().__init__(ctx, inner)
        self.whole = whole

    def _of(self, argument: Expression) -> Expression:
        name, (_, *offset) = call_in(self.whole)
        return with_function(self.whole, getattr(func, name)(argument, *offset))

    def ciphertext(self) -> Expression:
        return self._of(self.inner.ciphertext())

    def term(self, index: Terms | Scanning) -> Expression:
        return self._of(self.inner.term(index))
