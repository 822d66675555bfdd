"""Keys that are written as raw SQL and name an encrypted value, which would sort by ciphertext.

order_by(text("name DESC, id"))      as order_by(t.c.name.desc(), text("id"))
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import ClauseElement, literal_column
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import ColumnClause, Label, TextClause

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir import analysis
from sqla_searchcrypt.sql.ir.comparison import as_bind
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.syntax import (
    call_in,
    directed,
    redirected,
    unwrapped,
    without_distinct,
)
from sqla_searchcrypt.sql.rewrite.bound_positions import refuse_position
from sqla_searchcrypt.sql.types import refusals

_NAME = r"""["`]?(\w+)["`]?"""
_KEY = re.compile(
    rf"\s*(?:{_NAME}\.)?{_NAME}(?:\s+(ASC|DESC))?(?:\s+NULLS\s+(FIRST|LAST))?\s*", re.IGNORECASE
)
# Not in a string, and neither a function, a parameter nor a table's column.
_WORD = re.compile(r"'[^']*'|(?<![\w.:])([^\W\d]\w*)\b(?!\s*[(.])")
# Parts of a key that are right on ciphertext too, or that name no value.
_HARMLESS = re.compile(
    r"""'[^']*'|[\w."`]+\s+is\s+(not\s+)?null\b|\b(count|isnull)\s*\([\w."`]+\)"""
    r"|\b(asc|desc|end|nulls\s+\w+)\b",
    re.IGNORECASE,
)
_REFERENCE = re.compile(rf"""(?<![\w.:"`])(?:{_NAME}\.)?{_NAME}(?![\w"`]|\s*[(.])""")
_POSITION = re.compile(r"\s*(\d+)(?:\s+(?:asc|desc|nulls|collate|with)\b.*)?\s*", re.I | re.S)
_SETS = re.compile(r"\b(?:rollup|cube|grouping\s+sets)\s*\(", re.IGNORECASE)
_BRACKETED = re.compile(r"'[^']*'|\([^()']*\)")
_MODIFIERS = {
    "asc": operators.asc_op,
    "desc": operators.desc_op,
    "first": operators.nulls_first_op,
    "last": operators.nulls_last_op,
}


def column_first(ctx: Context, key: ClauseElement, froms: Sequence[Any]) -> ClauseElement:
    """Returns the column that a name in GROUP BY means, where an output has that label too."""
    bare = unwrapped(key)
    name = bare.element if isinstance(bare, private.NameReference) else _raw(bare)
    if isinstance(bare, ColumnClause) and bare.table is None:
        name = bare.name
    if not name or not any(isinstance(o, Label) and o.name == name for o in ctx.scope.outputs):
        return key
    columns = [c for source in froms for c in getattr(source, "c", ()) if c.name == name]
    return columns[0] if len(columns) == 1 else key


def spelled_out(ctx: Context, keys: Iterable[ClauseElement]) -> list[ClauseElement]:
    """Replaces raw keys that only list names with the columns that they name."""
    return [found for key in keys for found in _spelled_out(ctx, key) or [key]]


def _spelled_out(ctx: Context, key: ClauseElement) -> list[ClauseElement]:
    bare, outer = directed(key)
    if (raw := _raw(bare)) is None:
        return []
    matches = list(map(_KEY.fullmatch, raw.split(",")))
    if not all(matches):
        return []
    found: list[Any] = []
    is_ours = False
    for match in filter(None, matches):
        table, name, *words = match.groups()
        if (value := _value(ctx, table, name)) is None:
            found.append(literal_column(match[0].strip()))
        else:
            is_ours = True
            found.append(redirected(value, [_MODIFIERS[word.lower()] for word in words if word]))
    return [*found[:-1], redirected(found[-1], outer)] if is_ours else []


def sorts_by_plain_names(ctx: Context, text: TextClause) -> bool:
    """Returns whether raw SQL is a sort key that lists only the names of plain values."""
    is_key = any(_raw(directed(key)[0]) == text.text for key in ctx.scope.order_by)
    return is_key and all(map(_KEY.fullmatch, text.text.split(",")))


def refuse_unspelled(ctx: Context, keys: Sequence[ClauseElement]) -> None:
    """Refuses raw keys that use an encrypted value by its name or by its position."""
    refuse_names(ctx, keys)
    _refuse_positions(ctx, keys)


def refuse_names(ctx: Context, keys: Iterable[ClauseElement]) -> None:
    """Refuses raw keys such as `lower(name)`, unless a subquery in them may mean another name."""
    for raw in filter(None, (_raw(directed(key)[0]) for key in keys)):
        if re.search(r"\bselect\b", raw, re.IGNORECASE):
            continue
        for table, name in _REFERENCE.findall(_HARMLESS.sub(" ", raw)):
            if not name.isdecimal():
                _refuse(ctx, _value(ctx, table or None, name), "name")


def _refuse_positions(ctx: Context, keys: Iterable[ClauseElement]) -> None:
    """Refuses raw keys that give an encrypted output's position, as in GROUP BY 2, day + 1."""
    for key in keys:
        bare = directed(key)[0]
        if (bind := as_bind(bare)) is not None and (labels := _encrypted_outputs(ctx)):
            refuse_position(ctx, bind, labels)
        name, arguments = call_in(bare)
        if name in ("rollup", "cube", "grouping sets", "grouping_sets"):
            _refuse_positions(ctx, arguments)
        raw = _raw(bare) or ""
        if _SETS.search(raw):
            raw = _SETS.sub(" ", raw).replace("(", " ").replace(")", " ")
        raw = re.sub(r"\((\s*\d+\s*)\)", r" \1 ", raw)
        while _BRACKETED.search(raw):
            raw = _BRACKETED.sub("_", raw)
        for match in filter(None, map(_POSITION.fullmatch, raw.split(","))):
            _refuse(ctx, _value(ctx, None, match[1]), "position")


def _encrypted_outputs(ctx: Context) -> dict[int, str]:
    """Returns the label of each encrypted output, by its position."""
    outputs = enumerate(map(without_distinct, _outputs(ctx)), 1)
    return {at: analysis.label_of(ctx, value) for at, value in outputs if _is_ours(ctx, value)}


def _is_ours(ctx: Context, value: Any) -> bool:
    return bool(ctx.encrypted(value)) or analysis.is_computed(ctx, value)


def _outputs(ctx: Context) -> Sequence[Any]:
    scope = ctx.scope
    while scope.branches:
        scope = scope.branches[0]
    return scope.outputs


def _refuse(ctx: Context, value: Any, how: str) -> None:
    if value is not None:
        hint = "use the Table's column or the attribute"
        raise refusals.operation(
            analysis.label_of(ctx, value), f"its {how} in a key of raw SQL", hint
        )


def _value(ctx: Context, table: str | None, name: str) -> Any:
    """Finds the encrypted value that a name means: an output, or else a column of the FROM."""
    sources = ctx.compiler.stack[-1]["asfrom_froms"]
    named = (source for source in sources if source.named_with_column)
    tables = (source for source in named if table is None or table.lower() == source.name.lower())
    outputs = _outputs(ctx)
    found = [] if table else _called(name, outputs)
    found = found or _called(name, (column for source in tables for column in source.c))
    value = next(iter(outputs[int(name) - 1 :] if name.isdecimal() else found), None)
    return value if _is_ours(ctx, value) else None


def _called(name: str, columns: Iterable[Any]) -> list[Any]:
    named = (column for column in columns if isinstance(column, (ColumnClause, Label)))
    return [column for column in named if str(column.name).lower() == name.lower()]


def refuse_computed(ctx: Context, clauses: Iterable[ClauseElement]) -> None:
    """Refuses raw SQL that names an output which Python computes, as in HAVING total > 5."""
    labels = [output for output in ctx.scope.outputs if isinstance(output, Label)]
    if not (labels := list(filter(ctx.is_concerned, labels))):
        return
    for value in (value for word in _words(clauses) for value in _called(word, labels)):
        if analysis.is_computed(ctx, value):
            what = "raw SQL on a value that Python computes"
            raise refusals.operation(analysis.label_of(ctx, value), what)


def texts_in(clauses: Iterable[ClauseElement]) -> Iterator[str]:
    """Yields the raw SQL in some clauses, at any depth."""
    for clause in clauses:
        yield from filter(None, map(_raw, visitors.iterate(clause)))


def _words(clauses: Iterable[ClauseElement]) -> Iterator[str]:
    for raw in texts_in(clauses):
        yield from filter(None, _WORD.findall(raw))


def _raw(element: Any) -> str | None:
    if isinstance(element, TextClause):
        return element.text
    return element.name if getattr(element, "is_literal", False) else None
