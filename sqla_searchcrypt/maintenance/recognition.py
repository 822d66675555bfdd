"""Recognises this package's columns in a database, with no model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import (
    BINARY,
    VARBINARY,
    Column,
    Connection,
    Enum,
    LargeBinary,
    MetaData,
    String,
    Table,
    func,
    select,
)
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.ciphertext_check import SHORTEST_TEXT
from sqla_searchcrypt.crypto.backends.gcm import header_of
from sqla_searchcrypt.fields.codecs.strings import BytesCodec
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.fingerprints import fingerprint_in
from sqla_searchcrypt.keys import active_keyring
from sqla_searchcrypt.rows.ciphertexts import TEXT_STARTS, keys_fit, may_be_ciphertext
from sqla_searchcrypt.rows.failures import guarded

KeyName = tuple[str, str]

_SUFFIXES = ("_bidx", "_ope")
_BYTES_TO_JUDGE_BY = 128
_CELLS_TO_JUDGE_BY = 20


def is_binary(type_: TypeEngine[Any]) -> bool:
    return isinstance(type_, (LargeBinary, BINARY, VARBINARY)) or "BLOB" in type_.__visit_name__


def untyped(table: str, schema: str | None, columns: Iterable[str]) -> Table:
    return Table(table, MetaData(), *map(Column, columns), schema=schema)


def siblings_among(table: str, trees: Iterable[Mapping[str, Any]]) -> list[str]:
    """Returns the siblings of a table, known by their B-trees as an Inspector lists them."""
    found = []
    for tree in trees:
        column, *others = tree["column_names"] or [None]
        if others or column is None:
            continue
        if column.endswith(_SUFFIXES) or fingerprint_in(tree["name"] or "", table, column):
            found.append(column)
    return list(dict.fromkeys(found))


def may_hold_ciphertexts(type_: TypeEngine[Any]) -> bool:
    if isinstance(type_, String):
        return not isinstance(type_, Enum) and (type_.length or SHORTEST_TEXT) >= SHORTEST_TEXT
    return is_binary(type_)


def holds_ciphertexts(
    connection: Connection, cell: Column[Any], key_names: Iterable[KeyName]
) -> bool:
    """Tells whether a column with no model has encrypted values, perhaps among plain ones.

    Other bytes can start as a `gcm` cell does. So unless the column's first values all look
    encrypted, one has to fit the active keys, under its own name or one of `key_names`.
    """

    def first(values: Any, condition: Any) -> Sequence[Any]:
        query = select(values).where(condition).limit(_CELLS_TO_JUDGE_BY)
        return guarded(connection, cell.table.fullname, lambda: connection.scalars(query).all())

    start = func.substr(cell, 1, _BYTES_TO_JUDGE_BY)
    found = first(start, cell.is_not(None))
    if not found or all(map(may_be_ciphertext, found)):
        return bool(found)
    if not is_binary(cell.type):
        is_marked = func.substr(cell, 1, len(TEXT_STARTS[0])).in_(TEXT_STARTS)
        return any(map(may_be_ciphertext, first(start, is_marked)))
    headers = list(map(header_of, active_keyring().ids))
    found = first(start, func.substr(cell, 1, len(headers[0])).in_(headers))
    names = {(cell.table.name, cell.name), *key_names} if found else ()
    fields = (Field(*name, BytesCodec(), "gcm") for name in names)
    # The start of a cell has its commitment, which is enough to tell a wrong key.
    cells = list(filter(may_be_ciphertext, found))
    return any(keys_fit(field, value) is not False for field in fields for value in cells)
