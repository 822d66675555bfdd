"""LIKE in all its forms. Neither the pattern nor any value is sent.

name.ilike("%ada%")      Python tests each                              -- Scan()
email.ilike("a@b.c")     email_bidx IN (:terms), and Python tests each  -- no wildcard
town.like("%ford")       town_text has its bits, and Python tests each  -- TextIndex()
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import Integer, and_
from sqlalchemy.sql import operators
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.indexes.terms import Narrowing
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.evaluate import casing, patterns
from sqla_searchcrypt.sql.evaluate.expressions import Unsupported
from sqla_searchcrypt.sql.evaluate.searches import Test
from sqla_searchcrypt.sql.ir.comparison import Comparison
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate, Narrow
from sqla_searchcrypt.sql.ir.syntax import call_in, unwrapped
from sqla_searchcrypt.sql.rewrite import searching
from sqla_searchcrypt.sql.rewrite.spellings import among_spellings
from sqla_searchcrypt.sql.runtime.fetching import CandidateLimit
from sqla_searchcrypt.sql.runtime.parameters import BindValues
from sqla_searchcrypt.sql.types import refusals

_CASES, _TRIMS = ("lower", "upper"), ("trim", "ltrim", "rtrim")


class Like(Rule):
    def condition(self, ctx: Context, test: Comparison) -> Expression | None:
        inner, functions = _inside_functions(ctx, test.left)
        column = ctx.encrypted(inner) if test.op in patterns.FORMS else None
        if column is None or column.is_choice:
            return None
        searchable, label = column.searchable, column.label
        if column.field.codec.kind != "text":
            raise refusals.operation(label, f"{refusals.name_of(test.op)} on this type")
        if (operand := searching.searched(ctx, test, None if functions else column)) is None:
            return None
        try:
            parsed = patterns.parser(ctx.dialect, test.op, test.modifiers.get("escape"))
        except Unsupported as unsupported:
            raise refusals.operation(label, unsupported.what, 'write escape="/"') from None

        def search(parameters: Any) -> Test:
            pattern = parsed(*operand.values(label, parameters))
            return pattern.matcher() if pattern else lambda found: [None] * len(found)

        narrow = filters = _by_trigrams(ctx, column, functions, operand, parsed)
        index = next(iter(searchable.caseless), None)
        if index and test.op is operators.ilike_op and functions in ([], ["cast"]):
            takes_all = bool(searchable.scan or filters)
            whole = _without_wildcards(ctx, column, index, operand, parsed, takes_all)
            narrow = _both(whole, filters) if filters else whole
        limit = _limit(column, test, is_narrowed=narrow is not None)
        found = ClientPredicate(
            test, limit, [column], narrow, None if functions else search, operand
        )
        found.reads_table |= bool(filters)
        return found


def _inside_functions(ctx: Context, element: Any) -> tuple[Any, list[str]]:
    """Takes off the functions through which a `TextIndex`, which ignores case, can still narrow."""
    if (inner := searching.without_text_cast(ctx, element)) is not unwrapped(element):
        return inner, ["cast"]
    name, arguments = call_in(element := inner)
    if name not in (*_CASES, *_TRIMS) or len(arguments) != 1:
        return element, []
    inner, names = _inside_functions(ctx, arguments[0])
    return inner, [name, *names]


def _limit(
    column: EncryptedExpr, test: Comparison, is_narrowed: bool
) -> CandidateLimit | Exception:
    searchable = column.searchable
    index = (searchable.patterns or searchable.caseless[0]) if is_narrowed else None
    refusal = partial(refusals.needs_scan, column.label, test.op)
    limit = searching.limit(column, index, "a TextIndex()", refusal)
    if searchable.scan and isinstance(limit, CandidateLimit):
        return replace(limit, max_rows=searchable.scan.max_rows)  # Some patterns narrow nothing.
    return limit


def _both(first: Narrow, second: Narrow) -> Narrow:
    def narrow(exprs: Sequence[EncryptedExpr]) -> Narrowing:
        bound = and_(first(exprs).bound, second(exprs).bound)
        return Narrowing(bound, bound)

    return narrow


def _by_trigrams(
    ctx: Context,
    column: EncryptedExpr,
    functions: Sequence[str],
    operand: BindValues,
    parsed: Callable[[Any], patterns.Pattern | None],
) -> Narrow | None:
    if (index := column.searchable.patterns) is None:
        return None
    # After trimming, the pattern's ends need not be the value's.
    margin, scans = [""] * any(name in _TRIMS for name in functions), column.searchable.scan
    new = searching.parameter(ctx, operand, column, index)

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
        return new(lambda given: convert(list(map(runs, given))), type_)

    return searching.on_term(index, index.narrow_pattern, of_runs)


def _without_wildcards(
    ctx: Context,
    column: EncryptedExpr,
    index: Any,
    operand: BindValues,
    parsed: Callable[[Any], patterns.Pattern | None],
    takes_all: bool,
) -> Narrow:
    """Narrows by a blind index in those executions whose pattern has no wildcard."""
    label, lower = column.label, casing.case("lower", ctx.dialect)

    def spellings(values: list[Any]) -> list[str] | None:
        pattern = parsed(values[0])
        runs = pattern.runs if pattern else [""]
        found = casing.spellings(runs, lower, index.message) if len(runs) == 1 else None
        if found is None and not takes_all:
            raise refusals.needs_scan(label, "ILIKE with a wildcard, such as an unescaped _,")
        return found

    def searched(values: list[Any]) -> list[Any]:
        return spellings(values) or [""]

    def is_open(values: list[Any]) -> list[int]:
        return [int(spellings(values) is None or values[0] is None)]

    def narrow(exprs: Sequence[EncryptedExpr]) -> Narrowing:
        new = partial(ctx.plan.converted, operand, label=label)
        among = among_spellings(ctx, exprs[0], index, operand, searched)
        bound = Fragment("({} = 1 OR {})", new(is_open, Integer()), among)
        return Narrowing(bound, bound)

    return narrow
