"""LIKE in all its forms. Neither the pattern nor any value is sent.

name.ilike("%ada%")      <the look-up found it>                             -- Scan()
email.ilike("a@b.c")     email_bidx IN (:terms) AND <the look-up found it>  -- no wildcard
town.like("%ford")       <town_text has its bits> AND <the look-up found it>    -- TextIndex()
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Integer, and_
from sqlalchemy.sql import operators
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.indexes.terms import Narrowing
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.formulas import Formula
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.prefetch import predicates
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.rewrite.spellings import among_spellings
from sqla_searchcrypt.sql.runtime import text_semantics
from sqla_searchcrypt.sql.runtime.parameters import BindValues, Row
from sqla_searchcrypt.sql.types import refusals

# For each operator: what goes before the pattern and after it, and whether case is ignored.
FORMS = {
    getattr(operators, f"{prefix}{name}_op"): (before, after, prefix == "i")
    for name, before, after in (
        ("like", "", ""),
        ("contains", "%", "%"),
        ("startswith", "", "%"),
        ("endswith", "%", ""),
    )
    for prefix in ("", "i")
}


class Like(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        formula = searching.subject(ctx, test.left) if test.op in FORMS else None
        if formula is None:
            return None
        if not formula.is_text:
            raise refusals.operation(formula.label, f"{refusals.name_of(test.op)} on this type")
        escape = test.modifiers.get("escape") or ""
        if len(escape) > 1 or (escape in ("%", "_") and ctx.database.name == "mysql"):
            what = "an escape that is a wildcard or several characters"
            raise refusals.operation(formula.label, what, 'write escape="/"')
        operand = searching.searched(ctx, test, formula)
        if operand is None:
            return None
        parsed = parser(ctx, test)
        lower = text_semantics.case("lower", ctx.database.knows_only_ascii)

        def judge(row: Row) -> Callable[[Iterable[Any]], list[bool | None]]:
            pattern = parsed(*operand.values(formula.label, row))
            return pattern.matcher() if pattern else lambda found: [None for _ in found]

        column, scans = formula.column, all(c.searchable.scan for c in formula.carriers)
        narrow = filters = _by_trigrams(ctx, formula, operand, parsed, scans)
        index = column and next(iter(column.searchable.caseless), None)
        if column and index and test.op is operators.ilike_op:
            takes_all = scans or bool(filters)
            whole = _without_wildcards(ctx, column, index, operand, parsed, lower, takes_all)
            narrow = _both(whole, filters) if whole and filters else whole or filters
        patterns = formula.carriers[0].searchable.patterns if filters else None
        return predicates.decide(
            ctx,
            test,
            formula,
            operand,
            judge,
            narrow=narrow,
            scans=scans,
            reads_table=bool(filters),
            hint=searching.hint(formula, patterns, "a TextIndex()"),
        )


def parser(ctx: Context, test: Comparison) -> Callable[[Any], text_semantics.Pattern | None]:
    before, after, ignores_case = FORMS[test.op]
    only_ascii = ctx.database.knows_only_ascii
    fold = text_semantics.case("lower", only_ascii) if ignores_case or only_ascii else None
    escape = test.modifiers.get("escape")
    if (escape is None and not only_ascii) or (escape == "" and ctx.database.always_escapes):
        escape = "\\"
    # Only PostgreSQL has ILIKE. Elsewhere the whole pattern is lowered, its escapes too.
    lowers_first = fold if fold and ignores_case and ctx.database.name != "postgresql" else str

    def parsed(given: Any) -> text_semantics.Pattern | None:
        if given is None:
            return None
        return text_semantics.Pattern(
            lowers_first(before + searching.as_text(given) + after), escape, fold
        )

    return parsed


def _both(first: predicates.Narrow, second: predicates.Narrow) -> predicates.Narrow:
    def narrow(carriers: Sequence[EncryptedExpr]) -> Narrowing:
        bound = and_(first(carriers).bound, second(carriers).bound)
        return Narrowing(bound, bound)

    return narrow


def _by_trigrams(
    ctx: Context,
    formula: Formula,
    operand: BindValues,
    parsed: Callable[[Any], text_semantics.Pattern | None],
    scans: bool,
) -> predicates.Narrow | None:
    """The filter ignores case, so it serves through `lower` and `upper` too."""
    margin: list[str] = []
    while formula.call and formula.call[0] in ("lower", "upper", "trim", "ltrim", "rtrim"):
        name, formula = formula.call
        # After trimming, the pattern's ends need not be the value's.
        margin = [""] if name.endswith("trim") else margin
    index = formula.column.searchable.patterns if formula.column else None
    if index is None:
        return None
    new = searching.parameter(ctx, operand, index)

    def runs(given: Any) -> list[str] | None:
        if (pattern := parsed(given)) is None:
            return None
        found = [*margin, *pattern.runs, *margin]
        if not scans and not index.narrows(found):
            what = "a pattern without three characters in a row, or two at its start or end,"
            raise refusals.needs_scan(index.label, what)
        return found

    def of_runs(
        convert: Callable[[list[Any]], list[Any]], type_: TypeEngine[Any] | None = None
    ) -> Expression:
        return new(lambda patterns: convert(list(map(runs, patterns))), type_)

    return searching.on_term(index, index.narrow_pattern, of_runs)


def _without_wildcards(
    ctx: Context,
    column: EncryptedExpr,
    index: Any,
    operand: BindValues,
    parsed: Callable[[Any], text_semantics.Pattern | None],
    lower: text_semantics.Case,
    takes_all: bool,
) -> predicates.Narrow | None:
    """Only the execution shows whether the pattern has a wildcard."""
    label = column.label
    if ctx.compiler.for_executemany:
        return None

    def spellings(values: list[Any]) -> list[str] | None:
        pattern = parsed(values[0])
        runs = pattern.runs if pattern else [""]
        found = text_semantics.spellings(runs, lower, index.message) if len(runs) == 1 else None
        if found is None and not takes_all:
            raise refusals.needs_scan(label, "ILIKE with a wildcard, such as an unescaped _,")
        return found

    def searched(values: list[Any]) -> list[Any]:
        return spellings(values) or [""]

    def is_open(values: list[Any]) -> list[int]:
        return [int(spellings(values) is None or values[0] is None)]

    def narrow(carriers: Sequence[EncryptedExpr]) -> Narrowing:
        new = partial(ctx.plan.converted, operand, label=label)
        among = among_spellings(ctx, carriers[0].term(index), index, operand, searched)
        bound = Fragment("({} = 1 OR {})", new(is_open, Integer()), among)
        return Narrowing(bound, bound)

    return narrow
