"""How a rule leaves a decision to the look-up: the database narrows, and Python decides."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from sqlalchemy import Boolean, Integer, Select, and_, not_, or_
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.elements import Grouping
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.dialects.base import Handled, Lock, Placeholder
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Narrowing
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context, NeedsLookup
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.ir.scope import Scope, Source
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Row
from sqla_searchcrypt.sql.runtime.questions import Answer, Columns, Question
from sqla_searchcrypt.sql.types import refusals

if TYPE_CHECKING:
    from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr

Narrow = Callable[[Sequence["EncryptedExpr"]], Narrowing]
"""What the indexes say, given the formula's columns in the statement or in the look-up."""
Test = Callable[[Row], Callable[[Iterable[Any]], Sequence[Any]]]
"""Given the parameters, makes the function from the formula's values to their verdicts."""


@dataclass(eq=False)
class PredicateSite:
    """A question, and where in the statement it is asked."""

    question: Question
    carriers: Sequence[EncryptedExpr]
    narrow: Narrow | None
    scope: Scope
    source: Source | None
    lock: Lock
    is_unsettled: bool
    """Whether the statement may change rows before it gets here."""
    in_outer_join: bool
    is_rank: bool = False
    can_wait: bool = False
    """Whether the statement can be told to return the candidates, for a test on fetch."""
    placeholders: list[Expression] = field(default_factory=list)

    @property
    def is_monotone(self) -> bool:
        """Whether a row that fails it can do nothing but drop out of the statement's result."""
        inner = [scope for scope in self.scope.outwards() if scope.depth > 1]
        passes_on = (s.is_monotone and not s.summarises and not s.extremes for s in inner)
        # Under LIMIT another row takes its place, and a write would change that one.
        shifts = self.lock.writes and any(private.has_row_limit(s.statement) for s in inner)
        return not (self.in_outer_join or shifts) and all(passes_on)

    def filler(self, ctx: Context) -> Placeholder:
        """Each use of the question gets the same placeholders."""
        earlier = iter(list(self.placeholders))

        def new(
            compute: Callable[[Answer], Any], type_: TypeEngine[Any], expanding: bool = False
        ) -> Expression:
            if (found := next(earlier, None)) is None:
                self.placeholders.append(found := ctx.plan.placeholder(type_, expanding=expanding))
                self.question.outputs[found.key] = compute
            return found

        return new


class Decided(Fragment):
    """SQL that depends on the answer to `ask`."""

    inherit_cache = True

    def __init__(
        self, ask: PredicateSite, whole: Expression, bound: Expression | None = None
    ) -> None:
        super().__init__("({})", whole, type_=whole.type)
        self.ask, self.ctx = ask, ask.carriers[0].ctx
        self.bound = bound
        """For a filter: holds wherever it does, and needs no look-up."""
        self.only_named = False
        """Whether the filter holds for no row but those that the look-up names."""


@compiles(Decided)
def _render(decided: Decided, compiler: Any, **kw: Any) -> str:
    for piece in decided.ctx.recordings:
        piece.asks = True
    kw.pop("add_to_result_map", None)
    return f"({compiler.process(decided.parts[0], **kw)})"


def decide(
    ctx: Context,
    comparison: Comparison,
    formula: Formula,
    operand: BindValues,
    test: Test,
    *,
    hint: str,
    narrow: Narrow | None = None,
    scans: bool = False,
    reads_table: bool = False,
) -> Expression:
    """The comparison, with `test` as the judge of the rows that `narrow` leaves unsure.

    With no `narrow`, or one that `scans` for some parameters, the columns need `Scan()`.
    `reads_table` says that no B-tree serves `narrow`.
    """
    narrowing = narrow(formula.carriers) if narrow else None
    if narrowing and narrowing.unsure is None:
        return comparison.signed(narrowing.bound)
    max_rows = formula.scanning(comparison.op).max_rows if scans or not narrow else None
    filtering = comparison.filtering
    inverts = filtering and comparison.negated

    def judge(row: Row) -> Callable[[Columns], Sequence[Any]]:
        verdicts = test(row)
        if inverts:
            return lambda columns: [v is False for v in verdicts(formula.compute(row, columns))]
        return lambda columns: verdicts(formula.compute(row, columns))

    key = (comparison.op, comparison.through, *comparison.modifiers.items(), operand.key, inverts)
    fields = [carrier.field for carrier in formula.carriers]
    question = Question(formula.label, fields, judge, filtering, hint, max_rows=max_rows)
    question.reads_table = reads_table
    ask = _ask(ctx, (key, filtering), formula, question, narrow)
    ctx.plan.keep_secret(ctx.plan.use_operand(operand).inputs, formula.label)
    new, many = ask.filler(ctx), ctx.compiler.for_executemany
    handle = ctx.database.handle(_cells(formula))
    if filtering:
        verdict = _by_key(ctx, ask, new, ctx.database.among(handle, new, [True], many))
    else:
        verdict = ctx.database.verdict(handle, new, many)

    bound, unsure = narrowing or (None, None)
    select = ctx.scope.statement
    if filtering and not inverts and narrow and unsure is bound and not question.wants_keys:
        ask.can_wait = ctx.scope.depth == 1 and _returns_all_rows(select)
    if ask.can_wait:
        waits = new(lambda answer: int(answer.waits), Integer())
        verdict = Fragment("({} = 1 OR {})", waits, verdict)
    if bound is None or unsure is None:
        whole = verdict
    elif inverts:
        whole = or_(not_(Grouping(bound)), and_(unsure, verdict))
    else:
        whole = and_(bound, verdict if unsure is bound else or_(not_(Grouping(unsure)), verdict))
    if not filtering:
        return Decided(ask, Fragment("{}", comparison.signed(whole), type_=Boolean()))
    decided = Decided(ask, whole, None if inverts else bound)
    decided.only_named = bound is None or (unsure is bound and not inverts)
    return decided


def rank(
    ctx: Context, formula: Formula, what: str = "sorting", scan: Scanning | None = None
) -> Decided:
    """Bytes that sort and group as the formula's values do. Rows with none are left out."""
    scan = scan or formula.scanning(what)
    key = formula.sort_key(what, scan, enums_as_declared=ctx.database.name != "sqlite")

    def judge(row: Row) -> Callable[[Columns], Sequence[Any]]:
        if key is None:
            return lambda columns: list(formula.compute(row, columns))
        return lambda columns: [v if v is None else key(v) for v in formula.compute(row, columns)]

    fields = [carrier.field for carrier in formula.carriers]
    hint = "raise Scan(max_rows=…)"
    if formula.column and formula.column.searchable.buckets:
        hint = f"give {formula.label} a narrower bucket or none"
    elif formula.codec and formula.codec.range_bits:
        hint = f"add a RangeIndex() to {formula.label}; or {hint}"
    elif formula.column and (exact := refusals.exact_index(formula.column.searchable)):
        hint = f"to group by {formula.label} without sorting, add a {exact}; or {hint}"
    question = Question(formula.label, fields, judge, False, hint, max_rows=scan.max_rows)
    ask = _ask(ctx, ("rank", id(scan.order)), formula, question, None)
    if not ask.is_rank:
        ask.is_rank, source = True, ask.source
        if source is None or getattr(source.scope.statement, "is_dml", False):
            raise refusals.operation(formula.label, f"{what} by Scan() here", "use a subquery")
        homes = [Handled(c.home.column, c.field.backend.handle, c.is_text) for c in ask.carriers]  # type: ignore[union-attr]
        is_left_joined = source.region.parent and source.region is not source.scope.core
        region = source.region if is_left_joined else source.scope.core
        new = ask.filler(ctx)
        named = ctx.database.rank(homes, new)[1]
        is_inner = source.region is source.scope.core
        region.guarded[ask] = Decided(ask, _by_key(ctx, ask, new, named) if is_inner else named)
    return Decided(ask, ctx.database.rank(_cells(formula), ask.filler(ctx))[0])


def _returns_all_rows(statement: object) -> bool:
    is_select = isinstance(statement, Select)
    return (
        is_select and not private.has_row_limit(statement) and private.row_lock(statement) is None
    )


def _cells(formula: Formula) -> list[Handled]:
    return [Handled(c.head(), c.field.backend.handle, c.is_text) for c in formula.carriers]


def _by_key(ctx: Context, ask: PredicateSite, new: Placeholder, named: Expression) -> Expression:
    """Saves the database a second scan, where a scan has found few rows."""
    first = ask.carriers[0]
    if not ask.question.wants_keys or ctx.compiler.for_executemany or first.home is not first:
        return named
    key = ask.source.integer_key if ask.source else None
    return named if key is None else and_(ctx.database.by_key(key, new), named)


def _ask(
    ctx: Context, key: Hashable, formula: Formula, question: Question, narrow: Narrow | None
) -> PredicateSite:
    if ctx.literal_binds or ctx.scope.parent is None:
        hint = "execute the statement"
        raise refusals.operation(formula.label, "an exact match with literal_binds", hint)
    if not ctx.records:
        raise NeedsLookup
    source = _source_of(ctx, formula)
    statements = [scope.statement for scope in ctx.scope.outwards()]
    writes = [statement for statement in statements if getattr(statement, "is_dml", False)]
    table = formula.carriers[0].source.table
    lock = Lock(
        any(not write.is_insert and write.table.is_derived_from(table) for write in writes),
        bool(writes),
        next((lock for lock in map(private.row_lock, statements) if lock is not None), None),
    )
    # SQLite runs a write's subqueries between the changes to its rows.
    in_write = bool(writes) and ctx.scope.statement is not writes[0]
    unsettled = ctx.compiler.for_executemany or (in_write and ctx.database.name == "sqlite")

    def new() -> PredicateSite:
        ctx.plan.use(formula.inputs)
        ctx.plan.keep_secret(formula.inputs, formula.label)
        scope = ctx.scope
        ask = PredicateSite(
            question, formula.carriers, narrow, scope, source, lock, unsettled, scope.in_outer_join
        )
        ctx.asks.append(ask)
        return ask

    return ctx.plan.once((key, formula.key, source, ctx.scope, ctx.scope.in_outer_join), new)


def _source_of(ctx: Context, formula: Formula) -> Source | None:
    """The look-up runs first, so it cannot judge a value that the statement itself brings."""
    carriers = formula.carriers
    tables = [carrier.home.table if carrier.home else None for carrier in carriers]
    sources = {None if table is None else ctx.scope.source_of(table) for table in tables}
    proposed = any(getattr(t, "name", None) in ("excluded", "inserted") for t in tables) and any(
        getattr(scope.statement, "is_insert", False) for scope in ctx.scope.outwards()
    )
    if proposed or (ctx.sees_own_writes and any(c.field in ctx.written for c in carriers)):
        raise refusals.operation(
            formula.label,
            "matching a value that the same statement writes",
            "run separate statements, or make the index full width with bits=256",
        )
    if len(carriers) > 1 and (len(sources) > 1 or any(c.home is not c for c in carriers)):
        raise refusals.operation(formula.label, "one expression over several rows")
    for carrier in carriers:
        carrier.check_repeatable()
    return sources.pop()
