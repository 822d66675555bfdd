"""Derives a key for each column and index from one master key, as CipherSweet does.

    field key      = HKDF-SHA384(master, salt=table, info=0xB4 * 32 ‖ column)
    index root key = HKDF-SHA384(master, salt=table, info=0x7E * 32 ‖ column)
    index key      = HMAC-SHA256(index root key, pack(table, column, index name))

Every key is 32 bytes, and names are UTF-8.
"""

import hmac
import struct

from cryptography.hazmat.primitives.hashes import SHA384
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sqla_searchcrypt.crypto.key_holder import checked_key

COMPOUND_COLUMN = "special__compound__indexes"
"""The column name under which the keys of a table's compound indexes are derived."""

_FIELD_DOMAIN = b"\xb4" * 32
_INDEX_DOMAIN = b"\x7e" * 32


def pack(*parts: bytes) -> bytes:
    """Joins `parts` unambiguously: LE32(count), then LE64(length) ‖ part for each."""
    framed = (struct.pack("<Q", len(part)) + part for part in parts)
    return struct.pack("<I", len(parts)) + b"".join(framed)


def hkdf(key: bytes, salt: bytes, info: bytes) -> bytes:
    """Derives 32 bytes with HKDF-SHA384."""
    return HKDF(SHA384(), 32, salt, info).derive(checked_key(key))


def field_key(master: bytes, table: str, column: str) -> bytes:
    """Returns the key that encrypts one column."""
    return hkdf(master, table.encode(), _FIELD_DOMAIN + column.encode())


def index_root_key(master: bytes, table: str, column: str) -> bytes:
    """Returns the key from which all of one column's index keys come."""
    return hkdf(master, table.encode(), _INDEX_DOMAIN + column.encode())


def index_key(master: bytes, table: str, column: str, name: str) -> bytes:
    """Returns the key of the index called `name` on one column."""
    path = pack(table.encode(), column.encode(), name.encode())
    return hmac.digest(index_root_key(master, table, column), path, "sha256")


def id_keys(master: bytes, table: str, column: str) -> tuple[bytes, bytes, bytes]:
    """Returns the three AES-128 keys of one id column. No other key follows from them."""
    k0, k1, k2 = (index_key(master, table, column, f"@id{i}")[:16] for i in range(3))
    return k0, k1, k2
