"""LIKE patterns, read and matched as each database does."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy import Dialect
from sqlalchemy.sql import operators

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.sql.evaluate.casing import Case, case
from sqla_searchcrypt.sql.evaluate.expressions import Unsupported

MAX_PATTERN = 50_000
"""The most characters in a pattern. SQLite has the same limit."""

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
"""For each operator: what goes before the pattern and after it, and whether case is ignored."""

NEGATED = {getattr(operators, f"not_{op.__name__}"): op for op in FORMS}
"""For each operator such as NOT LIKE, the one in `FORMS` that it negates."""


def parser(dialect: Dialect, op: Any, escape: str | None) -> Callable[[Any], Pattern | None]:
    """Returns a function from the right operand of `op` to its pattern, or to None for NULL."""
    before, after, ignores_case = FORMS[op]
    on_sqlite, on_postgresql = dialect.name == "sqlite", dialect.name == "postgresql"
    if len(escape or "") > 1 or (escape in ("%", "_") and not on_sqlite and not on_postgresql):
        raise Unsupported("an escape that is a wildcard or several characters")
    fold = case("lower", dialect) if ignores_case or on_sqlite else None
    if (escape is None and not on_sqlite) or (
        escape == "" and getattr(dialect, "is_mariadb", False)
    ):
        escape = "\\"
    # Only PostgreSQL has ILIKE. Elsewhere the whole pattern is lowered, its escapes too.
    lowered = fold if fold and ignores_case and not on_postgresql else str

    def parsed(given: Any) -> Pattern | None:
        if given is None:
            return None
        if not isinstance(given, str):
            raise InvalidValue(f"expected str, not {type(given).__name__}")
        pattern = before + lowered(given) + after
        return Pattern(pattern.partition("\0")[0] if on_sqlite else pattern, escape, fold)

    return parsed


class Pattern:
    """A LIKE pattern. With `fold`, both it and the values go through that first."""

    def __init__(self, pattern: object, escape: str | None, fold: Case | None) -> None:
        if not isinstance(pattern, str):
            raise InvalidValue(f"a LIKE pattern is text, not {type(pattern).__name__}")
        if len(pattern) > MAX_PATTERN:
            raise InvalidValue(f"a LIKE pattern has at most {MAX_PATTERN:,} characters")
        self.fold = fold
        self.segments: list[list[str]] = [[""]]
        """What lies between the `%` signs, each as the literal runs between its `_` signs."""
        characters = iter(pattern)
        for character in characters:
            if character == escape:
                if (escaped := next(characters, None)) is None:
                    raise InvalidValue("the LIKE pattern ends with its escape character")
                self._add(escaped)
            elif character == "%":
                self.segments.append([""])
            elif character == "_":
                self.segments[-1].append("")
            else:
                self._add(character)

    def _add(self, character: str) -> None:
        self.segments[-1][-1] += self.fold(character) if self.fold else character

    @property
    def runs(self) -> list[str]:
        """The pattern's literal runs, with "" for a wildcard at either end."""
        return [run for segment in self.segments for run in segment]

    def matcher(self) -> Callable[[Iterable[str | None]], list[bool | None]]:
        """Returns a function that tests a whole column of values against the pattern."""
        fold, (first, *rest) = self.fold, self.segments
        if len(rest) == 2 and first == rest[1] == [""] and len(rest[0]) == 1:
            return _containing(rest[0][0], fold)
        head, *others = (".".join(map(re.escape, segment)) for segment in self.segments)
        # The leftmost place of each inner segment is as good as any, so none is tried twice.
        inner = "".join(f"(?>.*?{segment})" for segment in others[:-1] if segment)
        tail = f".*{others[-1]}" if others else ""
        match = re.compile(head + inner + tail, re.DOTALL).fullmatch
        return lambda values: [
            None if value is None else match(fold(value) if fold else value) is not None
            for value in values
        ]


def _containing(run: str, fold: Case | None) -> Callable[[Iterable[str | None]], list[bool | None]]:
    """Returns a matcher for `%run%`, the commonest pattern, that makes no call for each value."""
    if fold is None:
        return lambda values: [None if value is None else run in value for value in values]
    return lambda values: [
        None if value is None else run in (value.lower() if value.isascii() else fold(value))
        for value in values
    ]
