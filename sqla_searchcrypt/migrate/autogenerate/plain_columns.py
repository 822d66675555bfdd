"""Describes a plain column so that a downgrade gives it back as it was."""

from __future__ import annotations

import re
from typing import Any

from sqlalchemy import Column, Connection, DefaultClause, TextClause, text
from sqlalchemy.schema import CreateColumn
from sqlalchemy.types import NullType

from sqla_searchcrypt.migrate.catalogue import server_name, table_text
from sqla_searchcrypt.migrate.catalogue.table_text import Part
from sqla_searchcrypt.migrate.catalogue.written import own_definition
from sqla_searchcrypt.rows.sql_words import escaped, is_same

# MySQL spells these out, and they change nothing.
_IMPLIED = re.compile(r" (NULL )?DEFAULT NULL\b")


def escape_default(stored: Column[Any]) -> None:
    """Escapes a reflected default such as `' :x'`, which would be taken for a parameter."""
    default = stored.server_default
    if isinstance(default, DefaultClause) and isinstance(default.arg, TextClause):
        default.arg = text(escaped(default.arg.text))


def unreflected_definition(connection: Connection, stored: Column[Any]) -> dict[str, str]:
    """Returns `definition=` for a column, or an empty dict if reflection has lost nothing."""
    create = table_text(connection, stored.table.name, stored.table.schema)
    if create is None:
        return {}
    written = own_definition(create, stored.name)
    definition = {server_name(connection.dialect): written}
    if isinstance(stored.type, NullType):
        return definition
    reflected = Part(str(CreateColumn(stored).compile(dialect=connection.dialect)), create.dialect)
    if create.dialect == "sqlite":  # it keeps, and reports, the very letters
        return {} if written.split() == reflected.definition.split() else definition
    usual = re.sub(r"^int\b", "integer", _IMPLIED.sub("", written))
    return {} if is_same(usual, reflected.definition, create.dialect) else definition
