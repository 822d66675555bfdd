"""Computes text terms, each a keyed Bloom filter of the folded text's trigrams.

    positions(trigram) = the two LE32 words that start BLAKE3(key, UTF-8 of trigram), modulo bits

Position p is the bit of value 2^(p mod 8) in byte p // 8.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from unicodedata import ucd_3_2_0

from blake3 import blake3

from sqla_searchcrypt.crypto.key_holder import KeyHolder, checked_key

START, END = "\x02", "\x03"

_two_words = struct.Struct("<II").unpack
# Bounds the memory that one batch takes for the trigrams that it has hashed already.
_MOST_REMEMBERED = 100_000


def fold(text: str) -> str:
    """Ignores more than any database's case rule, and keeps a substring a substring."""
    if text.isascii():
        return text.lower()
    return text.translate({ord(character): _folded(character) for character in set(text)})


def _folded(text: str) -> str:
    # Through upper case, since upper() takes both i and the dotless i to I. Twice, since
    # decomposing can produce capitals. Unicode 3.2's tables are the same in every Python.
    for _ in range(2):
        parts = ucd_3_2_0.normalize("NFKD", text.upper().casefold())
        text = "".join(part for part in parts if not ucd_3_2_0.category(part).startswith("M"))
    return text


def trigrams(runs: Sequence[str]) -> Iterator[str]:
    """Returns the trigrams of any text that has `runs` in order, with anything between them."""
    for place, run in enumerate(runs):
        marked = START * (place == 0) + fold(run) + END * (place == len(runs) - 1)
        yield from (marked[at : at + 3] for at in range(len(marked) - 2))


class TextHasher(KeyHolder):
    """The terms of one text index."""

    def __init__(self, key: bytes, bits: int) -> None:
        self._key = checked_key(key)
        self._bits = bits

    def terms(self, texts: Iterable[Iterable[str]]) -> list[bytes]:
        """Returns the filter of each text, given its trigrams."""
        size, full = (self._bits + 7) // 8, (1 << self._bits) - 1
        masks: dict[str, int] = {}
        found = []
        for text in texts:
            term = 0
            for trigram in text:
                if (mask := masks.get(trigram)) is None:
                    if len(masks) == _MOST_REMEMBERED:
                        masks.clear()
                    mask = masks[trigram] = self._mask(trigram)
                if (term := term | mask) == full:
                    break
            found.append(term.to_bytes(size, "little"))
        return found

    def _mask(self, trigram: str) -> int:
        digest = blake3(trigram.encode("utf-8", "surrogatepass"), key=self._key).digest(8)
        first, second = _two_words(digest)
        return 1 << int(first) % self._bits | 1 << int(second) % self._bits
