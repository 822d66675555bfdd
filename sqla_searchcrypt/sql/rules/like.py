"""LIKE in all its forms. Neither the pattern nor any value is sent.

name.ilike("%ada%")      <the look-up found it>                             -- Scan()
email.ilike("a@b.c")     email_bidx IN (:terms) AND <the look-up found it>  -- no wildcard
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Integer
from sqlalchemy.sql import operators

from sqla_searchcrypt.indexes.terms import Narrowing, Terms
from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.building.storage import wire_type
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.compiling import asking, searching
from sqla_searchcrypt.sql.compiling.carriers import Carrier
from sqla_searchcrypt.sql.compiling.comparisons import Comparison
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.runtime import text
from sqla_searchcrypt.sql.runtime.operands import Operand, Row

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
    def condition(self, sql: Compilation, test: Comparison) -> Expression | None:
        formula = searching.subject(sql, test.left) if test.op in FORMS else None
        if formula is None:
            return None
        if not formula.is_text:
            raise refusals.operation(formula.label, f"{refusals.name_of(test.op)} on this type")
        operand = searching.searched(sql, test, formula)
        if operand is None:
            return None
        parsed, lower = parser(sql, test), text.case("lower", sql.flavour.knows_only_ascii)

        def judge(row: Row) -> Callable[[Iterable[Any]], list[bool | None]]:
            pattern = parsed(*operand.values(formula.label, row))
            return pattern.matcher() if pattern else lambda found: [None for _ in found]

        column = formula.column
        index = column and next(iter(column.searchable.caseless), None)
        narrow = None
        if column and index and test.op is operators.ilike_op:
            narrow = _without_wildcards(sql, column, index, operand, parsed, lower)
        return asking.decide(
            sql,
            test,
            formula,
            operand,
            judge,
            narrow=narrow,
            scans=bool(column and column.searchable.scan),
            way_out=searching.way_out(formula, None, "a TextIndex()"),
        )


def parser(sql: Compilation, test: Comparison) -> Callable[[Any], text.Pattern | None]:
    before, after, ignores_case = FORMS[test.op]
    only_ascii = sql.flavour.knows_only_ascii
    fold = text.case("lower", only_ascii) if ignores_case or only_ascii else None
    escape = test.modifiers.get("escape")
    if escape is None and not only_ascii:
        escape = "\\"

    def parsed(given: Any) -> text.Pattern | None:
        if given is None:
            return None
        return text.Pattern(before + searching.as_text(given) + after, escape, fold)

    return parsed


def _without_wildcards(
    sql: Compilation,
    column: Carrier,
    index: Terms,
    operand: Operand,
    parsed: Callable[[Any], text.Pattern | None],
    lower: text.Case,
) -> asking.Narrow | None:
    """Only the execution shows whether the pattern has a wildcard."""
    label, scans = column.label, column.searchable.scan is not None
    if sql.compiler.for_executemany:
        return None

    def spellings(values: list[Any]) -> list[str] | None:
        pattern = parsed(values[0])
        runs = pattern.runs if pattern else [""]
        found = text.spellings(runs, lower, index.message) if len(runs) == 1 else None  # type: ignore[attr-defined]
        if found is None and not scans:
            raise refusals.needs_scan(label, "ILIKE with a wildcard, such as an unescaped _,")
        return found

    def terms(values: list[Any]) -> list[Any]:
        return index.for_search(spellings(values) or [""])

    def is_open(values: list[Any]) -> list[int]:
        return [int(spellings(values) is None or values[0] is None)]

    def narrow(carriers: Sequence[Carrier]) -> Narrowing:
        new = partial(sql.plan.converted, operand, label=label)
        among = carriers[0].term(index).in_(new(terms, wire_type(index.is_text), is_list=True))
        bound = Fragment("({} = 1 OR {})", new(is_open, Integer()), among)
        return Narrowing(bound, bound)

    return narrow
