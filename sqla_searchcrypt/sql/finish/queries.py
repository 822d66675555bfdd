"""Writes the query that selects a planned SELECT's leaves, as rows or as one packed value."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import BigInteger, literal_column
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import TextClause

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Deferred, Expression, Fragment, Selecting
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.grouping import CountRows
from sqla_searchcrypt.sql.evaluate.leaves import leaves_in
from sqla_searchcrypt.sql.evaluate.searches import UNSURE, Recheck
from sqla_searchcrypt.sql.evaluate.select import ClientSelect
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN
from sqla_searchcrypt.sql.finish import selected
from sqla_searchcrypt.sql.finish.planner import Planner
from sqla_searchcrypt.sql.finish.selected import Selected
from sqla_searchcrypt.sql.ir.scope import RenderedSQL
from sqla_searchcrypt.sql.runtime.fetching import Fetch

Compose = Callable[[Any], str]
"""Renders a SELECT from its FROM on."""


class Query:
    """The SQL for one `Fetch`. `header` gathers the leaves that are selected only once."""

    def __init__(self, planner: Planner, outputs: Sequence[ClientExpr], kw: dict[str, Any]) -> None:
        self.ctx, self.planner, self.kw = planner.ctx, planner, kw
        translator, select = planner.translator, planner.select
        self.fetch = Fetch(translator.label, select, outputs, translator.limits)
        self.fetch.candidates = _candidates(self.fetch)
        self.leaves: list[Any] = list(leaves_in([*outputs, *select.expressions()]))
        self.rendered: dict[Selected, RenderedSQL] = {}
        self.header: dict[Selected, RenderedSQL] = {}
        self.ctx.plan.evaluates = True
        self.ctx.plan.checks.append(self.fetch.prepare)

    def _render_leaves(self, header: dict[Selected, RenderedSQL] | None) -> None:
        """Renders each leaf, and moves those that are the same for all rows to `header`."""
        ctx, of_groups = self.ctx, _beside_aggregates(self.fetch.select, self.fetch.outputs)
        before, ctx.header = ctx.header, header
        for leaf in self.leaves:
            sql = leaf.render(ctx, self.kw)
            is_constant = not sql.sources and not _has_raw_sql(leaf.element)
            if header is not None and is_constant and (leaf.is_packed or leaf in of_groups):
                header[leaf] = sql
            elif of_groups.get(leaf):
                raise Unsupported("a value of another row beside an aggregate")
            else:
                self.rendered[leaf] = sql
        ctx.header = before
        # A cell that is both tested and returned is selected once.
        places: dict[Any, int] = {}
        self.fetch.columns = {
            leaf: places.setdefault(sql.sql if leaf.column else leaf, len(places))
            for leaf, sql in self.rendered.items()
        }

    @property
    def columns(self) -> list[Selected]:
        """One leaf for each column of the query, without those of the header."""
        return list({at: leaf for leaf, at in self.fetch.columns.items()}.values())  # type: ignore[arg-type]

    def _body(self, compose: Compose, keeps_limit: bool = False) -> str:
        planner, scope = self.planner, self.ctx.scope
        scope.froms.replaced_on = dict(planner.ons)
        select = private.with_only(
            private.without_lock(scope.statement),
            limit=keeps_limit,
            where=planner.where,
            group_by=scope.group_by if planner.groups_in_sql else (),
            having=planner.having,
            order_by=planner.order_by,
        )
        before, self.ctx.header = self.ctx.header, None
        body = compose(select)
        self.ctx.header = before
        return body

    def _limit(self) -> str:
        size = self.ctx.plan.placeholder(BigInteger())
        self.fetch.size_name = size.key
        return f"\n LIMIT {self.ctx.compiler.process(size, **self.kw)}"

    def rows(self, head: str, compose: Compose, lock: str, names: Mapping[Any, str] | None) -> str:
        """Returns the query for rows of leaves. For a result, `names` labels the outputs."""
        planner, select = self.planner, self.fetch.select
        self._render_leaves(self.header)
        self.fetch.locks = bool(lock)
        if lock and any(leaf.is_window for leaf in self.leaves):
            raise Unsupported("sorting by plain text beside a secret under FOR UPDATE")
        keeps_limit = names is not None and not planner.filters_in_python
        if keeps_limit:
            select.limit = select.offset = None
        texts = [self.rendered[leaf].sql for leaf in self.columns]
        is_merged = names is not None and not lock and self._merges_rows(texts)
        if is_merged:
            planner.order_by = []
        body = self._body(compose, keeps_limit)
        body += f" GROUP BY {', '.join(map(str, range(1, len(texts))))}" if is_merged else ""
        is_bounded = self.fetch.limits or select.innermost.limit or select.innermost.grouping
        is_page = keeps_limit and private.has_row_limit(self.ctx.scope.statement)
        if is_bounded and not keeps_limit:
            body += self._limit()
        elif self.header and planner.order_by and not is_page:
            body += f" LIMIT {2**63 - 1}"  # A derived table with no LIMIT may lose its order.
        labels = _labels(self.columns, names, len(texts) or 1)
        listed = (f"{text} AS {label}" for text, label in zip(texts or ["1"], labels, strict=True))
        rows = f"{head}{', '.join(listed)}{body}{lock}"
        return self._with_header(rows, len(labels)) if self.header else rows

    def _with_header(self, rows: str, width: int) -> str:
        self.fetch.header = {leaf: width + at for at, leaf in enumerate(self.header)}
        values = [*["NULL"] * width, *(sql.sql for sql in self.header.values()), "1"]
        first = ", ".join(f"{value} AS c{at}" for at, value in enumerate(values))
        rest = ", NULL" * len(self.header)
        return (
            f"SELECT {first} \nUNION ALL SELECT candidates.*{rest}, 0 FROM ({rows}) AS candidates"
        )

    def _merges_rows(self, texts: list[str]) -> bool:
        """For a mere count, has the database count the rows that its indexes can decide."""
        fetch, inner = self.fetch, self.fetch.select
        calls = inner.grouping.aggregates if inner.grouping and not inner.grouping.keys else []
        while (source := inner.source) and source.streams and not (source.limit or source.offset):
            inner = source
        are_counts = all(isinstance(c.function, CountRows) and not c.children for c in calls)
        flags = {node.children[0] for node in fetch.nodes if isinstance(node, Recheck)}
        are_tests = all(leaf in flags or leaf.column for leaf in self.columns)
        if not (calls and are_counts and fetch.candidates and are_tests) or inner.source:
            return False
        is_unsure = " OR ".join(
            f"{self.rendered[f].sql} = {UNSURE}" for f in self.columns if f in flags
        )
        for at, leaf in enumerate(self.columns):
            texts[at] = f"CASE WHEN {is_unsure} THEN {texts[at]} END" if leaf.column else texts[at]
        weight = selected.integer_leaf(self.ctx, literal_column("count(*)"))
        fetch.columns = {**fetch.columns, weight: len(texts)}
        texts.append("count(*)")
        for call in calls:
            call.function = CountRows(weight)
        return True

    def packed(self, head: str, compose: Compose) -> str:
        """Returns the query for one packed value, which holds all rows of leaves."""
        ctx, scope = self.ctx, self.ctx.scope
        with ctx.recording() as whole:
            self._render_leaves(ctx.header)
            body = self._body(compose)
        is_correlated = any(source.scope is not scope for source in whole.sources)
        has_windows = any(leaf.is_window for leaf in self.columns)
        select = self.fetch.select.innermost
        stops_early = select.limit and select.streams and not is_correlated
        if is_correlated and has_windows and not ctx.database.correlates_derived_tables:
            raise Unsupported("sorting by plain text beside a secret in a correlated subquery")
        values: list[Expression] = [_verbatim(self.rendered[leaf].sql) for leaf in self.columns]
        if has_windows or stops_early:
            listed = ", ".join(
                f"{self.rendered[c].sql} AS c{n}" for n, c in enumerate(self.columns)
            )
            body += self._limit() if stops_early else ""
            body = f" FROM (SELECT {listed or 1}{body}{ctx.subquery_lock}) AS found"
            values = [literal_column(f"found.c{at}") for at in range(len(values))]
        tokens = [leaf.token(ctx, value) for leaf, value in zip(self.columns, values, strict=True)]
        row = selected.joined(ctx, tokens)
        sources = {source for sql in self.rendered.values() for source in sql.sources}
        if not has_windows and any(source.scope is not scope for source in sources):
            # An aggregate of nothing but outer columns would belong to the outer query.
            own = next(iter(scope.froms.sources.values())).element
            column = private.raw_column(next(iter(own.c)).name, own)
            # SQLite would fold `IS NULL` on a key, and so lose the reference.
            nothing = Fragment("substr({}, 1, 0)", ctx.database.key_text(column))
            row = ctx.database.concat(nothing, row)
        return (
            head
            + ctx.compiler.process(selected.packed(ctx, self.fetch, row, True), **self.kw)
            + body
        )


def _verbatim(sql: str) -> Expression:
    return Deferred(lambda **kw: f"({sql})")


def _labels(columns: Sequence[Selected], names: Mapping[Any, str] | None, width: int) -> list[str]:
    labels: list[str] = []
    for at in range(width):
        name = names.get(columns[at]) if names and at < len(columns) else None
        is_free = name and name.lower() not in map(str.lower, labels)
        labels.append(name if name and is_free else f"{'searchcrypt_' * (names is not None)}c{at}")
    return labels


def _has_raw_sql(element: Any) -> bool:
    """Returns whether raw SQL, which may name the row's columns unseen, is in an expression."""
    element = element.select if isinstance(element, Selecting) else element
    return any(
        isinstance(part, TextClause)
        or (getattr(part, "is_literal", False) and str(part)[:1].isalpha())
        for part in visitors.iterate(element)
    )


def _reachable(
    roots: Iterable[ClientExpr], is_end: Callable[[ClientExpr], bool]
) -> set[ClientExpr]:
    found: set[ClientExpr] = set()
    pending = list(roots)
    while pending:
        if (node := pending.pop()) not in found and not is_end(node):
            found.add(node)
            pending += node.children
    return found


def _beside_aggregates(select: ClientSelect | None, later: Sequence[ClientExpr]) -> dict[Any, bool]:
    """Finds the nodes that a group of no rows needs, and says of each whether NULL is wrong."""
    found: dict[Any, bool] = {}
    while select:
        later = [*later, *select.having, *select.windows, *select.distinct, *select.distinct_on]
        later += [key.values for key in select.order]
        if (grouping := select.grouping) and () in grouping.sets:
            nodes = _reachable(later, grouping.aggregates.__contains__)
            found |= dict.fromkeys(nodes, not grouping.keys)
        later += [*select.where, *(grouping.aggregates if grouping else ())]
        later += grouping.keys if grouping else ()
        select = select.source
    return found


def _candidates(fetch: Fetch) -> ClientExpr | None:
    """Returns which rows count as candidates, where an index settles the others."""
    flags = [node.children[0] for node in fetch.nodes if isinstance(node, Recheck)]
    others = _reachable(fetch.select.expressions(), lambda node: isinstance(node, Recheck))
    reads_cells = any(isinstance(n, Selected) and (n.column or n.is_packed) for n in others)
    if not flags or reads_cells or not all(isinstance(flag, Selected) for flag in flags):
        return None
    return Call(BOOLEAN, lambda *found: UNSURE in found, *flags, strict=False)
