"""Refuses a revision's INSERT or UPDATE whose Table disagrees with the database's indexes.

A script cannot import the models, so it writes rows through a table of its own making. If that
leaves out an index, the rows get no terms or keep stale ones. Searches then miss them, and a
unique index lets a duplicate in.
"""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from alembic import op
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Connection, Insert, TableClause, Update, event, inspect
from sqlalchemy.exc import NoSuchTableError, SAWarning
from sqlalchemy.sql import visitors

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.fingerprints import fingerprint, fingerprint_in
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.migrate.journal import JOURNAL_TABLE
from sqla_searchcrypt.migrate.layout import format_of, member_names
from sqla_searchcrypt.migrate.scripts.history import History, TableHistory
from sqla_searchcrypt.migrate.stopping import stopping
from sqla_searchcrypt.sql.compat import private, write_state

# SET and USE may change which table a name stands for.
_CHANGES_SCHEMA = re.compile(r"\b(ALTER|CREATE|DROP|RENAME)\b|^\s*(SET|USE)\b", re.IGNORECASE)
_UPSERTS = ("on_conflict_do_update", "on_duplicate_key_update")
_HINT = (
    "write through an sa.Table whose column has the type and all the indexes that the revisions"
    " up to here have given it"
)


@dataclass(frozen=True)
class _Index:
    """An index as the database has it."""

    sibling: str
    digest: str
    members: list[str] | None
    """The indexed columns, or None if neither the revisions nor the sibling's name tell them."""


@dataclass
class _Revision:
    """What is known while one revision runs."""

    history: History | None = None
    indexes: dict[tuple[str | None, str], list[_Index]] = field(default_factory=dict)
    changes: list[str] = field(default_factory=list)
    """The revision's DDL so far. A table that it names may no longer be as the history says."""
    is_paused: bool = False


_revisions: WeakKeyDictionary[MigrationContext, _Revision] = WeakKeyDictionary()
_watched: WeakSet[Connection] = WeakSet()


def watch(context: MigrationContext) -> None:
    """Checks the writes on this context's connection, whenever a revision is running on it."""
    connection = context.bind
    if isinstance(connection, Connection) and connection not in _watched:
        _watched.add(connection)
        event.listen(connection, "before_execute", _check_writes)
        event.listen(connection, "before_cursor_execute", _note_ddl)


@contextmanager
def paused(context: MigrationContext, table: str) -> Iterator[None]:
    """Pauses the check for this package's operations, which write cells and terms separately."""
    revision = _revisions.setdefault(context, _Revision())
    revision.changes.append(table)
    revision.is_paused = True
    try:
        yield
    finally:
        revision.is_paused = False


def _running(connection: Connection) -> MigrationContext | None:
    with suppress(NameError, AttributeError):  # how `op` says that no migration is running
        context = op.get_context()
        return context if context.bind is connection else None
    return None


def _note_ddl(
    connection: Connection, cursor: Any, sql: str, parameters: Any, execution: Any, many: bool
) -> None:
    if (context := _running(connection)) and _CHANGES_SCHEMA.search(sql):
        revision = _revisions.setdefault(context, _Revision())
        revision.indexes.clear()
        revision.changes.append(sql)


def _check_writes(connection: Connection, statement: Any, many: Any, one: Any, _: Any) -> None:
    context = _running(connection)
    if context is None or not hasattr(statement, "get_children"):
        return
    name = getattr(getattr(statement, "table", None), "name", None)
    if name == context.version_table:  # the revision ends
        _revisions.pop(context, None)
        return
    revision = _revisions.setdefault(context, _Revision())
    if revision.is_paused or name == JOURNAL_TABLE:
        return
    for write in visitors.iterate(statement):  # a CTE may hold one
        if isinstance(write, (Insert, Update)):
            for table, columns in _written(write, many or [one]).items():
                with stopping():
                    _TableCheck(context, connection, revision, table).run(columns)


def _written(write: Any, rows: list[dict[str, Any]]) -> dict[TableClause, dict[str, Any]]:
    """Returns the columns that a statement sets, by table and by name."""
    own = write.table.c
    keys = [*write_state.assigned_keys(write), *private.from_select_names(write)]
    keys += {k for row in rows for k, value in row.items() if value is not None or write.is_update}
    if write.is_insert:
        is_upsert = any(part.__visit_name__ in _UPSERTS for part in visitors.iterate(write))
        # Rows that are listed in VALUES may give any column.
        keys += own if is_upsert or not (keys or any(rows)) else ()
    default = "default" if write.is_insert else "onupdate"
    keys += [column for column in own if getattr(column, default, None) is not None]
    found: dict[TableClause, dict[str, Any]] = {}
    for key in keys:
        column: Any = key if getattr(key, "table", None) is not None else own.get(_key_of(key))
        for stored in column.base_columns if column is not None else ():
            if isinstance(stored.table, TableClause):
                found.setdefault(stored.table, {})[stored.name] = stored
    return found


def _key_of(key: Any) -> str:
    return str(getattr(key, "key", key))


@dataclass
class _TableCheck:
    context: MigrationContext
    connection: Connection
    revision: _Revision
    table: Any
    """A `Table`, or what `sa.table()` returns."""

    def run(self, written: dict[str, Any]) -> None:
        declared: dict[str, Terms] = {}
        for name, column in written.items():
            if isinstance(column.type, Encrypted):
                self._check_type(name, column.type)
                searchable = column.type.searchable
                declared |= {i.column: i for i in (*searchable.indexes, *searchable.compounds)}
        for index in self._stored_indexes():
            self._check_index(index, written, declared.get(index.sibling))

    def _check_type(self, name: str, type_: Encrypted) -> None:
        label = f"{self.table.name}.{name}"
        if type_.bound is None:
            raise SchemaError(f"{label}: sa.table() gives a column no keys; {_HINT}")
        if any(self.table.name.lower() in change.lower() for change in self.revision.changes):
            return
        past = self._past()
        earlier = None if name in past.unread else past.layout.types.get(name)
        if earlier is not None and format_of(earlier) != format_of(type_):
            raise SchemaError(
                f"{label}: this write has another kind of value, backend, key_name, bind_to, owner"
                f" or pad than the column, so its rows could not be read; {_HINT}"
            )

    def _check_index(self, index: _Index, written: dict[str, Any], declared: Terms | None) -> None:
        label = f"{self.table.name}.{index.sibling}"
        if declared is not None:
            if index.digest not in _digests(declared):
                raise SchemaError(
                    f"{label}: this write declares the index with other settings than the"
                    f" database's, so searches would miss its rows; {_HINT}"
                )
        elif index.sibling not in written:  # or else it copies stored terms along with their cells
            encrypted = [name for name, c in written.items() if isinstance(c.type, Encrypted)]
            if set(written) & set(index.members or encrypted):
                raise SchemaError(
                    f"{label}: this write leaves out the index, so searches would miss its rows;"
                    f" {_HINT}"
                )

    def _past(self) -> TableHistory:
        self.revision.history = self.revision.history or History(self.context, strict=False)
        return self.revision.history.of(self.table.name, self.table.schema)

    def _stored_indexes(self) -> list[_Index]:
        place = self.connection.schema_for_object(self.table), self.table.name
        if place not in self.revision.indexes:
            found: list[_Index] = []
            with suppress(NoSuchTableError), warnings.catch_warnings():
                warnings.simplefilter("ignore", SAWarning)  # about indexes on expressions
                found = list(self._reflect(*place))
            self.revision.indexes[place] = found
        return self.revision.indexes[place]

    def _reflect(self, schema: str | None, name: str) -> Iterator[_Index]:
        inspector = inspect(self.connection)
        for tree in inspector.get_indexes(name, schema):
            sibling = next(iter(tree["column_names"]), None) or ""
            if digest := fingerprint_in(tree["name"] or "", name, sibling):
                known, stem = self._past().layout.indexes.get(sibling), sibling.rpartition("_")[0]
                if known is not None and fingerprint(known) == digest:
                    yield _Index(sibling, digest, member_names(known))
                else:
                    columns = [column["name"] for column in inspector.get_columns(name, schema)]
                    yield _Index(sibling, digest, [stem] if stem in columns else None)


def _digests(index: Terms) -> tuple[str, str]:
    """Returns an index's digest with and without `unique`, which changes no term."""
    twin = copy.copy(index)
    twin.unique = not index.unique
    return fingerprint(index), fingerprint(twin)
