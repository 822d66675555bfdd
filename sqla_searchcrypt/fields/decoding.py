"""Decodes a batch of plaintexts, text and integers without a Python call for each."""

from contextlib import suppress
from struct import iter_unpack
from typing import Any

from sqla_searchcrypt.crypto.kernels.plaintexts import Plaintexts
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.codecs.integers import IntegerCodec
from sqla_searchcrypt.fields.codecs.strings import TextCodec


def decode_many(codec: Codec, plaintexts: Plaintexts) -> list[Any]:
    """Decodes each plaintext as `codec.decode` does, or raises."""
    # Chosen by the method, so that a subclass that decodes in its own way takes no shortcut.
    decode = type(codec).decode
    if decode is TextCodec.decode:
        with suppress(UnicodeError):
            texts = plaintexts.joined.decode().split("\0")
            texts.pop()
            if len(texts) == len(plaintexts):  # Or else a text has a NUL of its own.
                return texts
    elif decode is IntegerCodec.decode and plaintexts.all_have_size(8):
        return [number for (number,) in iter_unpack("<qx", plaintexts.joined)]
    return list(map(codec.decode, plaintexts.split()))
