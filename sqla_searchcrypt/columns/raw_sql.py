"""Terms for SQL that the application writes itself."""

from __future__ import annotations

from typing import Any

from sqlalchemy.engine.default import DefaultDialect

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.fields.searched import Searched
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.types.protected import CiphertextType


def term(column: Any, value: Any, index: str | None = None) -> bytes | str | None:
    """What a sibling of the encrypted `column` holds in the rows that have `value`.

    `index` is an index's name or its sibling's name; by default it is the index that serves `==`.
    A compound index is reached through any of its members, and takes a tuple. Equal terms of a
    truncated index are only candidates, which the caller has to decrypt and check.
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
    return found.for_raw_sql(Searched(found.fields, DefaultDialect())([value])[0])
