"""Samples stored values, and tells whether they are ciphertexts, and under the active keys."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, column, func, or_, select, table
from sqlalchemy.sql.elements import Grouping

from sqla_searchcrypt.columns.ciphertext_check import SHORTEST_BINARY
from sqla_searchcrypt.crypto.backends.gcm import header_of
from sqla_searchcrypt.errors import DecryptionError, WrongKey
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.keys import Keyring, active_keyring
from sqla_searchcrypt.rows.failures import guarded
from sqla_searchcrypt.rows.owners import cipher_under, rings_of

TEXT_STARTS = ("brng:", "fips:", "nacl:")
_TEXT = re.compile(f"({'|'.join(TEXT_STARTS)})[A-Za-z0-9_=-]{{56,}}")
# How PostgreSQL turns bytes into text, under each setting of `bytea_output`.
_HEX = re.compile(r"\\x01(?:[0-9a-f]{2})++")
_ESCAPED = re.compile(r"\\001(?:[ -\[\]-~]|\\\\|\\[0-3][0-7]{2})++")
_SAMPLE_SIZE = 20


def sample(
    connection: Connection, name: str, schema: str | None, column_name: str, where: Any = None
) -> Sequence[Any]:
    """Returns a few of a column's stored values that are not NULL."""
    return [row[0] for row in sample_rows(connection, name, schema, [column_name], where)]


def sample_rows(
    connection: Connection, name: str, schema: str | None, names: Sequence[str], where: Any = None
) -> Sequence[Any]:
    """Returns a few rows of several columns, in which the first column is not NULL."""
    cells: list[Any] = list(map(column, names))
    query = select(*cells).select_from(table(name, *cells, schema=schema))
    query = query.where(cells[0].is_not(None)).limit(_SAMPLE_SIZE)
    query = query if where is None else query.where(Grouping(where))
    return guarded(connection, f"{name}.{names[0]}", lambda: connection.execute(query).all())


def has_lookalikes(
    connection: Connection, name: str, schema: str | None, column_name: str, *, is_text: bool
) -> bool:
    """Tells whether any value of a plain column has a ciphertext's form, under whatever key."""
    starts: list[Any] = [*TEXT_STARTS, r"\x0100"] if is_text else []
    if not is_text or connection.dialect.name == "sqlite":
        starts.append(b"\x01\x00")  # A key's id is rarely above 255.
    cell: Any = column(column_name)
    is_marked = or_(*(func.substr(cell, 1, len(start)) == start for start in starts))
    found = sample(connection, name, schema, column_name, is_marked)
    return any(may_be_ciphertext((isinstance(v, str) and _as_bytes(v)) or v) for v in found)


def keys_fit(field: Field, stored: Any, *bound: Any) -> bool | None:
    """Tells whether its row's keys open a value. A damaged or erased one says nothing: None.

    `bound` are the row's values of the field's `row_columns`.
    """
    try:
        aad = field.binding.aad(bound) if field.binding and bound else b""
        if field.owner is None:
            field.cipher().decrypt(stored, aad)
        elif isinstance(ring := rings_of(field, [aad])[0], Keyring):
            cipher_under(ring, field).decrypt(stored, aad)
        else:
            return False if ring is None else None
    except DecryptionError as error:
        return False if isinstance(error, WrongKey) else None
    return True


def may_be_ciphertext(stored: Any) -> bool:
    """Tells whether a value has the form of a ciphertext, which does not prove that it is one."""
    if isinstance(stored, (bytes, memoryview)):
        return len(stored) >= SHORTEST_BINARY and bytes(stored[:1]) == b"\x01"
    return isinstance(stored, str) and _TEXT.fullmatch(stored) is not None


def is_ciphertext_of(field: Field, stored: Any, bound: Sequence[Any], damaged: bool) -> bool:
    """Tells whether a plain column's value was encrypted for `field`, under the active keys.

    A release that is deployed before its migration writes such values, and the database converts
    each to the old column's type. `damaged` says that a text column changes the bytes.
    """
    if field.backend.is_text:
        if isinstance(stored, (bytes, memoryview)):
            stored = bytes(stored).rstrip(b"\0").decode("latin-1")  # BINARY(n) pads with zeros
        return may_be_ciphertext(stored) and keys_fit(field, stored, *bound) is True
    if isinstance(stored, str):
        if damaged and stored.startswith("\x01"):
            # The column's character set has changed or cut the rest, so only the header is left.
            header = b"\x01\x00" if field.owner else header_of(active_keyring().primary)
            return stored.startswith(header.decode("latin-1"))
        stored = _as_bytes(stored)
    # A cell that was padded or cut does not decrypt, but its commitment still proves the key.
    return may_be_ciphertext(stored) and keys_fit(field, stored, *bound) is not False


def is_encrypted_twice(field: Field, value: Any, bound: Sequence[Any]) -> bool:
    """Tells whether a decrypted value, decoded or not, is itself a ciphertext of `field`."""
    if isinstance(value, bytes) and value.startswith(b"\\"):
        value = value.decode("latin-1")
    return isinstance(value, (str, bytes)) and is_ciphertext_of(field, value, bound, False)


def _as_bytes(text: str) -> bytes | None:
    if _HEX.fullmatch(text):
        return bytes.fromhex(text[2:])
    if _ESCAPED.fullmatch(text):
        return text.encode().decode("unicode_escape").encode("latin-1")
    return None
