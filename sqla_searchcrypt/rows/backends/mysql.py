"""Reads and rewrites the rows of MariaDB and MySQL, and tells their triggers that it is no edit.

These databases cannot turn a trigger off, and one that was dropped for a while would be lost in
a crash. So a trigger has to stand aside by itself, when it sees this connection's variable.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any

from sqlalchemy import Table, bindparam, text
from sqlalchemy.exc import SQLAlchemyError

from sqla_searchcrypt.rows.backends.base import ActiveTrigger, Backend, Relation, StoredColumn
from sqla_searchcrypt.rows.backends.mysql_trigger_bodies import Effect, effect_of
from sqla_searchcrypt.sql_words import escaped, words_of

VARIABLE = "@searchcrypt_rewriting"
HINT = f"to hold it off, create it again with its body inside IF {VARIABLE} IS NULL THEN ... END IF"

_TRIGGERS = """
SELECT trigger_name, action_timing, coalesce(action_statement, '') FROM information_schema.triggers
WHERE event_object_table = :table AND event_object_schema = coalesce(:schema, database())
    AND event_manipulation = 'UPDATE' ORDER BY action_timing, action_order
"""


_TABLE = "table_name = :table AND table_schema = coalesce(:schema, database())"
_RELATIONS = """
SELECT table_schema, table_name, table_type NOT IN ('VIEW', 'SYSTEM VIEW', 'SEQUENCE')
FROM information_schema.tables WHERE table_schema IN :schemas ORDER BY 1, 2
"""
_NAMESAKES = """
SELECT DISTINCT table_schema FROM information_schema.tables
WHERE table_name IN :tables AND table_schema NOT IN :schemas
    AND table_schema NOT IN ('information_schema', 'mysql', 'performance_schema', 'sys')
"""
_COLUMNS = f"""
SELECT column_name, data_type REGEXP 'blob|binary', data_type REGEXP 'text',
    extra REGEXP 'on update'
FROM information_schema.columns WHERE {_TABLE}
    AND privileges REGEXP 'select' AND coalesce(generation_expression, '') = ''
ORDER BY ordinal_position"""
_TRANSACTIONS = f"""
SELECT transactions FROM information_schema.tables
    JOIN information_schema.engines USING (engine) WHERE {_TABLE}"""


class MySQL(Backend):
    # A trigger is shown only to the users who may change it.
    hidden_trigger_hint = HINT
    pages_by_floats = False
    pages_by_tuples = False
    sorts_enums_by_position = True
    updates_from_union = True

    def active_triggers(
        self, table: Table, writes: Collection[str] | None = None
    ) -> list[ActiveTrigger]:
        found = []
        for name, timing, body in self.query(table, _TRIGGERS):
            if _stands_aside(body):
                continue
            effect = effect_of(self._exact_body(table, name), self._kept(table, writes))
            if effect == Effect.MAY_REFUSE:
                problem = f"the trigger {name} will check each rewritten row, and may refuse it"
                found.append(ActiveTrigger(table.fullname, name, problem, HINT, only_checks=True))
            elif effect == Effect.ANYTHING:
                problem = f"the trigger {name} will take each rewritten row for an edit"
                definition = body if timing == "BEFORE" else ""
                found.append(ActiveTrigger(table.fullname, name, problem, HINT, definition))
        if self.has_history(table):
            problem = "system versioning will keep each rewritten row's old values in its history"
            hint = "if that history can go, run ALTER TABLE ... DROP SYSTEM VERSIONING first"
            found.append(ActiveTrigger(table.fullname, "SYSTEM VERSIONING", problem, hint))
        return found

    def _exact_body(self, table: Table, name: str) -> str:
        """Reads a trigger's body with its strings' escapes, which information_schema drops."""
        names = filter(None, (self.connection.schema_for_object(table), name))
        quoted = ".".join(f"`{part.replace('`', '``')}`" for part in names)
        ((_, mode, create, *_),) = self.query(table, escaped(f"SHOW CREATE TRIGGER {quoted}"))
        if "NO_BACKSLASH_ESCAPES" in mode and "\\" in create:
            return ""  # its strings would be misread
        for each, row in pairwise(words_of(create, "mysql")):
            if (each.keyword, row.keyword) == ("EACH", "ROW"):
                return str(create[row.end :])
        return ""

    def _kept(self, table: Table, writes: Collection[str] | None) -> list[str]:
        """Returns the columns that a rewrite leaves as they are."""
        if writes is None:
            return []
        written = {name.lower() for name in writes}
        columns = self.readable_columns(table)
        return [c.name for c in columns if not c.is_stamp and c.name.lower() not in written]

    def has_history(self, table: Table) -> bool:
        sql = f"SELECT table_type FROM information_schema.tables WHERE {_TABLE}"
        return any(kind == "SYSTEM VERSIONED" for (kind,) in self.query(table, sql))

    @contextmanager
    def triggers_disabled(
        self, table: Table, writes: Collection[str], briefly: bool
    ) -> Iterator[None]:
        self.connection.exec_driver_sql(f"SET {VARIABLE} = 1")
        try:
            yield
        except BaseException:
            # A rollback would leave the variable set. The first error says more than a second.
            with suppress(SQLAlchemyError):
                self.connection.exec_driver_sql(f"SET {VARIABLE} = NULL")
            raise
        self.connection.exec_driver_sql(f"SET {VARIABLE} = NULL")

    def readable_columns(self, table: Table) -> list[StoredColumn]:
        return [StoredColumn(name, *map(bool, rest)) for name, *rest in self.query(table, _COLUMNS)]

    def can_roll_back(self, table: Table) -> bool:
        return all(answer == "YES" for (answer,) in self.query(table, _TRANSACTIONS))

    def relations(self, schemas: list[str]) -> list[Relation]:
        return [Relation(*row) for row in self._with_lists(_RELATIONS, schemas=schemas)]

    def other_databases(self, tables: list[str], schemas: list[str]) -> list[str]:
        found = self._with_lists(_NAMESAKES, tables=tables, schemas=schemas)
        return sorted(name for (name,) in found)

    def _with_lists(self, sql: str, **lists: list[str]) -> Sequence[Any]:
        parameters: list[Any] = [
            bindparam(k, values, expanding=True) for k, values in lists.items()
        ]
        return self.connection.execute(text(sql).bindparams(*parameters)).all()


def _stands_aside(body: str) -> bool:
    """Tells whether a trigger's body reads the variable that marks a rewrite, outside comments."""
    pairs = pairwise(words_of(body, "mysql"))
    return any(at.keyword == "@" and name.spells(VARIABLE[1:]) for at, name in pairs)
