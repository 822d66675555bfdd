"""SQL's `lower` and `upper`, with the case pairs that each database knows."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import product

from sqlalchemy import Dialect

from sqla_searchcrypt.sql.evaluate.declared import database_of

Case = Callable[[str], str]

_MOST_SPELLINGS = 4096
_LAST_CASED = 0x1E943

_UNCHANGED = {
    ("sqlite", "lower"): "80-1ffff",
    ("sqlite", "upper"): "80-1ffff",
    ("mariadb", "lower"): "220 23a-37f 3cf-3d8 3f4-3ff 48a 4c0 4c5 4c9 4cd 4f6 4fa-52e 10a0-1cbf "
    "1e9e 1efa-1efe 2132 2183 2c00-abff 10000-1ffff",
    ("mariadb", "upper"): "180 19a-19e 23c-252 25c 261 264-266 26a-26c 271 27d 282 287 289 28c "
    "29d-29e 371-37d 3d7-3d9 3f3-3fb 48b 4c6 4ca 4ce-4cf 4f7 4fb-52f 10d0-1d8e 1efb-1eff 214e "
    "2184 2c30-abff 10000-1ffff",
    ("mysql", "lower"): "1c89-1cbf 2c2f a7b8-a7f5 10570-10595 10d50-10d65 16e40-16eff",
    ("mysql", "upper"): "19b 264 282 10d0-10ff 1c8a 1d8e 2c5f a794 a7b9-a7f6 10597-105bc "
    "10d70-10d85 16e60-16eff",
}
"""The code points that a database leaves alone. Its tables are from an older Unicode, or ASCII."""


def case(name: str, dialect: Dialect) -> Case:
    """Returns the function `lower` or `upper`, as the database has it under a binary collation."""
    return _case(name, database_of(dialect))


@cache
def _case(name: str, database: str) -> Case:
    of_ascii = getattr(str, name)

    def change(text: str) -> str:
        if text.isascii():
            return of_ascii(text)  # type: ignore[no-any-return]
        changed = text.translate(_pairs(name, database))
        return _as_far_as_it_fits(text, changed) if database == "mysql" else changed

    return change


@cache
def _pairs(name: str, database: str) -> dict[int, str]:
    """Returns a table for `str.translate`. A database maps each character alone, to one other."""
    pairs = {}
    for character in map(chr, range(_LAST_CASED + 1)):
        if (changed := getattr(character, name)()) != character:
            changed = changed[0] if name == "lower" or len(changed) == 1 else character.title()
            if len(changed) == 1:
                pairs[ord(character)] = changed
    spans = [span.split("-") for span in _UNCHANGED.get((database, name), "").split()]
    unchanged = [range(int(span[0], 16), int(span[-1], 16) + 1) for span in spans]
    if (database, name) == ("mariadb", "upper"):
        pairs[0x3F2] = "Σ"  # The lunate sigma got a capital of its own later.
    return {code: to for code, to in pairs.items() if not any(code in span for span in unchanged)}


def _as_far_as_it_fits(text: str, changed: str) -> str:
    """Cuts text as MySQL does, which changes case in place and stops when it overtakes itself."""
    growth = 0
    for at, (old, new) in enumerate(zip(text, changed, strict=True)):
        if old != new:
            growth += len(new.encode()) - len(old.encode())
            if growth > 0:
                return changed[: min(at + 1, len(text) - 1)]
    return changed


@cache
def _sources_of(change: Case) -> Mapping[str, list[str]]:
    """Returns, for each character, the others that `change` turns into it."""
    found = defaultdict(list)
    for character in map(chr, range(_LAST_CASED + 1)):
        if (changed := change(character)) != character:
            found[changed].append(character)
    return dict(found)


def spellings(
    results: Iterable[str], change: Case, message: Callable[[str], object]
) -> list[str] | None:
    """Returns the texts that `change` turns into one of `results`, or None if there are too many.

    Of texts that have the same `message`, which is what an index hashes, one is returned. Case
    folding leaves few: for "i" there is also "İ".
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
