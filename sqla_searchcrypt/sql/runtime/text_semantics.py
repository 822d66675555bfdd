"""Text functions and LIKE, as a database has them. SQLite's know the case of ASCII alone."""

from __future__ import annotations

import math
import re
import string
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import product

from sqla_searchcrypt.errors import InvalidValue

Case = Callable[[str], str]

MAX_PATTERN = 50_000
"""Characters. SQLite has the same limit."""
_MOST_SPELLINGS = 4096
_LAST_CASED = 0x1E943
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_ASCII_UPPER = str.maketrans(string.ascii_lowercase, string.ascii_uppercase)


def _lower(text: str) -> str:
    # A server maps each character alone, to one character.
    return text.lower() if text.isascii() else text.replace("İ", "i").replace("Σ", "\u03c3").lower()


def _upper(text: str) -> str:
    return text.upper() if text.isascii() else "".join(map(_upper_character, text))


def _upper_character(character: str) -> str:
    return next(c for c in (character.upper(), character.title(), character) if len(c) == 1)


def _ascii_lower(text: str) -> str:
    return text.lower() if text.isascii() else text.translate(_ASCII_LOWER)


def _ascii_upper(text: str) -> str:
    return text.upper() if text.isascii() else text.translate(_ASCII_UPPER)


def case(name: str, only_ascii: bool) -> Case:
    """SQL's `lower` or `upper`."""
    if name == "lower":
        return _ascii_lower if only_ascii else _lower
    return _ascii_upper if only_ascii else _upper


@cache
def _sources_of(change: Case) -> Mapping[str, list[str]]:
    """For each character, the others that `change` turns into it."""
    found = defaultdict(list)
    for character in map(chr, range(_LAST_CASED + 1)):
        if (changed := change(character)) != character:
            found[changed].append(character)
    return dict(found)


def spellings(
    results: Iterable[str], change: Case, message: Callable[[str], object]
) -> list[str] | None:
    """A text for each `message` that those texts have which `change` turns into one of `results`.

    None if there are too many. Case folding leaves few: for "i" there is also "İ".
    """
    found: list[str] = []
    for result in results:
        choices = {
            c: list({message(s): s for s in (*_sources_of(change).get(c, ()), c)}.values())
            for c in set(result)
        }
        if math.prod(len(choices[c]) for c in result) > _MOST_SPELLINGS:
            return None
        found += map("".join, product(*map(choices.__getitem__, result)))
    return found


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
        """The literal runs, with "" for a wildcard at either end."""
        return [run for segment in self.segments for run in segment]

    def matcher(self) -> Callable[[Iterable[str | None]], list[bool | None]]:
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
    """The commonest pattern, with no call for each value."""
    if fold is None:
        return lambda values: [None if value is None else run in value for value in values]
    return lambda values: [
        None if value is None else run in (value.lower() if value.isascii() else fold(value))
        for value in values
    ]
