"""Carries out a batch of Alembic's on SQLite by editing the table's own CREATE statement.

Alembic would rebuild the table from reflection, and so lose each clause that reflection does not
see, such as another column's CHECK or ON CONFLICT.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from sqlalchemy import Column, Connection, Constraint, MetaData, Table, Text, UniqueConstraint
from sqlalchemy.schema import CreateColumn

from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.backends.sqlite import rebuilding
from sqla_searchcrypt.migrate.backends.sqlite.catalogue import schema_prefix, table_text
from sqla_searchcrypt.migrate.backends.table_text import Clause, Part, TableText
from sqla_searchcrypt.migrate.reflected import reflect
from sqla_searchcrypt.sql_words import mentions


class _LeftToAlembic(Exception):
    pass


def carry_out(connection: Connection, batch: Any) -> bool:
    """Runs a batch as edits, or returns False, with nothing changed, if it needs more than that."""
    if alembic_internals.describes_table(batch) or batch.partial_reordering:
        return False
    edits = _Edits(connection, batch)
    try:
        for name, args, keywords in alembic_internals.operations_of(batch):
            if not hasattr(edits, name):
                raise _LeftToAlembic
            getattr(edits, name)(*args, **keywords)
    except _LeftToAlembic:
        return False
    edits.apply()
    return True


class _Edits:
    """Has a method for each operation, with the arguments that Alembic gives it."""

    def __init__(self, connection: Connection, batch: Any) -> None:
        self._connection, self._batch = connection, batch
        self._dialect = connection.dialect
        self._text = table_text(connection, batch.table_name, batch.schema)
        self._original = str(self._text)
        self._casts: dict[str, str] = {}
        self._before: list[Callable[[], Any]] = []
        self._after: list[Callable[[], Any]] = []
        self._renames: dict[str, str] = {}

    def apply(self) -> None:
        name, schema = self._batch.table_name, self._batch.schema
        quote = self._dialect.identifier_preparer.quote
        for action in self._before:
            action()
        if str(self._text) != self._original:
            rebuilding.rebuild(self._connection, name, schema, self._text, self._casts)
        for action in self._after:
            action()
        for old, new in self._renames.items():
            table = schema_prefix(self._connection, schema) + quote(name)
            sql = f"ALTER TABLE {table} RENAME COLUMN {quote(old)} TO {quote(new)}"
            self._connection.exec_driver_sql(sql)

    def create_index(self, index: Any, **options: Any) -> None:
        self._refuse_after_rename()
        self._after.append(partial(self._batch.impl.create_index, index, **options))

    def drop_index(self, index: Any, **options: Any) -> None:
        self._before.append(partial(self._batch.impl.drop_index, index, **options))

    def add_constraint(self, constraint: Constraint) -> None:
        self._refuse_after_rename()
        sql = self._dialect.ddl_compiler(self._dialect, None).process(constraint)  # type: ignore[arg-type]
        if not isinstance(constraint.name, str) or not sql or " PRIMARY KEY (" in sql:
            raise _LeftToAlembic
        if self._text.find(lambda part, clause: clause.name == constraint.name):
            raise _LeftToAlembic
        self._text.add(sql)

    def drop_constraint(self, constraint: Constraint) -> None:
        name_of = partial(name_in, self._batch, self._text)
        found = self._text.find(lambda *pair: name_of(*pair) == constraint.name)
        if found is None or found[1].kind == "PRIMARY":
            raise _LeftToAlembic
        self._text.replace(found[0], found[0].minus(found[1]))

    def add_column(self, table: str, new: Column[Any], **options: Any) -> None:
        is_placed = options.get("insert_before") or options.get("insert_after")
        if is_placed or new.primary_key or self._text.column(new.name):
            raise _LeftToAlembic
        self._text.add(str(CreateColumn(new).compile(dialect=self._dialect)))

    def drop_column(self, table: str, old: Column[Any], **options: Any) -> None:
        self._text.replace(self._column(old.name), None)

        def uses_it(part: Part, clause: Clause) -> bool:
            is_own = part.column is None or clause.kind == "CHECK"
            return is_own and mentions(clause.own_names, old.name)

        while found := self._text.find(uses_it):
            self._text.replace(found[0], found[0].minus(found[1]))

    def alter_column(self, table: str, column_name: str, **changes: Any) -> None:
        part = old = self._column(column_name)
        type_, default = changes.get("type_"), changes.get("server_default", False)
        if type_ is not None:
            part = self._retyped(part, type_)
        if (nullable := changes.get("nullable")) is not None:
            part = part.without("NOT", "NULL")
            part = part if nullable else part.plus("NOT NULL")
        if default is not False:
            stand_in = Column("c", Text, server_default=default)
            Table("t", MetaData(), stand_in)
            new = Part(str(CreateColumn(stand_in).compile(dialect=self._dialect)), "sqlite")
            if any(clause.kind != "DEFAULT" for clause in new.clauses):
                raise _LeftToAlembic
            part = part.without("DEFAULT")
            part = part.plus(new.clauses[0].text) if new.clauses else part
        if changes.get("name"):
            self._renames[column_name] = changes["name"]
        self._text.replace(old, part)

    def _retyped(self, part: Part, type_: Any) -> Part:
        name, spelled = str(part.column), type_.compile(dialect=self._dialect)
        stored = reflect(self._connection, self._batch.table_name, self._batch.schema).c.get(name)
        if stored is not None and alembic_internals.casts(self._batch, stored, type_):
            self._casts[name] = spelled.partition(" COLLATE ")[0]
        return (part.without("COLLATE") if " COLLATE " in spelled else part).typed_as(spelled)

    def _column(self, name: str) -> Part:
        if (part := self._text.column(name)) is None:
            raise _LeftToAlembic
        return part

    def _refuse_after_rename(self) -> None:
        """Leaves the batch to Alembic after a rename, as it has its own rules for the two names."""
        if self._renames:
            raise _LeftToAlembic


def name_in(batch: Any, text: TableText, part: Part, clause: Clause) -> Any:
    """Gives a constraint's name, which for an unnamed UNIQUE is that of the batch's convention."""
    if clause.name or clause.kind != "UNIQUE" or not batch.naming_convention:
        return clause.name
    names = [part.column] if part.column else [w.text for w in clause.bracketed]
    names = [name for name in names if text.column(name)]
    unique = UniqueConstraint(*names)
    metadata = MetaData(naming_convention=batch.naming_convention)
    Table(batch.table_name, metadata, *map(Column, names), unique)
    return unique.name
