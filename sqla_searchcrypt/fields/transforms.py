"""Transforms, which decide what a blind index treats as equal.

A transform is any callable from a column's value to `str`, `bytes` or another value of the
column's type. Its results are hashed into stored terms, so it must never change them.

Those here take `str` or `bytes`. All but `casefold`, `loose` and `exact` give the same bytes as
CipherSweet's, which know only ASCII. For example::

    BlindIndex(transform=transforms.casefold)
"""

import re
import unicodedata
from contextlib import suppress
from typing import AnyStr

from sqla_searchcrypt.errors import InvalidValue

__all__ = [
    "alpha_only",
    "alphanumeric_only",
    "casefold",
    "digits_only",
    "exact",
    "first_character",
    "last_four_digits",
    "loose",
    "lowercase",
]

# Unicode's blocks of accents. Marks elsewhere, such as Devanagari's vowels, spell other words.
_ACCENTS = re.compile("[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20ff\ufe20-\ufe2f]")


def casefold(value: AnyStr) -> AnyStr:
    """Ignores letter case and how accents are composed: NFC, full case folding, NFC.

    For example::

        assert casefold("Straße") == "strasse"
    """
    text = value if isinstance(value, str) else _text(_bytes(value))
    folded = unicodedata.normalize("NFC", unicodedata.normalize("NFC", text).casefold())
    return folded if isinstance(value, str) else folded.encode()


def loose(value: AnyStr) -> AnyStr:
    """Ignores case, accents and trailing spaces, much as MariaDB's default collation does.

    For example::

        assert loose("Zoë ") == "zoe"
    """
    text = value if isinstance(value, str) else _text(_bytes(value))
    # Twice, since either step can produce what the other would change.
    for _ in range(2):
        text = _ACCENTS.sub("", unicodedata.normalize("NFKD", text)).casefold()
    folded = text.rstrip(" ")
    return folded if isinstance(value, str) else folded.encode()


def exact(value: AnyStr) -> AnyStr:
    """Ignores nothing, on purpose, in a column whose database used to ignore case or spaces.

    The index is the very same as with no transform: its terms, its name and what it serves.
    For example::

        assert exact("Ann ") == "Ann "
    """
    _bytes(value)
    return value


def lowercase(value: AnyStr) -> AnyStr:
    """Folds A to Z only. Prefer `casefold` unless CipherSweet shares the table.

    For example::

        assert lowercase("ÉVA") == "Éva"
    """
    return _like(value, _bytes(value).lower())


def first_character(value: str | bytes) -> bytes:
    """Returns the first byte, which outside ASCII is only a part of a character.

    For example::

        assert first_character("Ann") == b"A"
    """
    return _bytes(value)[:1]


def last_four_digits(value: AnyStr) -> AnyStr:
    """Returns the last four of the digits 0 to 9, padded with zeros on the left.

    For example::

        assert last_four_digits("123-45-6789") == "6789"
    """
    return _like(value, digits_only(_bytes(value))[-4:].rjust(4, b"0"))


def digits_only(value: AnyStr) -> AnyStr:
    """Keeps 0 to 9.

    For example::

        assert digits_only("+1 555 0100") == "15550100"
    """
    return _like(value, re.sub(rb"[^0-9]", b"", _bytes(value)))


def alpha_only(value: AnyStr) -> AnyStr:
    """Keeps A to Z and a to z.

    For example::

        assert alpha_only("O'Neil 3") == "ONeil"
    """
    return _like(value, re.sub(rb"[^A-Za-z]", b"", _bytes(value)))


def alphanumeric_only(value: AnyStr) -> AnyStr:
    """Keeps A to Z, a to z and 0 to 9.

    For example::

        assert alphanumeric_only("AB-12 c") == "AB12c"
    """
    return _like(value, re.sub(rb"[^A-Za-z0-9]", b"", _bytes(value)))


def _bytes(value: object) -> bytes:
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str):
        raise InvalidValue(f"the transform takes str or bytes, not {type(value).__name__}")
    with suppress(UnicodeError):
        return value.encode()
    raise InvalidValue("the text has a lone surrogate, which UTF-8 cannot hold")


def _text(data: bytes) -> str:
    with suppress(UnicodeError):
        return data.decode()
    raise InvalidValue("the transform takes text, and the bytes are not UTF-8")


def _like(value: AnyStr, result: bytes) -> AnyStr:
    return result.decode() if isinstance(value, str) else result
