"""Puts back what Alembic's batch mode loses as it rebuilds a SQLite table from reflection.

Alembic creates a copy, fills it, drops the table and renames the copy. Reflection sees no trigger,
AUTOINCREMENT or collation, no unnamed CHECK or UNIQUE, no option such as ON CONFLICT, and no index
with an expression, COLLATE or DESC. This is for the batches that `batch_edits` cannot carry out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sqlalchemy import CheckConstraint, Connection, String, Table, event
from sqlalchemy.schema import CreateTable, DropTable

from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.backends.sqlite import rebuilding
from sqla_searchcrypt.migrate.backends.sqlite.batch_edits import name_in
from sqla_searchcrypt.migrate.backends.sqlite.catalogue import in_schema, schema_prefix, table_text
from sqla_searchcrypt.migrate.backends.table_text import Clause, Part, TableText
from sqla_searchcrypt.migrate.stopping import print_notice
from sqla_searchcrypt.sql_words import Word, mentions, words_of


class BatchRepair:
    """Runs Alembic's rebuild of one table, and then restores what that has left out."""

    def __init__(self, connection: Connection, batch: Any) -> None:
        self._connection, self._batch = connection, batch
        self._name, self._schema = batch.table_name, batch.schema
        self._prefix = schema_prefix(connection, batch.schema)
        self._quote = connection.dialect.identifier_preparer.quote
        self._operations = alembic_internals.operations_of(batch)
        self._is_described = alembic_internals.describes_table(batch)
        self._old = table_text(connection, self._name, self._schema)
        self._triggers: list[str] = []
        self._renames = {
            args[1].lower(): keywords["name"]
            for kind, args, keywords in self._operations
            if kind == "alter_column" and keywords.get("name")
        }
        self._quoted_renames = {old: self._quote(new) for old, new in self._renames.items()}

    def run(self, rebuild: Callable[[], None]) -> None:
        indexes = self._unreflected_indexes()
        event.listen(self._connection, "before_execute", self._before_statement)
        try:
            with rebuilding.leaving_references(self._connection):
                rebuild()
        finally:
            event.remove(self._connection, "before_execute", self._before_statement)
        self._restore_clauses()
        for name in indexes:
            self._connection.exec_driver_sql(
                f"DROP INDEX IF EXISTS {self._prefix}{self._quote(name)}"
            )
        for sql in (*indexes.values(), *self._triggers):
            self._connection.exec_driver_sql(in_schema(sql, self._prefix))

    def _before_statement(self, connection: Connection, statement: Any, *rest: Any) -> None:
        if isinstance(statement, CreateTable):
            self._complete_copy(statement.element)
        elif isinstance(statement, DropTable) and statement.element.name == self._name:
            self._save_from_original()

    def _complete_copy(self, copy: Table) -> None:
        if any(word.keyword == "AUTOINCREMENT" for p in self._old.parts for word in p.words):
            copy.dialect_options["sqlite"]["autoincrement"] = True
        for column in copy.c:
            # A column that the batch has renamed keeps its old name as its key.
            old, type_ = self._old.column(column.key), column.type
            for clause in old.clauses if old else ():
                if clause.kind == "COLLATE" and isinstance(type_, String) and not type_.collation:
                    column.type = type_.adapt(type(type_), collation=clause.words[1].text)

    def _save_from_original(self) -> None:
        run, table = self._connection.exec_driver_sql, self._prefix + self._quote(self._name)
        copy = alembic_internals.batch_copy_name(self._name)
        rebuilding.pass_counter(self._connection, self._prefix, self._name, copy)
        # On the table that is about to go, so that SQLite mends all that names its columns.
        for old, new in self._renames.items():
            if self._old.column(old) and not self._old.column(new):
                run(f"ALTER TABLE {table} RENAME COLUMN {self._quote(old)} TO {self._quote(new)}")
        self._triggers = [sql for _, sql, _ in self._entries("trigger")]

    def _entries(self, kind: str) -> Sequence[Any]:
        """Lists the name and SQL of the table's triggers or indexes and whether on an
        expression.
        """
        return self._connection.exec_driver_sql(
            "SELECT name, sql, EXISTS (SELECT 1 FROM pragma_index_xinfo(m.name, ?) WHERE cid = -2)"
            f" FROM {self._prefix}sqlite_master AS m"
            " WHERE type = ? AND sql IS NOT NULL AND tbl_name = ? COLLATE NOCASE ORDER BY rowid",
            (self._schema or "main", kind, self._name),
        ).all()

    def _named_in(self, *kinds: str) -> list[str]:
        return [args[0].name for kind, args, _ in self._operations if kind in kinds]

    def _unreflected_indexes(self) -> dict[str, str]:
        """Returns the SQL of each index that Alembic would drop or simplify, with the new names."""
        found, changed = {}, self._named_in("create_index", "drop_index")
        for name, sql, has_expression in self._entries("index"):
            words = words_of(sql, "sqlite")
            keywords = [word.keyword for word in words]
            is_ordered = bool({"COLLATE", "DESC"} & set(keywords)) and not self._is_described
            if (has_expression or is_ordered) and name not in changed:
                listed = words[keywords.index("(") :]
                found[name] = _renamed(Part(sql, "sqlite"), listed, self._quoted_renames).text
        return found

    def _restore_clauses(self) -> None:
        """Restores the lost clauses, or only warns if the script describes the table itself."""
        old, new = self._old, table_text(self._connection, self._name, self._schema)
        rebuilt, dropped = str(new), self._named_in("drop_constraint")
        checks_of_types = _checks_of_old_types(self._connection, self._operations)

        def is_dropped(part: Part, clause: Clause) -> bool:
            is_named = name_in(self._batch, old, part, clause) in dropped
            return is_named or _identity(part, clause) in checks_of_types

        while found := old.find(is_dropped):
            old.replace(found[0], found[0].minus(found[1]))
        for part, clause in _surviving(old, new, self._quoted_renames):
            if (
                _put_back(new, part, clause, self._named_in("add_constraint"))
                and self._is_described
            ):
                label = ".".join(filter(None, (self._name, part.column)))
                print_notice(
                    f"warning: {label}: the batch has rebuilt the table without {clause.text};"
                    " to keep it, state it in copy_from or table_args"
                )
        if str(new) != rebuilt and not self._is_described:
            rebuilding.rebuild(self._connection, self._name, self._schema, new)


def _put_back(new: TableText, part: Part, clause: Clause, added: list[str]) -> bool:
    """Adds an old clause, or its options, to the new table's text. False if nothing is missing."""
    twin = _twin(new, part, clause, added)
    if twin and _options(clause) and not _options(twin[1]):
        end = [word for word in twin[1].words if word.keyword != "AUTOINCREMENT"][-1].end
        new.replace(twin[0], twin[0].spliced(end, end, f" {_options(clause)}"))
    elif twin or clause.name or clause.kind not in ("CHECK", "UNIQUE"):
        return False
    elif holder := part.column and new.column(part.column):
        new.replace(holder, holder.plus(clause.text))
    else:
        new.add(clause.text)
    return True


def _checks_of_old_types(
    connection: Connection, operations: list[tuple[str, Any, Any]]
) -> list[list[str]]:
    """Identifies the CHECKs that go with an old Enum or Boolean type, and may have no name."""
    compiler = connection.dialect.ddl_compiler(connection.dialect, None)  # type: ignore[arg-type]
    parts = [
        Part(compiler.visit_check_constraint(args[0]), "sqlite")  # type: ignore[no-untyped-call]
        for kind, args, _ in operations
        if kind == "drop_constraint" and isinstance(args[0], CheckConstraint)
    ]
    return [_identity(part, clause) for part in parts for clause in part.clauses]


def _renamed(part: Part, words: list[Word], renames: dict[str, str]) -> Part:
    renamed = part
    for word in reversed(words):
        is_call = word.depth and part.text[word.end :].lstrip().startswith("(")
        if word.kind != "string" and not is_call and word.text.lower() in renames:
            renamed = renamed.spliced(word.start, word.end, renames[word.text.lower()])
    return renamed


def _surviving(
    old: TableText, new: TableText, renames: dict[str, str]
) -> Iterator[tuple[Part, Clause]]:
    """Yields the old clauses whose columns are all still there, with those columns' new names."""
    names = [part.column for part in old.parts if part.column]
    gone = [name for name in names if name.lower() not in renames and not new.column(name)]
    for part in (part for part in old.parts if part.column not in gone):
        words = part.words[: bool(part.column)] + [w for c in part.clauses for w in c.own_names]
        renamed = _renamed(part, words, renames)
        for before, clause in zip(part.clauses, renamed.clauses, strict=True):
            if not any(mentions(before.own_names, name) for name in gone):
                yield renamed, clause


def _twin(
    text: TableText, part: Part, clause: Clause, added: list[str]
) -> tuple[Part, Clause] | None:
    """Finds an old clause's counterpart in the new table, except among those the batch `added`."""
    wanted = _identity(part, clause)
    return text.find(lambda p, other: other.name not in added and _identity(p, other) == wanted)


def _identity(part: Part, clause: Clause) -> list[str]:
    """Returns a key for a clause that is the same whether it is a column's or the table's."""
    if part.column and clause.kind != "CHECK":
        return ["FOREIGN" if clause.kind == "REFERENCES" else clause.kind, part.column.lower()]
    words = clause.own_names
    return [clause.kind, *(w.text if w.kind == "string" else w.text.lower() for w in words)]


def _options(clause: Clause) -> str:
    if clause.kind in ("NOT", "PRIMARY", "UNIQUE", "FOREIGN", "REFERENCES"):
        words = [word for word in clause.words[1:] if word.keyword != "AUTOINCREMENT"]
        for word in words:
            if not word.depth and word.keyword in ("ON", "NOT", "DEFERRABLE"):
                return clause.text[word.start - clause.start : words[-1].end - clause.start]
    return ""
