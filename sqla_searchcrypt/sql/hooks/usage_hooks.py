"""The hooks that fill the usage log. They are installed only under `searchcrypt advise`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any

from sqlalchemy import ColumnElement, Connection, TableClause, TextClause
from sqlalchemy.sql import visitors
from sqlalchemy.sql.compiler import SQLCompiler

from sqla_searchcrypt import sql_words, usage_log
from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.indexes.scanning import ADVISED
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir import operations
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.operations import EQUAL, EXPRESSION, GROUP, PAGE, READ, SORT, TOTAL
from sqla_searchcrypt.sql.ir.syntax import directed, flattened
from sqla_searchcrypt.sql.types.protected import CiphertextType


class UsageHooks(Hooks):
    """Notes the operations of a statement on the compiled statement, which is cached."""

    searchcrypt_uses: frozenset[operations.Use] = frozenset()

    def __init__(self, *args: Any, **kw: Any) -> None:
        with _logging_refusals():
            super().__init__(*args, **kw)

    def _note(self, elements: Iterable[Any], operation: str, totals: str = EXPRESSION) -> None:
        found = (operations.uses_in(element, operation, totals) for element in elements)
        self.searchcrypt_uses = self.searchcrypt_uses.union(*found)

    def _note_keys(self, keys: Iterable[Any], operation: str) -> None:
        self._note((named(self._ctx, directed(key)[0]) for key in flattened(keys)), operation)

    def _plan_select(self, compile_state: Any) -> None:
        scope = self._ctx.scope
        select, distinct_on = scope.statement, private.distinct_on(scope.statement)
        is_distinct = private.is_distinct(select) and not distinct_on
        totals = TOTAL if scope.depth == 1 and not is_distinct else EXPRESSION
        self._note(scope.outputs, GROUP if is_distinct else READ, totals)
        self._note([*private.where_of(select), *private.select_clauses(select)["having"]], EQUAL)
        self._note_keys([*scope.group_by, *distinct_on], GROUP)
        self._note_keys(scope.order_by, PAGE if private.has_row_limit(select) else SORT)
        super()._plan_select(compile_state)

    def visit_join(self, join: Any, **kw: Any) -> Any:
        self._note([join.onclause], EQUAL)
        return super().visit_join(join, **kw)

    def visit_compound_select(self, compound: Any, **kw: Any) -> Any:
        if compound.keyword.value != "UNION ALL":
            self._note((c for branch in compound.selects for c in branch.selected_columns), GROUP)
        for key in flattened(private.select_clauses(compound)["order_by"]):
            key = directed(key)[0]
            name = key.element if isinstance(key, private.NameReference) else None
            self._note([compound.selected_columns.get(name, key) if name else key], SORT)
        return super().visit_compound_select(compound, **kw)

    def visit_update(self, update: Any, **kw: Any) -> Any:
        self._note(private.where_of(update), EQUAL)
        assigned = private.assigned_expressions(update)
        self._note((e for e in assigned if isinstance(e, ColumnElement)), READ)
        return super().visit_update(update, **kw)

    def visit_delete(self, delete: Any, **kw: Any) -> Any:
        self._note(private.where_of(delete), EQUAL)
        return super().visit_delete(delete, **kw)


@contextmanager
def _logging_refusals() -> Iterator[None]:
    try:
        yield
    except (UnsupportedQuery, InvalidValue) as error:
        usage_log.record("", usage_log.REFUSED, str(error))
        raise


def install() -> None:
    """Has each execution log its operations, its refusal and its ways around the encryption."""
    execute: Any = Connection._execute_context

    @wraps(execute)
    def execute_context(
        self: Connection, dialect: Any, constructor: Any, statement: Any, *args: Any, **kw: Any
    ) -> Any:
        for use in getattr(statement, "searchcrypt_uses", ()):
            label = use.column.field.label
            usage_log.record(label, usage_log.USED, use.operation, use.missing_index)
            if use.needs_scan and use.column.scan is ADVISED:
                usage_log.record(label, usage_log.NEEDS, "Scan()")
        # Migrations and this package's own commands are meant to work on stored values.
        caller = next(usage_log.callers(("sqlalchemy.", f"{__name__}.")), None)
        module = str(caller and caller.f_globals.get("__name__"))
        if not module.startswith(("alembic.", "sqla_searchcrypt.")):
            for label, how in _bypasses(statement, len(usage_log.columns)):
                usage_log.record(label, usage_log.BYPASSED, how)
        with _logging_refusals():
            return execute(self, dialect, constructor, statement, *args, **kw)

    Connection._execute_context = execute_context  # type: ignore[method-assign]


@lru_cache(maxsize=1024)
def _bypasses(statement: Any, columns_declared: int) -> list[tuple[str, str]]:
    """Lists the encrypted columns that a string or a compiled statement uses without their types.

    `columns_declared` only keeps the cache from answering for fewer columns than there are now.
    """
    if not isinstance(statement, (str, SQLCompiler)):
        return []
    words, found = sql_words.words_of(str(statement)), []
    parts = [] if isinstance(statement, str) else list(visitors.iterate(statement.statement))
    texts = [sql_words.words_of(part.text) for part in parts if isinstance(part, TextClause)]
    plain = {
        (part.name, column.name)
        for part in parts
        if isinstance(part, TableClause)
        for column in part.c
        if not isinstance(column.type, CiphertextType)
    }
    for table, column in list(usage_log.columns):
        if not sql_words.uses(words, table, column):
            continue
        if (table, column) in plain:
            found.append((f"{table}.{column}", "a reflected or undeclared table"))
        if isinstance(statement, str) or any(
            sql_words.mentions(text, column) or sql_words.uses(text, table, column)
            for text in texts
        ):
            found.append((f"{table}.{column}", "raw SQL"))
    return found
