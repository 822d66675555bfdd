"""Puts a statement's look-ups into its plan, and writes the guard that checks them."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

from sqlalchemy import Integer, func, literal_column

from sqla_searchcrypt.sql.compat.elements import Deferred, Expression, Fragment, Prepared
from sqla_searchcrypt.sql.finish import selected
from sqla_searchcrypt.sql.finish.selected import text
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.scope import RenderedSQL
from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.runtime.guard import Guard
from sqla_searchcrypt.sql.runtime.lookup import Lookup, Question
from sqla_searchcrypt.sql.types.storage import TEXT


class PlannedLookup(NamedTuple):
    """A look-up's query, whose columns are named c0, c1 and so on, and what it is for."""

    query: RenderedSQL
    lock: str
    fetch: Fetch
    questions: Sequence[Question]
    is_guarded: bool
    depth: float | None
    """That of the scope whose rows it reads, or None if it reads a table apart from any."""


def add_lookups(ctx: Context, planned: Sequence[PlannedLookup]) -> str:
    """Adds the steps to the plan, and returns the guard's condition, or "" if none is needed."""
    plan, database = ctx.plan, ctx.database
    plan.has_lookups = plan.evaluates = True
    subqueries, is_on = list(plan.packed), plan.placeholder(Integer())
    lookups, guarded, outcomes = [], [], []
    # A look-up on a subquery needs the verdicts of those inside it.
    for each in sorted(planned, key=lambda each: -inf if each.depth is None else -each.depth):
        query, name = RenderedSQL.of("{}" + each.lock, [each.query]), None
        if each.is_guarded and database.recall:
            expected = plan.placeholder(TEXT)
            name, checksum = expected.key, database.checksum(_row(ctx, each.fetch, "version"))
            # MySQL's locking reads see later rows than its plain ones, so its guard locks too.
            again = query if database.locks_see_latest_rows else each.query
            outcomes += [text("|"), _outcome(ctx, each.fetch, again, checksum, expected)]
            column = Fragment("CASE WHEN {} = 1 THEN {} END", is_on, checksum)
            query = ctx.record(Fragment("SELECT found.*, {} FROM {}", column, _found(ctx, query)))
        lookup = Lookup(_prepared(ctx, query), each.fetch, each.questions, subqueries, name)
        lookups.append(lookup)
        guarded += [lookup] if name else []
    steps: list[Any] = [lookup.run for lookup in lookups]
    if not guarded:
        plan.lookups[:0] = steps
        return ""
    token = plan.placeholder(TEXT)
    start = Fragment("CAST({} AS CHAR(16))", token)
    # MariaDB makes NULL of a text that is larger than its packets.
    outcome = func.coalesce(database.concat(start, *outcomes), start)
    now = _prepared(ctx, ctx.record(Fragment("SELECT {}", outcome)))
    guard = Guard(guarded, plan.packed, is_on.key, token.key, Prepared(database.recall, {}), now)
    plan.lookups[:0] = [guard.start, *steps, guard.arm]
    plan.is_guarded = True
    return ctx.compiler.process(database.remember(is_on, outcome))


def _prepared(ctx: Context, query: RenderedSQL) -> Prepared:
    return Prepared(ctx.database.lifts_gather_limit * ctx.gathers + query.sql, query.binds)


def _found(ctx: Context, query: RenderedSQL) -> Expression:
    """Returns a query as the derived table `found`."""

    def render(**kw: Any) -> str:
        for recording in ctx.recordings:
            recording.binds |= query.binds
        return f"({query.sql}) AS found"

    return Deferred(render)


def _row(ctx: Context, fetch: Fetch, form: str) -> Expression:
    """Returns the tokens, or the versions, of one row of `found` as one text."""
    leaves: dict[int, Any] = {
        at: leaf for leaf, at in (*fetch.columns.items(), *fetch.header.items())
    }
    if fetch.header:
        leaves[len(leaves)] = selected.integer_leaf(ctx, text(""))
    columns: Any = ((leaves[at], literal_column(f"found.c{at}")) for at in sorted(leaves))
    return selected.joined(ctx, [getattr(leaf, form)(ctx, column) for leaf, column in columns])


def _outcome(
    ctx: Context, fetch: Fetch, query: RenderedSQL, checksum: Expression, expected: Expression
) -> Expression:
    """Returns SQL that is empty if a look-up's rows are as they were, and else packs them."""
    packed = selected.packed(ctx, fetch, _row(ctx, fetch, "token"), is_aggregate=True)
    total = "(SELECT coalesce(sum({}), 0) FROM {}) = CAST({} AS DECIMAL(40))"
    template = f"CASE WHEN {total} THEN '' ELSE (SELECT {{}} FROM {{}}) END"
    return Fragment(template, checksum, _found(ctx, query), expected, packed, _found(ctx, query))
