"""Reads the raw SQL in a condition, to see whether a look-up can repeat it. It is an allow-list."""

from __future__ import annotations

import re
from typing import Any

from sqlalchemy import ClauseElement, TextClause

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.syntax import parts_of
from sqla_searchcrypt.sql_words import Word, words_of

_SYNTAX = re.compile(
    r"[-+*/%=<>!(),:]|\d+|AND|NOT|IS|NULL|TRUE|FALSE|IN|ANY|I?LIKE|BETWEEN|CAST|AS"
    r"|CURRENT_USER|SESSION_USER|CURRENT_SCHEMA"
)
_COMMENT_OR_ESCAPE = re.compile(r"--|/\*|\\")
# SQLite's date() reads the clock.
_FUNCTIONS = volatility.STABLE_FUNCTIONS - {"date"}


def repeatable(ctx: Context, condition: ClauseElement) -> ClauseElement | None:
    """Returns a condition as a look-up can repeat it, or None if it could give another answer.

    It tells the open recordings which sources the raw SQL reads.
    """
    for part in parts_of(condition):
        if isinstance(part, TextClause) or getattr(part, "is_literal", False):
            sql = part.text if isinstance(part, TextClause) else part.name
            qualified = _qualified(ctx, sql)
            if qualified is not None and part is condition and isinstance(part, TextClause):
                condition = private.edited(part, text=qualified)
            elif qualified != sql and not volatility.is_stable(part):
                return None
        elif not volatility.is_stable(part):
            return None
    return condition


def _qualified(ctx: Context, sql: str) -> str | None:
    """Names the table of each column, since a look-up may have other tables than the statement."""
    words, pieces, end, at = words_of(sql), [], 0, 0
    if _COMMENT_OR_ESCAPE.search(sql) or any(word.depth < 0 for word in words):
        return None
    keywords = [*(word.keyword for word in words), ""]
    while at < len(words):
        word, before, after = words[at], keywords[at - 1], keywords[at + 1]
        is_type_or_parameter = before in ("AS", ":") and word.text.isidentifier()
        is_stable_call = after == "(" and word.keyword.lower() in _FUNCTIONS
        is_syntax = word.kind == "string" or _SYNTAX.fullmatch(word.keyword)
        if is_syntax or is_stable_call or is_type_or_parameter:
            at += 1
        else:
            path = words[at : at + 3 : 2] if after == "." else [word]
            at += 2 * len(path) - 1
            is_call = keywords[at] == "(" or any(w.kind == "string" for w in words[at : at + 1])
            if is_call or (column := _column(ctx, sql, path)) is None:
                return None
            pieces += [sql[end : word.start], column]
            end = path[-1].end
    return "".join(pieces) + sql[end:]


def _column(ctx: Context, sql: str, path: list[Word]) -> str | None:
    """Renders the one declared column that `name` or `table.name` can mean, if there is one."""
    preparer, scope = ctx.dialect.identifier_preparer, ctx.scope

    def names(word: Word, name: Any) -> bool:
        if word.kind == "quoted":
            return sql[word.start] == preparer.initial_quote and word.text == name
        is_reserved = len(path) == 1 and word.text.lower() in preparer.reserved_words
        return word.kind == "bare" and word.text.lower() == name and not is_reserved

    # An ON sees only some tables of its own FROM, so a name there may be an outer SELECT's.
    scopes = scope.outwards() if len(path) > 1 or scope.froms.joins else [scope]
    tables: list[Any] = [s.element for each in scopes for s in each.froms.sources.values()]
    if not all(map(volatility.is_known_source, tables)):
        return None
    if len(path) > 1:
        tables = [t for t in tables if names(path[0], ctx.compiler.rendered_name(t.name))][:1]
    found = [(c.name, table) for table in tables for c in table.c if names(path[-1], c.name)]
    rendered = ctx.compiler.process(private.raw_column(*found[0])) if len(found) == 1 else None
    return None if rendered is None or re.search("[%:]", rendered) else rendered
