"""Reads packed values, in which SQL passes rows of cells on as one text, for Python to finish.

    (3;2;x01ab…;-;x01cd…;x37;)

The value starts with the number of the `Fetch` that reads it and with its count of rows. Each
column of each row follows: its bytes in hex, or `-` for NULL, or another packed value.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from sqla_searchcrypt.errors import SearchCryptError, UnsupportedQuery
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Values
from sqla_searchcrypt.sql.evaluate.leaves import Decrypted, Leaf
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from sqla_searchcrypt.sql.runtime.fetching import Fetch, Rows

_JSON_PUNCTUATION = str.maketrans("", "", '[]",\\ ')
_TOKEN = re.compile(r"[^;]*;")


class Unpacked(ClientExpr):
    """For each packed value, `reduce` of the list of values that its SELECT returns.

    A packed value that is NULL, as beside an outer join, counts as one with no rows.
    """

    def __init__(
        self, label: str, packed: ClientExpr, fetches: Sequence[Fetch], reduce: Callable[..., Any]
    ) -> None:
        super().__init__(OPAQUE, packed)
        self.label, self.fetches, self.reduce = label, fetches, reduce

    def compute(self, batch: Batch) -> Values:
        texts, parameters = batch[self.children[0]], batch.parameters
        texts = [bytes(text) if isinstance(text, bytearray) else text for text in texts]
        # A value from the header row comes with every batch, and is read once.
        is_header = self.children[0] in parameters
        known = parameters.setdefault(self, {}) if is_header else {}
        by_fetch = defaultdict(list)
        for text in dict.fromkeys(texts):
            if text is None:
                known[text] = self.reduce([])
            elif text not in known:
                number, rows = unpack(text, self.fetches, self.label)
                by_fetch[self.fetches[number]].append((text, rows))
        for fetch, packs in by_fetch.items():
            results = _results(fetch, [rows for _, rows in packs], parameters)
            known.update(zip((text for text, _ in packs), map(self.reduce, results), strict=True))
        return [known[text] for text in texts]


def _results(fetch: Fetch, packs: Sequence[Rows], parameters: Any) -> Iterator[list[Any]]:
    """Decrypts the cells of all packed values at once, and then finishes each by itself."""
    whole = fetch.batch([row for rows in packs for row in rows], parameters)
    for node in fetch.nodes if len(packs) > 1 and not fetch.candidates else ():
        if isinstance(node, Decrypted) and node.children[0] in fetch.columns:
            with suppress(SearchCryptError):  # It is raised again if that cell is needed.
                whole[node]
    end = 0
    for rows in packs:
        own = whole.take(range(end, end := end + len(rows))) if len(packs) > 1 else whole
        batches = fetch.finish([own] if rows else [], parameters)
        yield [value for batch in batches for value in batch[fetch.outputs[0]]]


def unpack(packed: Any, fetches: Sequence[Fetch], label: str) -> tuple[int, Rows]:
    """Returns the number of a packed value's `Fetch`, and its rows as a driver would."""
    text = (packed if isinstance(packed, str) else packed.decode()).translate(_JSON_PUNCTUATION)
    tokens = _tokens(text[1:-1])
    if len(tokens) >= 2:
        number, count = int(tokens[0]), int(tokens[1])
        fetch = fetches[number]
        leaves = {at: leaf for leaf, at in (*fetch.columns.items(), *fetch.header.items())}
        width = len(leaves) + bool(fetch.header)
        if len(tokens) == 2 + count * width:
            columns = [_parsed(tokens[2 + at :: width], leaves.get(at)) for at in range(width)]
            return number, list(zip(*columns, strict=True)) if width else [()] * count
    raise UnsupportedQuery(
        f"{label}: the server cut short a list of encrypted values. Raise its max_allowed_packet"
        " and group_concat_max_len, or give each group and subquery fewer rows"
    )


def _tokens(text: str) -> list[str]:
    if "(" not in text:
        return text.split(";")[:-1]
    tokens, start, depth = [], 0, 0
    for match in _TOKEN.finditer(text):
        depth += match[0].count("(") - match[0].count(")")
        if depth == 0:
            tokens.append(text[start : match.end() - 1])
            start = match.end()
    return tokens


def _parsed(tokens: Sequence[str], leaf: Leaf | None) -> list[Any]:
    """Parses one column of a packed value. A column with no leaf is the header row's flag."""
    parse = leaf.parse if leaf else int
    if parse is None:
        return [None if token == "-" else token for token in tokens]
    return [None if token == "-" else parse(bytes.fromhex(token[1:])) for token in tokens]
