"""Gives terms and decrypted values to SQL that the application writes itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sqlalchemy.engine import Dialect, Row
from sqlalchemy.engine.default import DefaultDialect

from sqla_searchcrypt.errors import DecryptionError, UnsupportedQuery
from sqla_searchcrypt.fields.field import located
from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.indexes.terms import Terms, under_owner
from sqla_searchcrypt.keys.owners import ERASED, OwnerId
from sqla_searchcrypt.sql.types.protected import CiphertextType


def term(
    column: Any, value: Any, index: str | None = None, *, owner: OwnerId | None = None
) -> bytes | str | None:
    """Returns what a sibling of the encrypted `column` holds in the rows that have `value`.

    `index` is an index's name or its sibling's name; by default it is the index that serves `==`.
    A compound index is reached through any of its members, and takes a tuple. Equal terms of a
    truncated index are only candidates, which the caller has to decrypt and check. For example::

        query = text("SELECT id FROM patient WHERE email_bidx = :term")
        connection.execute(query, {"term": term(Patient.email, "ann@example.org")})

    An index that is under its rows' owners' keys needs the id of one, as `owner`.
    """
    if not isinstance(getattr(column, "type", None), CiphertextType):
        raise UnsupportedQuery("term() takes an encrypted column or its mapped attribute")
    searchable = column.type.searchable
    found: Terms | None = searchable.equality
    if index is not None:
        indexes = (*searchable.indexes, *searchable.compounds)
        found = next((i for i in indexes if index in (i.column, i.name)), None)
    if found is None:
        raise UnsupportedQuery(
            f"{searchable.field.label} has no such index; declare one, or name it"
        )
    (held,) = Searched(found.fields, DefaultDialect())([value])
    if found.owner is None:
        return found.for_raw_sql(held)
    if owner is None:
        raise UnsupportedQuery(f"{found.label} has a term for each owner; give term() an owner=")
    (owner,) = found.owner.ids([owner])
    if (ring := found.owner.rings([owner])[owner]) is ERASED:
        return None
    with under_owner(ring):
        return found.for_raw_sql(held)


def decrypt(
    column: Any,
    stored: bytes | memoryview | str | None,
    row: Mapping[Any, Any] | Row[Any] | None = None,
    *,
    dialect: Dialect | None = None,
) -> Any:
    """Returns the value of a cell that raw SQL or a reflected table read from `column`.

    A column with `bind_to` or `owner` also needs `row`: a result row or a mapping that has the
    stored values of those columns, by their names in the database::

        row = connection.execute(text("SELECT id, ssn FROM patient")).first()
        ssn = decrypt(Patient.ssn, row.ssn, row)

    Pass `dialect=engine.dialect` if the engine has a `json_deserializer`, or if the column's
    `TypeDecorator` reads differently on each database.
    """
    if not isinstance(getattr(column, "type", None), CiphertextType):
        raise UnsupportedQuery("decrypt() takes an encrypted column or its mapped attribute")
    field, aad = column.type.searchable.field, b""
    if field.binding and stored is not None:
        values = row._mapping if isinstance(row, Row) else row
        if not isinstance(values, Mapping) or any(name not in values for name in field.row_columns):
            raise UnsupportedQuery(
                f"{field.label} is bound to its row; give decrypt() a result row or a mapping"
                f" with the stored {' and '.join(field.row_columns)}"
            )
        try:
            aad = field.binding.aad([values[name] for name in field.row_columns])
        except DecryptionError as error:
            raise located(error, field.label) from None
    value = field.decrypt(stored, aad)
    load = field.conversion.loader(dialect or DefaultDialect())
    return value if load is None else load(value)
