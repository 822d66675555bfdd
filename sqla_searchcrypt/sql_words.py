"""Splits raw SQL into words, to see which names it uses."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile

import sqlalchemy as sa

_STRING, _COMMENT = r"'(?:[^']|'')*'", r"--[^\n]*|/\*.*?\*/"
_QUOTED = r'"(?:[^"]|"")*"|`(?:[^`]|``)*`'
# Comments, strings and quoted names. MySQL runs what is inside /*! */.
_MYSQL = (
    r"(?:--(?=\s)|#)[^\n]*|/\*(?!M?!).*?\*/",
    r"'(?:[^'\\]|''|\\.)*'",
    r'"(?:[^"\\]|""|\\.)*"|`(?:[^`]|``)*`',
)
_SPELLINGS = {
    # Where the database is unknown, nothing is safe to skip as a comment.
    "": (r"(?!)", _STRING, _QUOTED),
    "mariadb": _MYSQL,
    "mysql": _MYSQL,
    "postgresql": (_COMMENT, rf"[eE]{_MYSQL[1]}|{_STRING}", _QUOTED),
    "sqlite": (_COMMENT, _STRING, rf"{_QUOTED}|\[[^\]]*\]"),
}


@dataclass(frozen=True)
class Word:
    kind: str
    """The word's kind: `string`, `quoted` or `bare`. A sign, such as a comma, is bare."""
    text: str
    """The word's text, without its quotes."""
    start: int
    end: int
    depth: int
    """How many pairs of brackets are around it."""

    @property
    def keyword(self) -> str:
        return self.text.upper() if self.kind == "bare" else ""

    def spells(self, name: str) -> bool:
        return self.text.lower() == name.lower()


def words_of(sql: str, dialect: str = "") -> list[Word]:
    """Splits SQL into words, as the database that `dialect` names would, and drops comments."""
    comment, string, quoted = _SPELLINGS[dialect]
    pattern = rf"{comment}|(?P<string>{string})|(?P<quoted>{quoted})|(?P<bare>\w[\w$]*|\S)"
    words, depth = [], 0
    for match in re.finditer(pattern, sql, re.DOTALL):
        if kind := match.lastgroup:
            text = match[0]
            depth -= text == ")"
            if kind != "bare":
                text = text.lstrip("eE")[1:-1].replace(text[-1] * 2, text[-1])
            words.append(Word(kind, text, match.start(), match.end(), depth))
            depth += match[0] == "("
    return words


def program_words(sql: str, dialect: str = "") -> list[Word]:
    """Splits a routine into words, and its strings too, since it may run those as SQL."""

    def opened(word: Word) -> Iterator[Word]:
        if word.kind == "string" or (word.kind == "quoted" and " " in word.text):
            yield from words_of(word.text, dialect)
        if word.kind != "string" or not word.text.isidentifier():
            yield Word("quoted", word.text, 0, 0, 0) if word.kind == "string" else word

    return [inner for word in words_of(sql, dialect) for inner in opened(word)]


def occurrences(sql: str, name: str) -> Iterator[tuple[str, str]]:
    """Yields each spelling of a name outside strings, in any case, with the SQL that follows it."""
    for word in (word for word in words_of(sql) if word.kind != "string"):
        end = word.start + len(name)
        if word.spells(name):
            yield word.text, sql[word.end :]
        elif not name.isidentifier() and sql[word.start : end].lower() == name.lower():
            yield sql[word.start : end], sql[end:]  # as in SQLite's [first name]


def inserts_into(words: Sequence[Word], table: str) -> bool:
    """Tells whether the words have an INSERT INTO this table, of any schema."""
    starts = (n for n in range(len(words)) if _keyword(words, n - 2) == "INSERT")
    for n in (n for n in starts if _keyword(words, n - 1) == "INTO"):
        while _keyword(words, n + 1) == ".":
            n += 2
        if any(word.spells(table) for word in words[n : n + 1]):
            return True
    return False


def mentions(words: Sequence[Word], name: str) -> bool:
    """Tells whether the words name this column and not just a string, function or table like it."""
    return any(
        word.kind != "string"
        and word.spells(name)
        and (word.kind == "quoted" or _keyword(words, n + 1) != "(")
        and not _is_table(words, n)
        for n, word in enumerate(words)
    )


def uses(words: Sequence[Word], table: str, column: str) -> bool:
    """Tells whether these statements may read or write the table's column. In doubt, they may."""
    places = [n for n, word in enumerate(words) if word.kind != "string" and word.spells(table)]
    aliases = {table.lower()}
    for n in places:
        if _keyword(words, n + 1) in ("VALUES", "SELECT"):
            return True  # an INSERT that names no columns
        after = n + 2 if _keyword(words, n + 1) == "AS" else n + 1
        aliases.update(word.text.lower() for word in words[after : after + 1])
    for n, word in enumerate(words if places else ()):
        before = _keyword(words, n - 1)
        if word.keyword == "NATURAL":
            return True
        if word.keyword == "*":
            is_list = before in ("SELECT", "DISTINCT", "ALL", "RETURNING", ",", ".")
            is_use = is_list and _keyword(words, n - 3) != "EXISTS"
        else:
            is_use = word.kind != "string" and word.spells(column) and before != "AS"
            is_use = is_use and not _is_table(words, n)
        if is_use and (before != "." or words[n - 2].text.lower() in aliases):
            return True
    return False


def _is_table(words: Sequence[Word], n: int) -> bool:
    """Tells whether the name at `n` stands where no column can. In doubt, it may be a column."""
    after = _keyword(words, n + 1)
    if _keyword(words, n - 1) == ".":
        if words[n - 2].spells("new") or words[n - 2].spells("old"):
            return False
        n -= 2
    before = _keyword(words, n - 1)
    if after == "." or before in ("JOIN", "INTO", "TABLE", "TRUNCATE"):
        return True
    if before == "UPDATE" or (_keyword(words, n - 3), _keyword(words, n - 2)) == ("UPDATE", "OR"):
        return after != "="  # as in ON DUPLICATE KEY UPDATE
    if before == "=":
        return _keyword(words, n - 2) == "CONTENT" and _keyword(words, 1) == "VIRTUAL"
    if before == ",":  # after another table, which may have an alias
        starts = (n - 2, n - 3, *([n - 4] if _keyword(words, n - 3) == "AS" else []))
        return any(_follows_from(words, start) for start in starts)
    return _follows_from(words, n)


def _follows_from(words: Sequence[Word], n: int) -> bool:
    """Tells whether `n` starts a FROM clause, as IS DISTINCT FROM and `extract(... FROM` do not."""
    if _keyword(words, n - 1) != "FROM" or _keyword(words, n - 2) == "DISTINCT":
        return False
    depth = words[n - 1].depth
    earlier = takewhile(lambda word: word.depth >= depth, reversed(words[:n]))
    return any(w.depth == depth and w.keyword in ("SELECT", "DELETE", "UPDATE") for w in earlier)


def _keyword(words: Sequence[Word], n: int) -> str:
    return words[n].keyword if 0 <= n < len(words) else ""


def undoubled(compiled: str, dialect: sa.Dialect) -> str:
    """Returns SQL as the server gets it. Compiling it for some drivers has doubled each %."""
    doubles = "%%" in str(sa.text("%").compile(dialect=dialect))
    return compiled.replace("%%", "%") if doubles else compiled


def escaped(sql: str) -> str:
    """Escapes each `:name`, which `text()` and `op.execute()` would take for a parameter."""
    return re.sub(r"(?<![:\w])(?=:[\w$]*(?![:\w$]))", r"\\", sql)


def is_same(sql: str, other: str, dialect: str) -> bool:
    """Tells whether two texts are one SQL, but for spaces, comments, and names' case and quotes."""
    first, second = (
        [(w.kind, w.text) if w.kind == "string" else w.text.lower() for w in words_of(s, dialect)]
        for s in (sql, other)
    )
    return first == second
