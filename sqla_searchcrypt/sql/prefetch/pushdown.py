"""Writes each look-up: the cheapest SELECT that is sure to include every row that matters.

It repeats those of the statement's conditions that a row must meet anyway. When in doubt, it reads
more.
"""

from __future__ import annotations

from collections.abc import Hashable
from math import inf

from sqlalchemy import FromClause, Subquery

from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedColumn
from sqla_searchcrypt.sql.ir.scope import JoinGroup, RenderedSQL, Source, name_of
from sqla_searchcrypt.sql.prefetch import limits, predicates, sifting
from sqla_searchcrypt.sql.prefetch.targets import Target, select_of
from sqla_searchcrypt.sql.runtime.lookup import Lookup
from sqla_searchcrypt.sql.types import refusals


def plan_lookups(ctx: Context) -> None:
    """Runs once the whole statement has been rendered."""
    targets: dict[Hashable, Target] = {}
    for ask in ctx.asks:
        source, columns = _located(ctx, ask)
        table = columns[0].table
        assert table is not None
        targets.setdefault(source or table, Target(source, table)).asks[ask] = columns
        ask.question.lenient = ask.question.only_true and ask.is_monotone
    # A look-up on a subquery needs the answers of those inside it.
    for target in sorted(
        targets.values(), key=lambda t: -t.source.scope.depth if t.source else -inf
    ):
        lookup = _lookup(ctx, target)
        shorter = sifting.sifting(ctx, target, lookup) or limits.paged(ctx, target, lookup)
        ctx.plan.lookups.append((shorter or lookup).run)


def _located(
    ctx: Context, ask: predicates.PredicateSite
) -> tuple[Source | None, list[EncryptedColumn]]:
    """Where to read the cells: in the statement's own source, inside that, or in their table."""
    source, carriers = ask.source, list(ask.carriers)
    while source:
        columns = [carrier.home for carrier in carriers if carrier.home]
        piece = source.scope.rendered.get(id(source.element))
        if volatility.is_table(source.element) or (
            piece and not (piece.volatile or piece.sources or ask.lock.is_taken or ask.is_unsettled)
        ):
            return source, columns
        inside = piece and isinstance(source.element, Subquery) and piece.subqueries
        if not inside or inside[0].branches:
            break
        carriers = [inside[0].exports.get(column.name, column) for column in columns]
        found = {
            c.home and c.home.table is not None and inside[0].source_of(c.home.table)
            for c in carriers
        }
        inner = found.pop()
        if found or not inner or inner.scope is not inside[0]:
            break
        source = inner
    if not all(carrier.is_stored for carrier in ask.carriers):
        what = "a search or sort through a subquery that cannot be repeated"
        raise refusals.operation(ask.question.label, what, "do it inside the subquery")
    return None, [EncryptedColumn(ctx, c.type, c.source.table, c.source.name) for c in ask.carriers]


def _lookup(ctx: Context, target: Target) -> Lookup:
    source, lock = target.source, ctx.database.lock(target.lock)
    conditions = _conditions(ctx, target, source, lock) if source else []
    own = [piece for piece in conditions if piece.sources <= {source}]
    if all(ask.narrow for ask in target.asks):
        narrowings = (ask.narrow(columns) for ask, columns in target.asks.items() if ask.narrow)
        unsure = [ctx.record(n.unsure) for n in narrowings if n.unsure is not None]
        known = {piece.sql for piece in own}
        if not any(f"({piece.sql})" in known for piece in unsure):
            own.append(RenderedSQL.of("(({}))", unsure, ") OR ("))

    selected, table = target.selected(ctx), _from(ctx, source, target.table)
    joining = [piece for piece in conditions if not piece.sources <= {source}]
    others = dict.fromkeys(s for piece in joining for s in piece.sources if s is not source)
    froms = [_from(ctx, other, other.element) for other in sorted(others, key=_position)]
    if not froms:
        query = select_of(selected, [table], own)
    elif ctx.database.reorders_exists:
        inner = select_of([RenderedSQL(0, "1")], froms, joining)
        # MySQL locks only what the clause's own SELECT reads.
        shared = ctx.database.lock(target.lock._replace(writes_table=False))
        closing = shared if lock and ctx.database.name == "mysql" else ""
        query = select_of(
            selected, [table], [*own, RenderedSQL.of(f"EXISTS ({{}}{closing})", [inner])]
        )
    else:
        query = select_of(selected, [table, *froms], own + joining, distinct=True)
    return Lookup(
        Prepared(query.sql, f" LIMIT {{rows}}{lock}", query.binds, len(selected)),
        Prepared(query.sql, " LIMIT 1 OFFSET {rows}", query.binds, len(selected)),
        [column.field for column in target.columns.values()],
        {ask.question: target.places_of(ask) for ask in target.asks},
    )


def _position(source: Source) -> tuple[int, int]:
    return source.scope.depth, list(source.scope.sources.values()).index(source)


def _from(ctx: Context, source: Source | None, table: FromClause) -> RenderedSQL:
    """As the statement has it, since a hint such as FOR SYSTEM_TIME changes what a table holds."""
    piece = source.scope.rendered.get(id(source.element)) if source else None
    is_written = source is not None and getattr(source.scope.statement, "is_dml", False)
    if piece and not (volatility.is_table(table) and (piece.volatile or is_written)):
        return piece
    return ctx.record(table, asfrom=True)


def _conditions(ctx: Context, target: Target, source: Source, lock: str) -> list[RenderedSQL]:
    """Those that bear on `source`, directly or through the sources that they join it to."""
    is_unsettled = any(ask.is_unsettled for ask in target.asks)
    # In MySQL a locking read sees the latest rows, but its subqueries only the snapshot.
    is_flat = bool(lock) and ctx.database.name == "mysql"
    names = {name_of(source.element): source}

    def can_read(other: Source) -> bool:
        piece = other.scope.rendered.get(id(other.element))
        repeatable = volatility.is_table(other.element) or (
            piece and not (piece.volatile or piece.asks or piece.sources or is_flat or is_unsettled)
        )
        is_unique = names.setdefault(name_of(other.element), other) is other
        is_as_recent = ctx.database.name != "mysql" or other.row_lock is source.row_lock
        return other is source or bool(repeatable and is_unique and is_as_recent)

    found: list[RenderedSQL] = []
    for region in source.region.outwards():
        around = set(region.outwards())

        def usable(piece: RenderedSQL, around: set[JoinGroup] = around) -> bool:
            if (is_unsettled and not piece.only_steady) or (is_flat and piece.subqueries):
                return False
            # Where an outer SELECT has no rows, its aggregates and its CTEs still have answers.
            if not piece.sources and piece.depth != source.scope.depth:
                return False
            return all(other.region in around and can_read(other) for other in piece.sources)

        found += filter(None, (condition.relaxed(usable) for condition in region.conditions))
    linked = {source}
    while more := {s for piece in found if piece.sources & linked for s in piece.sources} - linked:
        linked |= more
    return [piece for piece in found if piece.sources <= linked]
