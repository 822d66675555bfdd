"""Writes the query of each look-up: the cheapest that is sure to include every row that matters.

It repeats those of the statement's conditions that a row must meet anyway. When in doubt, it reads
more.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sqlalchemy import BigInteger, FromClause, Subquery

from sqla_searchcrypt.dialects.base import Lock
from sqla_searchcrypt.sql.evaluate.leaves import leaves_in
from sqla_searchcrypt.sql.evaluate.select import ClientSelect
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.scope import JoinGroup, RenderedCondition, RenderedSQL, Source
from sqla_searchcrypt.sql.ir.syntax import name_of
from sqla_searchcrypt.sql.prefetch.guards import PlannedLookup
from sqla_searchcrypt.sql.prefetch.predicates import PredicateSite, make_lenient
from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql_words import words_of


@dataclass(eq=False)
class _Target:
    """What one look-up reads, and for each of its sites the columns that hold the cells there."""

    sources: Sequence[Source]
    table: FromClause
    sites: dict[PredicateSite, list[Any]] = field(default_factory=dict)

    @property
    def lock(self) -> Lock:
        locks = [site.lock for site in self.sites]
        return Lock(
            any(lock.writes_table for lock in locks),
            any(lock.writes for lock in locks),
            next((lock.for_update for lock in locks if lock.for_update is not None), None),
            self.sources[0].row_lock if self.sources else None,
        )


def lookups_for(ctx: Context, sites: Sequence[PredicateSite]) -> Iterator[PlannedLookup]:
    """Yields one look-up for all the sites on the same source, once the statement is rendered."""
    targets: dict[Hashable, _Target] = {}
    for site in sites:
        make_lenient(site)
        sources, columns = _located(ctx, site)
        table = sources[0].element if sources else columns[0].table
        target = targets.setdefault(tuple(sources) or table, _Target(sources, table))
        target.sites[site] = columns
    return (_lookup(ctx, target) for target in targets.values())


def _is_unsettled(ctx: Context, site: PredicateSite) -> bool:
    """Returns whether rows may change before the site is reached, as in a subquery on SQLite."""
    is_subquery = not getattr(site.scope.statement, "is_dml", False)
    return site.lock.writes and is_subquery and ctx.database.subqueries_see_own_write


def _located(ctx: Context, site: PredicateSite) -> tuple[Sequence[Source], list[Any]]:
    """Finds where to read the cells: in the site's source, inside that, or in their table."""

    def is_repeatable(source: Source) -> bool:
        sql, may_differ = source.rendered, site.lock.is_taken or _is_unsettled(ctx, site)
        is_settled = sql is not None and not (sql.volatile or sql.sources or may_differ)
        return volatility.is_table(source.element) or is_settled

    source, columns = next(iter(site.sources), None), site.columns
    if site.digested and all(map(is_repeatable, site.sources)):
        return site.sources, columns
    while source and not site.digested:
        columns = [column.home for column in columns if column.home]
        if is_repeatable(source):
            return [source], columns
        inside = (
            isinstance(source.element, Subquery) and source.rendered and source.rendered.subqueries
        )
        if not inside or inside[0].branches:
            break
        columns = [inside[0].exports.get(column.name, column) for column in columns]
        homes = (column.home.table if column.home else None for column in columns)
        inner, *others = {None if table is None else inside[0].source_of(table) for table in homes}
        if others or not inner or inner.scope is not inside[0]:
            break
        source = inner
    tables = {column.source.table for column in site.columns}
    if site.digested or len(tables) > 1 or not all(column.is_stored for column in site.columns):
        what = "a search or sort through a subquery that cannot be repeated"
        raise refusals.operation(site.question.label, what, "do it inside the subquery")
    return [], [
        EncryptedColumn(ctx, c.type, c.source.table, c.source.name, pin=c.pin) for c in site.columns
    ]


def _lookup(ctx: Context, target: _Target) -> PlannedLookup:
    sites, sources, database = target.sites, target.sources, ctx.database
    questions = [site.question for site in sites]
    label = ", ".join(dict.fromkeys(question.label for question in questions))
    limits = [limit for site in sites for limit in site.limits]
    fetch = Fetch(label, ClientSelect(), [q.verdict for q in questions if q.verdict], limits)
    if all(question.only_true for question in questions):
        fetch.matches = fetch.outputs
    selected = _selected(ctx, target, fetch)

    lock = database.lock(target.lock)
    conditions = _conditions(ctx, target, lock) if sources else []
    own = [sql for sql in conditions if sql.sources <= set(sources)]
    own += _unsure(ctx, target, {sql.sql for sql in own})
    tables = [_from(ctx, source) for source in sources] or [ctx.record(target.table, asfrom=True)]
    joining = [sql for sql in conditions if not sql.sources <= set(sources)]
    others = dict.fromkeys(s for sql in joining for s in sql.sources if s not in sources)
    froms = [_from(ctx, other) for other in sorted(others, key=_position)]
    if not froms:
        query = _select(selected, tables, own)
    elif database.reorders_exists:
        inner = _select([RenderedSQL(0, "1")], froms, joining)
        # MySQL locks only what the clause's own SELECT reads.
        shared = database.lock(target.lock._replace(writes_table=False))
        closing = shared if lock and database.locks_see_latest_rows else ""
        query = _select(
            selected, tables, [*own, RenderedSQL.of(f"EXISTS ({{}}{closing})", [inner])]
        )
    else:
        query = _select(selected, tables + froms, own + joining, distinct=True)
    size = ctx.plan.placeholder(BigInteger())
    fetch.size_name = size.key
    query = RenderedSQL.of("{}", [query, ctx.record(size)], " LIMIT ")
    # Under SKIP LOCKED a row that has changed since may as well have been locked.
    is_guarded = not target.lock.skips or not all(question.only_true for question in questions)
    depth = sources[0].scope.depth if sources else None
    return PlannedLookup(query, lock, fetch, questions, is_guarded, depth)


def _selected(ctx: Context, target: _Target, fetch: Fetch) -> list[RenderedSQL]:
    """Renders the leaves of all sites, and gives each its column."""
    rendered: dict[Any, RenderedSQL] = {}
    for site, columns in target.sites.items():
        cells = dict(zip((leaf for leaf in site.leaves if leaf.column), columns, strict=True))
        question = site.question
        if target.sources[:1] != site.sources[:1]:
            question.key = None
        for leaf in leaves_in(filter(None, (question.verdict, question.handle, question.key))):
            with ctx.inside_again(target.sources[0].scope if target.sources else site.scope):
                rendered[leaf] = ctx.record(cells[leaf].cell if leaf in cells else leaf.element)  # type: ignore[attr-defined]
    distinct = {(sql.sql, bool(leaf.column), leaf.type): sql for leaf, sql in rendered.items()}
    places = {key: at for at, key in enumerate(distinct)}
    fetch.columns = {
        leaf: places[sql.sql, bool(leaf.column), leaf.type] for leaf, sql in rendered.items()
    }
    return list(distinct.values())


def _unsure(ctx: Context, target: _Target, known: set[str]) -> list[RenderedSQL]:
    """Returns the condition that leaves only the rows on which some site's index is unsure."""
    narrows = [None if site.predicate is None else site.predicate.narrow for site in target.sites]
    if not all(narrows):
        return []
    pairs = zip(narrows, target.sites.values(), strict=True)
    narrowings = (narrow(columns) for narrow, columns in pairs if narrow)
    unsure = [ctx.record(found.unsure) for found in narrowings if found.unsure is not None]
    if any(f"({sql.sql})" in known for sql in unsure):
        return []
    return [RenderedSQL.of("(({}))", unsure, ") OR (")]


def _select(
    columns: Sequence[RenderedSQL],
    froms: Sequence[RenderedSQL],
    conditions: Sequence[RenderedSQL],
    distinct: bool = False,
) -> RenderedSQL:
    named = [RenderedSQL.of(f"{{}} AS c{at}", [column]) for at, column in enumerate(columns)]
    clauses = [
        RenderedSQL.of("SELECT DISTINCT {}" if distinct else "SELECT {}", named, ", "),
        RenderedSQL.of(" FROM {}", froms, ", "),
        RenderedSQL.of(" WHERE {}" if conditions else "", conditions, " AND "),
    ]
    return RenderedSQL.of("{}", clauses)


def _position(source: Source) -> tuple[int, int]:
    return source.scope.depth, list(source.scope.froms.sources.values()).index(source)


def _from(ctx: Context, source: Source) -> RenderedSQL:
    """Returns a source as the statement has it, since a hint can change what a table holds."""
    sql, is_written = source.rendered, getattr(source.scope.statement, "is_dml", False)
    if sql and not (volatility.is_table(source.element) and (sql.volatile or is_written)):
        return sql
    return ctx.record(source.element, asfrom=True)


def _locking(condition: RenderedCondition, lock: str) -> RenderedCondition:
    """Returns a condition with a locking clause in its subquery, if it has just one SELECT."""
    sql = condition.implied
    # What a backslash means in a string depends on the server's mode.
    if sql is None or sql.volatile or len(sql.subqueries) != 1 or "\\" in sql.sql:
        return condition
    words = words_of(sql.sql)
    select = next(word for word in words if word.keyword == "SELECT")
    end = next(w.start for w in words if w.start > select.start and w.depth < select.depth)
    locking = replace(sql, sql=sql.sql[:end] + lock + sql.sql[end:], subqueries=[])
    return replace(condition, implied=locking)


def _conditions(ctx: Context, target: _Target, lock: str) -> list[RenderedSQL]:
    """Lists the conditions that bear on the sources, directly or through those joined to them."""
    if any(_is_unsettled(ctx, site) for site in target.sites):
        return []
    first = target.sources[0]
    # In MySQL a locking read sees the latest rows, but its subqueries only the snapshot.
    is_flat = bool(lock) and ctx.database.locks_see_latest_rows
    # A write's own subqueries see the latest rows, as the look-up's then do with this lock.
    is_write = is_flat and getattr(first.scope.statement, "is_dml", False)
    shared = ctx.database.lock(Lock(False, True, None)) if is_write else ""
    names = {name_of(source.element): source for source in target.sources}

    def can_read(other: Source) -> bool:
        sql = other.rendered
        is_settled = sql and not (sql.volatile or sql.has_verdicts or sql.sources or is_flat)
        is_unique = names.setdefault(name_of(other.element), other) is other
        is_as_recent = not ctx.database.locks_see_latest_rows or other.row_lock is first.row_lock
        is_repeatable = volatility.is_table(other.element) or is_settled
        return other in target.sources or bool(is_repeatable and is_unique and is_as_recent)

    found: list[RenderedSQL] = []
    for group in first.group.outwards():
        around = set(group.outwards())

        def is_usable(sql: RenderedSQL, around: set[JoinGroup] = around) -> bool:
            # Where an outer SELECT has no rows, its aggregates and its CTEs still have answers.
            if (is_flat and sql.subqueries) or (not sql.sources and sql.depth != first.scope.depth):
                return False
            return all(other.group in around and can_read(other) for other in sql.sources)

        for condition in group.conditions:
            repeated = _locking(condition, shared) if shared else condition
            if relaxed := repeated.relaxed(is_usable):
                found.append(relaxed)
            else:
                ctx.plan.unnarrowed.add(condition.description)
    linked = set(target.sources)
    while more := {s for sql in found if sql.sources & linked for s in sql.sources} - linked:
        linked |= more
    return [sql for sql in found if sql.sources <= linked]
