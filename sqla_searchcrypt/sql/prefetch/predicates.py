"""Renders a predicate or a rank that SQL needs, as a test of the handles that a look-up names."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

from sqlalchemy import Boolean, and_, not_, or_
from sqlalchemy.sql.elements import Grouping
from sqlalchemy.sql.selectable import ScalarSelect
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.dialects.base import Handled, Lock, Placeholder
from sqla_searchcrypt.dialects.rank_tables import Verdicts
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Deferred, Expression, Fragment
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.leaves import Lenient, leaves_in
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from sqla_searchcrypt.sql.finish import keys, selected
from sqla_searchcrypt.sql.finish.aggregates import Translator
from sqla_searchcrypt.sql.finish.selected import Selected
from sqla_searchcrypt.sql.ir import analysis, volatility
from sqla_searchcrypt.sql.ir.columns import EncryptedColumn
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate, Rank
from sqla_searchcrypt.sql.ir.scope import Scope, Source
from sqla_searchcrypt.sql.ir.syntax import call_in, parts_of, signature
from sqla_searchcrypt.sql.runtime.fetching import CandidateLimit
from sqla_searchcrypt.sql.runtime.lookup import Question
from sqla_searchcrypt.sql.types import refusals

_DIGEST = slice(0, 12)


@dataclass(eq=False)
class PredicateSite:
    """A question for a look-up, and the place in the statement that asks it."""

    question: Question
    leaves: Sequence[Selected]
    limits: Sequence[CandidateLimit]
    scope: Scope
    sources: Sequence[Source]
    """Those of the leaves, the innermost first. With none, cells are read from their table."""
    lock: Lock
    digested: Selected | None
    """The text whose digest names a row, where the handles of one row's cells are not enough."""
    predicate: ClientPredicate | None = None
    in_outer_join: bool = False
    placeholders: list[Expression] = field(default_factory=list)

    @property
    def columns(self) -> list[EncryptedExpr]:
        return [leaf.column for leaf in self.leaves if leaf.column]


def filler(ctx: Context, question: Question, made: list[Expression]) -> Placeholder:
    """Returns the maker of a question's placeholders. Each use gets the same, as GROUP BY needs."""
    earlier = iter(list(made))

    def new(
        compute: Callable[[Verdicts], Any], type_: TypeEngine[Any], expanding: bool = False
    ) -> Expression:
        if (found := next(earlier, None)) is None:
            made.append(found := ctx.plan.placeholder(type_, expanding=expanding))
            question.placeholders[found.key] = compute
        return found

    return new


def named_by_digest(ctx: Context, text: Expression) -> tuple[Selected, ClientExpr, list[Handled]]:
    """Returns a leaf for some ASCII text, and the handle that it gives, in Python and in SQL."""
    leaf = Selected(ctx, text, OPAQUE, ctx.database.utf8_hex, bytes.decode)

    def digest(found: Any) -> str:
        return sha256(found.encode() if isinstance(found, str) else found).digest()[_DIGEST].hex()

    return leaf, Call(OPAQUE, digest, leaf), [Handled(ctx.database.digest(text), _DIGEST, False)]


def verdict_of(ctx: Context, predicate: ClientPredicate, sites: list[PredicateSite]) -> Expression:
    """Returns the SQL for a predicate: what its indexes say, and else what the look-up found."""
    if predicate.refusal:
        raise predicate.refusal
    test, database = predicate.test, ctx.database
    key = signature(test.positive()), test.through, test.negated, test.filtering
    site, handles = _site(ctx, sites, key, lambda t: t.predicate(predicate), predicate)
    new = filler(ctx, site.question, site.placeholders)
    if not test.filtering:
        verdict = database.verdict(database.handle(handles), new)
    else:
        verdict = database.among(database.handle(handles), new, [True])
        # A scan that found few rows saves the database a second one.
        is_own = all(column.home is column for column in site.columns) and not site.digested
        by_key = site.sources[0].integer_key if site.sources and is_own else None
        if predicate.reads_table and by_key is not None:
            site.question.key = site.question.key or selected.integer_leaf(ctx, by_key)
            verdict = and_(database.by_key(by_key, new), verdict)
    if site.predicate is None or site.predicate.narrow is None:
        return verdict
    bound, unsure = site.predicate.narrow(predicate.columns)
    if unsure is None:
        return test.signed(bound)
    if test.negated:
        whole = or_(not_(Grouping(bound)), and_(unsure, verdict))
    else:
        whole = and_(bound, verdict if unsure is bound else or_(not_(Grouping(unsure)), verdict))
    return Fragment("{}", whole, type_=Boolean())


def rank_of(ctx: Context, rank: Rank, sites: list[PredicateSite]) -> Expression:
    """Returns the SQL for the rank that a look-up gives each row."""
    subject = rank.subject

    def translate(translator: Translator) -> ClientExpr:
        if not isinstance(subject, EncryptedExpr) or subject.is_choice:
            element = subject.element if isinstance(subject, EncryptedExpr) else subject
            translator.allow(analysis.candidate_limit(ctx, element, rank.what))
            return translator.builder.sort_key(translator.value(element))
        translator.allow(keys.sorting_limit(subject, rank.scan))
        return translator.held_key(subject, rank.what, rank.scan, rank.compares)

    element = subject.element if isinstance(subject, EncryptedExpr) else subject
    key = signature(element), rank.scan and id(rank.scan.order), rank.compares
    site, handles = _site(ctx, sites, key, translate, None)
    return ctx.database.rank(handles, filler(ctx, site.question, site.placeholders))


def _site(
    ctx: Context,
    sites: list[PredicateSite],
    key: Hashable,
    translate: Callable[[Translator], ClientExpr],
    predicate: ClientPredicate | None,
) -> tuple[PredicateSite, list[Handled]]:
    """Returns the site for a question, and the handles that name a row where it is asked now."""
    scope, translator = ctx.scope, Translator(ctx)
    translator.packs_searches = False
    if ctx.literal_binds or scope.parent is None:
        what = "an exact match with literal_binds"
        raise refusals.operation(analysis.label_of(ctx), what, "execute the statement")
    ctx.require_python()
    try:
        verdict = translate(translator)
        leaves: list[Any] = list(leaves_in([verdict]))
        sources = _sources_of(ctx, leaves, translator.label)
    except Unsupported as unsupported:
        raise refusals.unsupported(translator.label, unsupported.what) from None
    for sql in ctx.recordings:
        sql.has_verdicts = True
    digested, (handle, handles) = None, _named_by_cells(leaves)
    if len(sources) > 1 or not all(leaf.column for leaf in leaves):
        versions = [
            leaf.version(ctx, _rendering(ctx, leaf)) for leaf in leaves if not _is_clock(leaf)
        ]
        digested, handle, handles = named_by_digest(ctx, selected.joined(ctx, versions))
    in_outer_join = scope.froms.current is not scope.froms.core

    def new() -> PredicateSite:
        only_true = predicate is not None and predicate.test.filtering
        question = Question(translator.label, verdict, handle, only_true)
        lock = _lock(ctx, leaves)
        found = PredicateSite(question, leaves, translator.limits, scope, sources, lock, digested)
        found.predicate, found.in_outer_join = predicate, in_outer_join
        sites.append(found)
        return found

    return ctx.plan.once((key, scope, scope.froms.current), new), handles


def make_lenient(site: PredicateSite) -> None:
    """Lets a row that the tenant's keys do not open fail a test, where it then merely drops out."""
    question, may_lose_rows = site.question, site.scope.may_lose_rows(site.lock.writes)
    if question.verdict and question.only_true and may_lose_rows and not site.in_outer_join:
        question.verdict = Lenient(question.verdict)


def _is_clock(leaf: Selected) -> bool:
    """Returns whether a leaf is the time, which the look-up reads on the statement's behalf."""
    return call_in(leaf.element)[0] in volatility.CLOCKS


def _rendering(ctx: Context, leaf: Selected) -> Expression:
    return Deferred(lambda **kw: f"({leaf.render(ctx, kw).sql})")


def _named_by_cells(leaves: Sequence[Selected]) -> tuple[ClientExpr, list[Handled]]:
    columns = [leaf.column for leaf in leaves if leaf.column]
    fields = [column.field for column in columns]

    def handle(*cells: Any) -> str:
        return "".join(f.handle(c) for f, c in zip(fields, cells, strict=True) if c is not None)

    in_sql = [Handled(c.head(), c.field.backend.handle, c.is_text) for c in columns]
    return Call(OPAQUE, handle, *(leaf for leaf in leaves if leaf.column), strict=False), in_sql


def _lock(ctx: Context, leaves: Sequence[Selected]) -> Lock:
    statements = [ctx.reads_for, *(scope.statement for scope in ctx.scope.outwards())]
    writes = [statement for statement in statements if getattr(statement, "is_dml", False)]
    tables = [leaf.column.source.table for leaf in leaves if leaf.column]
    return Lock(
        any(not w.is_insert and w.table.is_derived_from(table) for w in writes for table in tables),
        bool(writes),
        next((lock for lock in map(private.row_lock, statements) if lock is not None), None),
    )


def _sources_of(ctx: Context, leaves: Sequence[Selected], label: str) -> list[Source]:
    """Finds where a look-up can read the leaves, which the statement itself must not bring."""
    scope, columns = ctx.scope, [leaf.column for leaf in leaves if leaf.column]
    tables = [column.home.table if column.home else None for column in columns]
    is_insert = any(getattr(outer.statement, "is_insert", False) for outer in scope.outwards())
    proposed = is_insert and any(getattr(t, "name", "") in ("excluded", "inserted") for t in tables)
    if proposed or (ctx.sees_own_writes and any(c.field in ctx.written for c in columns)):
        hint = "run separate statements, or make the index full width with bits=256"
        raise refusals.operation(label, "matching a value that the same statement writes", hint)
    for column in columns:
        column.check_repeatable()
    found = {None if table is None else scope.source_of(table) for table in tables}
    if len(leaves) == len(columns) == 1:
        return list(filter(None, found))
    is_grouped = scope.sees_groups and bool(scope.group_by)
    for leaf in leaves:
        is_column = isinstance(leaf.column, EncryptedColumn)
        has_subquery = any(isinstance(part, ScalarSelect) for part in parts_of(leaf.element))
        if leaf.is_packed or (leaf.column and not is_column) or has_subquery:
            raise Unsupported("a comparison with an aggregate or a subquery in this place")
        if not (leaf.column or _is_clock(leaf)):
            sql = leaf.render(ctx, {})
            if is_grouped or sql.volatile or leaf.is_volatile:
                raise Unsupported("a comparison with a volatile or grouped value in this place")
            found |= sql.sources
    sources = list(filter(None, found))
    if len(found) == 1 and len(leaves) == len(columns):
        return sources
    # Each must be sure to have a row here, since no look-up reads an outer join's NULLs.
    around = list(scope.froms.current.outwards())
    if None in found or not all(source.group in around for source in sources):
        raise Unsupported("a comparison across an outer join in this place")
    return sorted(
        sources, key=lambda source: (around.index(source.group), str(source.element.description))
    )
