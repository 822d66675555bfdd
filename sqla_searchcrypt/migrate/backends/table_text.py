"""A CREATE TABLE statement of SQLite or MySQL, in parts that can be edited one at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile

from sqla_searchcrypt.sql_words import Word, words_of

_CONSTRAINTS = ("CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "FOREIGN")
_MYSQL_KEYS = ("KEY", "FULLTEXT", "SPATIAL", "VECTOR")
_COLUMN_CLAUSES = (
    *("CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "REFERENCES"),
    *("NOT", "NULL", "DEFAULT", "COLLATE", "GENERATED", "AS"),
)


@dataclass(frozen=True)
class Clause:
    """A table's constraint, or a part of a column's definition such as `NOT NULL`."""

    text: str
    name: str
    words: list[Word]
    """The clause's words, without `CONSTRAINT name`."""
    start: int
    end: int

    @property
    def kind(self) -> str:
        return self.words[0].keyword if self.words else ""

    @property
    def bracketed(self) -> list[Word]:
        return [word for word in self.words if word.depth]

    @property
    def own_names(self) -> list[Word]:
        """Gives the words that may name the table's own columns: in brackets, before REFERENCES."""
        own = takewhile(lambda word: word.keyword != "REFERENCES", self.words)
        return [word for word in own if word.depth]


@dataclass(frozen=True)
class Part:
    """What stands between two commas, with its spaces and comments."""

    text: str
    dialect: str

    @cached_property
    def words(self) -> list[Word]:
        return words_of(self.text, self.dialect)

    @property
    def column(self) -> str | None:
        """Returns the name of the column that this part defines, or None for a constraint."""
        first, *rest = (word.keyword for word in self.words)
        is_key = self.dialect != "sqlite" and (first in _MYSQL_KEYS or rest[:1] == ["FOR"])
        return None if is_key or first in _CONSTRAINTS else self.words[0].text

    @property
    def definition(self) -> str:
        """Returns all that follows a column's name."""
        return self.text[self.words[0].end : self.words[-1].end].strip()

    @cached_property
    def clauses(self) -> list[Clause]:
        starts = [n for n in range(len(self.words)) if self._starts_clause(n)]
        found = []
        for first, last in pairwise([*starts, len(self.words)]):
            words = self.words[first:last]
            start, end = words[0].start, words[-1].end
            name = words[1].text if words[0].keyword == "CONSTRAINT" else ""
            found.append(Clause(self.text[start:end], name, words[2 * bool(name) :], start, end))
        return found

    def _starts_clause(self, n: int) -> bool:
        word = self.words[n]
        before = [other.keyword for other in self.words[max(n - 2, 0) : n]]
        if word.depth or before[:-1] == ["CONSTRAINT"]:
            return False
        if self.column is None:  # SQLite needs no comma between two constraints
            return n == 0 or (self.dialect == "sqlite" and word.keyword in _CONSTRAINTS)
        after = [other.keyword for other in self.words[n + 1 : n + 2]]
        goes_on = before[-1:] in (["NOT"], ["SET"], ["DEFAULT"], ["ALWAYS"])
        return n > 0 and word.keyword in _COLUMN_CLAUSES and not goes_on and after != ["DEFERRABLE"]

    def spliced(self, start: int, end: int, text: str) -> Part:
        return Part(self.text[:start] + text + self.text[end:], self.dialect)

    def defined_as(self, definition: str) -> Part:
        return self.spliced(self.words[0].end, self.words[-1].end, f" {definition}".rstrip())

    def plus(self, clause: str) -> Part:
        return self.spliced(self.words[-1].end, self.words[-1].end, f" {clause}")

    def without(self, *kinds: str) -> Part:
        clause = next((clause for clause in self.clauses if clause.kind in kinds), None)
        return self.minus(clause).without(*kinds) if clause else self

    def typed_as(self, type_: str) -> Part:
        before = self.clauses[0].start if self.clauses else len(self.text)
        last = [word for word in self.words if word.end <= before][-1]
        return self.spliced(self.words[0].end, last.end, f" {type_}")

    def minus(self, clause: Clause) -> Part:
        return self.spliced(len(self.text[: clause.start].rstrip(" ")), clause.end, "")


class TableText:
    def __init__(self, sql: str, dialect: str) -> None:
        words = words_of(sql, dialect)
        opening, closing = [w for w in words if not w.depth and w.keyword in ("(", ")")][:2]
        commas = [w for w in words if w.depth == 1 and w.keyword == "," and w.end < closing.end]
        self.dialect = dialect
        self.head, self.tail = sql[: opening.end], sql[closing.start :]
        self.parts = [
            Part(sql[left.end : right.start], dialect)
            for left, right in pairwise([opening, *commas, closing])
        ]

    def __str__(self) -> str:
        return self.head + ",".join(part.text for part in self.parts) + self.tail

    @property
    def options(self) -> str:
        """Returns the keywords after the closing bracket."""
        return " ".join(word.keyword for word in words_of(self.tail[1:], self.dialect))

    def column(self, name: str) -> Part | None:
        return next((p for p in self.parts if p.column and p.words[0].spells(name)), None)

    def replace(self, old: Part, new: Part | None) -> None:
        """Replaces one part with another, or removes it if the new one has no words."""
        place = self.parts.index(old)
        self.parts[place : place + 1] = [new] if new and new.words else []

    def find(self, matches: Callable[[Part, Clause], bool]) -> tuple[Part, Clause] | None:
        pairs = ((part, clause) for part in self.parts for clause in part.clauses)
        return next((pair for pair in pairs if matches(*pair)), None)

    def add(self, text: str) -> None:
        part = Part(f" {text}", self.dialect)
        columns = sum(other.column is not None for other in self.parts)
        self.parts.insert(len(self.parts) if part.column is None else columns, part)
