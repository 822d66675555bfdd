"""Finds the statements that need no look-up of their own, since they return the cells anyway.

That holds where leaving rows out on fetch is the same as leaving them out in WHERE.
"""

from __future__ import annotations

from sqlalchemy import BigInteger
from sqlalchemy.sql.elements import ColumnClause

from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedColumn
from sqla_searchcrypt.sql.ir.syntax import directed, unwrapped
from sqla_searchcrypt.sql.prefetch.targets import Target
from sqla_searchcrypt.sql.rewrite import keys
from sqla_searchcrypt.sql.runtime.lookup import Lookup
from sqla_searchcrypt.sql.runtime.sieves import SiftingLookup


def sifting(ctx: Context, target: Target, whole: Lookup) -> SiftingLookup | None:
    source = target.source
    if source is None or not all(ask.can_wait and ask in target.asks for ask in ctx.asks):
        return None
    scope = source.scope
    if scope.depth > 1 or source.region is not scope.core:
        return None
    if scope.summarises or scope.extremes or ctx.has_writes:
        return None
    leaves = [
        leaf
        for region in {scope.core, *scope.joins.values()}
        for c in region.conditions
        for leaf in c.leaves()
    ]
    if not all(leaf.ask and leaf in scope.core.conditions for leaf in leaves if leaf.piece.asks):
        return None
    # Anything computed could fail, or have an effect, on a row that does not match.
    values = [*scope.outputs, *(keys.named(ctx, directed(key)[0]) for key in scope.order_by)]
    if not all(isinstance(unwrapped(value), ColumnClause) for value in values):
        return None
    if any(map(volatility.may_be_several, map(unwrapped, scope.outputs))):
        return None
    carriers = enumerate(map(ctx.encrypted, scope.outputs))
    places = {c.identity: place for place, c in carriers if isinstance(c, EncryptedColumn)}
    wanted = [column.identity for column in target.columns.values()]
    if not all(identity in places for identity in wanted):
        return None
    most = ctx.plan.placeholder(BigInteger())
    ctx.ending = f" \n LIMIT {ctx.compiler.process(most)}"
    return SiftingLookup(**vars(whole), places=[places[name] for name in wanted], most=most.key)
