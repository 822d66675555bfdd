"""What the declarations on one encrypted column have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Column
from sqlalchemy.ext.compiler import compiles

from sqla_searchcrypt.columns.arguments import checked_key_id
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.terms import Terms, shown
from sqla_searchcrypt.sql.compat.bases import ColumnArgument
from sqla_searchcrypt.sql.types.protected import CiphertextType


class Declaration(ColumnArgument):
    """An argument of an encrypted column, which says how it may be searched."""

    def attach_to(self, parent: object) -> None:
        if not isinstance(parent, Column):
            raise SchemaError(f"{type(self).__name__} is an argument of a column, not of a table")
        parent.constraints.add(self)

    def arguments(self) -> dict[str, Any]:
        """Returns the keyword arguments that make this declaration again, without the defaults."""
        raise NotImplementedError

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({', '.join(given)})"


@compiles(Declaration)
def _no_ddl(declaration: Declaration, compiler: Any, **kw: Any) -> str:
    return ""


class ColumnIndex(Declaration):
    """A declaration that stores terms in a sibling."""

    def __init__(self, key_id: int, column: str | None, standby: bool) -> None:
        super().__init__()
        self.key_id = checked_key_id(key_id)
        self.column = column
        self.standby = standby

    def terms(self, field: Field, before: Sequence[Terms]) -> Terms:
        """Builds this index on `field`, which already has the indexes `before`."""
        raise NotImplementedError

    def terms_on(self, table: str, columns: Mapping[str, Column[Any]]) -> Terms:
        """Builds this index on the column that a migration script gives in `on=`."""
        if len(columns) != 1:
            raise SchemaError(f"{table}: on= must give the name and type of the one indexed column")
        (column,) = columns.values()
        if not isinstance(column.type, CiphertextType):
            raise SchemaError(f"{column} must be given with an Encrypted type here")
        return self.terms(column.type.searchable.field, [])

    def arguments(self) -> dict[str, Any]:
        return shown(
            key_id=(self.key_id, 1), column=(self.column, None), standby=(self.standby, False)
        )
