"""Reads a trigger of MariaDB or MySQL, to see what an UPDATE of other columns makes it do.

    IF NEW.status <> OLD.status THEN INSERT INTO log ...; END IF    -- nothing
    IF NEW.stock < 0 THEN SIGNAL ...; END IF                        -- at most refuse the row
    SET NEW.changed = NOW()                                         -- anything

Whatever is not understood may do anything.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Collection
from enum import IntEnum
from itertools import pairwise

from sqla_searchcrypt.sql_words import Word, words_of

_SIMPLE = ("SET", "INSERT", "REPLACE", "UPDATE", "DELETE", "SELECT", "CALL", "SIGNAL")
# Any other word before a bracket may be a stored function, which can write.
_PURE = ("AND", "OR", "NOT", "IN", "COALESCE", "IFNULL", "LENGTH", "CHAR_LENGTH", "TRIM", "NOW")
_SIDE = r"(?:(?:COALESCE|IFNULL) \( )?(?:NEW|OLD) \. \w+(?: , \w+ \))?"
_DIFFERS = re.compile(
    rf"({_SIDE}) (?:< >|! =|<|>) ({_SIDE})"
    rf"|NOT (?:\( )?({_SIDE}) (?:< = >|=) ({_SIDE})(?: \))?"
)


class Effect(IntEnum):
    NOTHING = 0
    MAY_REFUSE = 1
    ANYTHING = 2


class _NotUnderstood(Exception):
    pass


def effect_of(body: str, unchanged: Collection[str]) -> Effect:
    """Judges a trigger's body. The columns in `unchanged` are sure to be equal in NEW and OLD."""
    reader = _Reader(body, unchanged)
    try:
        effect = reader.statement(is_conditional=False)
    except (_NotUnderstood, IndexError):
        return Effect.ANYTHING
    return Effect.ANYTHING if any(word.keyword != ";" for word in reader.words) else effect


class _Reader:
    def __init__(self, body: str, unchanged: Collection[str]) -> None:
        self.words = deque(words_of(body, "mysql"))
        self._unchanged = {name.lower() for name in unchanged}

    def statement(self, is_conditional: bool) -> Effect:
        first = self.words.popleft().keyword
        if first == "BEGIN":
            effect = self._block(is_conditional)
            self._expect("END")
            return effect
        if first == "IF":
            return self._branches()
        if first not in _SIMPLE:
            raise _NotUnderstood
        only_refuses = _is_pure(self._until(";")) and first == "SIGNAL" and is_conditional
        return Effect.MAY_REFUSE if only_refuses else Effect.ANYTHING

    def _branches(self) -> Effect:
        effect, keyword, is_conditional = Effect.NOTHING, "IF", False
        while keyword != "END":
            condition = []
            if keyword != "ELSE":
                condition = self._until("THEN")
                self._expect("THEN")
            if not _is_pure(condition):
                raise _NotUnderstood
            is_skipped = self._never_holds(condition)
            is_conditional |= bool(condition) and not is_skipped
            branch = self._block(is_conditional)
            effect = effect if is_skipped else max(effect, branch)
            keyword = self.words.popleft().keyword
        self._expect("IF")
        return effect

    def _block(self, is_conditional: bool) -> Effect:
        effect = Effect.NOTHING
        while self.words[0].keyword not in ("END", "ELSE", "ELSEIF"):
            effect = max(effect, self.statement(is_conditional))
            self._expect(";")
        return effect

    def _until(self, keyword: str) -> list[Word]:
        taken = []
        while self.words and self.words[0].keyword != keyword:
            taken.append(self.words.popleft())
        return taken

    def _expect(self, keyword: str) -> None:
        if self.words.popleft().keyword != keyword:
            raise _NotUnderstood

    def _never_holds(self, condition: list[Word]) -> bool:
        depth = condition[0].depth if condition else 0
        outer = [word.keyword for word in condition if word.depth == depth]
        if outer == ["(", ")"]:
            return self._never_holds(condition[1:-1])
        if {"BETWEEN", "XOR", "|", "&"}.intersection(outer):
            return False  # these change what an AND or an OR joins
        for joiner, combine in (("OR", all), ("AND", any)):
            if joiner in outer:
                cuts = [
                    n for n, w in enumerate(condition) if (w.keyword, w.depth) == (joiner, depth)
                ]
                spans = pairwise([-1, *cuts, len(condition)])
                return combine(self._never_holds(condition[a + 1 : b]) for a, b in spans)
        return self._asks_for_a_change(condition)

    def _asks_for_a_change(self, test: list[Word]) -> bool:
        spelled = []
        for place, word in enumerate(test):
            if place and test[place - 1].keyword == ".":
                if word.text.lower() not in self._unchanged:
                    return False
                spelled.append(f"column{word.text.lower().encode().hex()}")
            elif word.kind == "string":
                spelled.append(f"string{word.text.encode().hex()}")
            else:
                spelled.append(word.keyword if word.kind == "bare" else "?")
        match = _DIFFERS.fullmatch(" ".join(spelled))
        sides = match.groups() if match else ()
        return len({side.replace("OLD .", "NEW .") for side in sides if side}) == 1


def _is_pure(words: list[Word]) -> bool:
    return not any(
        word.keyword in (":", "CASE", "SELECT")
        or (after.keyword == "(" and word.keyword not in _PURE and _is_name(word))
        for word, after in pairwise(words)
    )


def _is_name(word: Word) -> bool:
    return word.kind == "quoted" or bool(re.match(r"\w", word.text))
