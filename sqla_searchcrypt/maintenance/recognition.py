"""Recognises this package's columns in a database, with no model and no key."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy import (
    BINARY,
    VARBINARY,
    Column,
    Connection,
    LargeBinary,
    MetaData,
    Table,
    Text,
    func,
    select,
)
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.indexes.fingerprints import fingerprint_in
from sqla_searchcrypt.rows.ciphertexts import may_be_ciphertext
from sqla_searchcrypt.rows.failures import guarded

_SUFFIXES = ("_bidx", "_ope")
_BYTES_TO_JUDGE_BY = 128
_CELLS_TO_JUDGE_BY = 20


def is_binary(type_: TypeEngine[Any]) -> bool:
    return isinstance(type_, (LargeBinary, BINARY, VARBINARY)) or "BLOB" in type_.__visit_name__


def untyped(table: str, schema: str | None, columns: Iterable[str]) -> Table:
    return Table(table, MetaData(), *map(Column, columns), schema=schema)


def siblings_among(table: str, trees: Iterable[Mapping[str, Any]]) -> list[str]:
    """The siblings of a table, known by their B-trees as an Inspector lists them."""
    found = []
    for tree in trees:
        column, *others = tree["column_names"] or [None]
        if others or column is None:
            continue
        if column.endswith(_SUFFIXES) or fingerprint_in(tree["name"] or "", table, column):
            found.append(column)
    return list(dict.fromkeys(found))


def holds_ciphertexts(
    connection: Connection, table: str, schema: str | None, column: Mapping[str, Any]
) -> bool:
    """Whether the first values of a column, as an Inspector lists it, all look encrypted."""
    type_ = column["type"]
    if not (is_binary(type_) or isinstance(type_, Text) or "TEXT" in type_.__visit_name__):
        return False
    cell = untyped(table, schema, [column["name"]]).c[0]
    starts = select(func.substr(cell, 1, _BYTES_TO_JUDGE_BY)).where(cell.is_not(None))
    query = starts.limit(_CELLS_TO_JUDGE_BY)
    found = guarded(connection, table, lambda: connection.scalars(query).all())
    return bool(found) and all(map(may_be_ciphertext, found))
