"""Where this package meets SQLAlchemy's execution: it runs the plan of a compiled statement.

An Engine event would come before column defaults are known, and could not run a statement again.
"""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, wraps
from typing import TYPE_CHECKING, Any, cast

from sqlalchemy import Connection
from sqlalchemy.engine.cursor import CursorFetchStrategy, FullyBufferedCursorFetchStrategy
from sqlalchemy.exc import StatementError
from sqlalchemy.util import immutabledict

from sqla_searchcrypt.dialects import database_of
from sqla_searchcrypt.errors import ConcurrentChange, SearchCryptError
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.evaluate.unreadable import SKIP_OPTION
from sqla_searchcrypt.sql.hooks.result_hooks import ProtectedResult
from sqla_searchcrypt.sql.runtime import tenancy
from sqla_searchcrypt.sql.runtime.cursors import FinishedCursor
from sqla_searchcrypt.sql.runtime.fetching import LIMIT_OPTION
from sqla_searchcrypt.sql.runtime.packets import rows_per_statement
from sqla_searchcrypt.sql.runtime.plan import BINARY_OPTION, Execution
from sqla_searchcrypt.sql.runtime.tally import Tally, log
from sqla_searchcrypt.sql.runtime.transactions import (
    ATTEMPTS,
    as_of_one_moment,
    holding_locks,
    needs_cursor,
    savepoint,
)
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.storage import MYSQL

if TYPE_CHECKING:
    _Context = Any
else:
    _Context = object


_EXECUTION = "searchcrypt_execution"
_PAGE_SIZE = "insertmanyvalues_page_size"
_READ_OPTIONS = ("schema_translate_map", LIMIT_OPTION, SKIP_OPTION)
"""The execution options of a write that also apply to the read before it."""


class BeforePlan(list[Any]):
    """A statement's extracted parameters, marked to say that its plan is about to run."""


class _Failed:
    """Carries an error past the handler that would print the statement's plaintext parameters."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def pre_exec(self) -> None:
        raise self.error


class PlannedContext(_Context):  # type: ignore[misc]
    """Comes before the dialect's own execution context class, for statements that have a plan."""

    execution_options: Any
    _is_server_side: bool
    cursor_fetch_strategy: Any
    searchcrypt_readers: Any

    @classmethod
    def build(
        cls, dialect: Any, connection: Any, raw: Any, options: Any, *rest: Any, **kw: Any
    ) -> Any:
        compiled, parameters, invoked, extracted, *more = rest
        marked = (compiled, parameters, invoked, BeforePlan(extracted or ()), *more)
        try:
            try:
                tenancy.check_load(private.loading_state(options))
                context = cls._init_compiled(dialect, connection, raw, options, *marked, **kw)
                context.fit_packets()
            except (SearchCryptError, StatementError):
                raise
            except Exception as error:
                connection._handle_dbapi_exception(error, str(compiled), None, None, None)
        except Exception as error:
            return _Failed(refusals.too_deep(compiled.searchcrypt_plan.label, error) or error)
        # The driver's parameters are built by now, and the ORM reads defaults back from these.
        for name, values in context._plaintext:
            for row, value in zip(context.compiled_parameters, values, strict=True):
                row[name] = value
        return context

    def fit_packets(self) -> None:
        """SQLAlchemy splits an INSERT of many rows by their number alone."""
        plan = self.compiled.searchcrypt_plan
        if not plan.written or self.dialect.name not in (*MYSQL, "postgresql"):
            return
        options, rows = self.execution_options, self.parameters
        cells = (row[name] for name in plan.cells for row in self.compiled_parameters)
        most = rows_per_statement(self.root_connection, plan.written, self.statement, rows, cells)
        if most < min(len(rows), options.get(_PAGE_SIZE, self.dialect.insertmanyvalues_page_size)):
            self.execution_options = options.union({_PAGE_SIZE: most})

    def handle_dbapi_exception(self, error: BaseException) -> None:
        super().handle_dbapi_exception(error)
        if refusal := refusals.too_deep(self.compiled.searchcrypt_plan.label, error):
            raise refusal from None

    def create_cursor(self) -> Any:
        # The first call after the parameters are gathered; defaults, if any, come next.
        if not (self.compiled.insert_prefetch or self.compiled.update_prefetch):
            self._run_plan()
        fetch, connection = self.compiled.searchcrypt_plan.result, self.root_connection
        is_large = fetch and fetch.is_large(self._execution)
        if is_large and database_of(self.dialect).can_stream(connection):
            added = {"stream_results": True, BINARY_OPTION: fetch.is_binary_safe}
            self.execution_options = self.execution_options.union(added)
        return super().create_cursor()

    def create_server_side_cursor(self) -> Any:
        cursor = super().create_server_side_cursor()
        is_psycopg = self.dialect.driver == "psycopg" and not self.dialect.is_async
        if is_psycopg and self.execution_options.get(BINARY_OPTION):
            cursor.format = type(cursor.format).BINARY
        return cursor

    def _process_execute_defaults(self) -> None:
        super()._process_execute_defaults()
        self._run_plan()

    def _run_plan(self) -> None:
        plan, rows = self.compiled.searchcrypt_plan, self.compiled_parameters
        self.searchcrypt_tenant = current_tenant()
        options = self.execution_options
        self._execution = execution = options[_EXECUTION]
        if execution.found:
            self._take_found(execution)
        self._plaintext = plan.cells and [
            (name, [row[name] for row in rows]) for name in plan.cells
        ]
        execution.options, execution.checks, execution.after_insert = options, [], []
        plan.run(rows, execution)
        self.searchcrypt_readers, self.searchcrypt_parameters = plan.readers, execution.parameters

    def _take_found(self, execution: Execution) -> None:
        """Fills in what the read has found, and gives all its rows the same defaults."""
        rows = self.compiled_parameters
        for column in (*self.compiled.insert_prefetch, *self.compiled.update_prefetch):
            execution.defaults.setdefault(column.key, rows[0][column.key])
        for row, found in zip(rows, execution.found, strict=True):
            row.update(execution.defaults, **found)

    def _return_nothing(self) -> None:
        """Describes the empty result, which MariaDB does not for a WHERE that cannot hold."""
        columns: Any = [(entry.keyname, *[None] * 6) for entry in self.compiled._result_columns]
        if not self.cursor.description:
            self.cursor_fetch_strategy = FullyBufferedCursorFetchStrategy(self.cursor, columns, [])
        self.searchcrypt_readers = None

    def _read_returned(self) -> None:
        """Computes the outputs of RETURNING now, since SQLAlchemy itself may be first to fetch."""
        many = getattr(self, "_insertmanyvalues_rows", None)
        rows = [list(row) for row in (self.cursor.fetchall() if many is None else many)]
        for position, reader in self.searchcrypt_readers.items():
            values = reader.read([row[position] for row in rows], self.searchcrypt_parameters)
            for row, value in zip(rows, values, strict=True):
                row[position] = value
        self.searchcrypt_readers, read = None, list(map(tuple, rows))
        if many is None:
            self.cursor_fetch_strategy = FullyBufferedCursorFetchStrategy(self.cursor, None, read)
        else:
            self._insertmanyvalues_rows = read

    def _setup_result_proxy(self) -> Any:
        is_empty = self._execution.has_no_rows and self.compiled.searchcrypt_plan.locked_read
        if is_empty and self.compiled.effective_returning:
            self._return_nothing()
        elif self.is_crud and self.searchcrypt_readers:
            self._read_returned()
        if fetch := self.compiled.searchcrypt_plan.result:
            names = [entry.keyname for entry in self.compiled._result_columns]
            self.cursor: Any = FinishedCursor(self.cursor, fetch, names, self._execution)
            self.cursor_fetch_strategy = CursorFetchStrategy()  # The default one would read ahead.
        # With echo="debug", a result logs each row after decryption.
        with private.unlogged(self.root_connection):
            result = super()._setup_result_proxy()
        result.__class__ = ProtectedResult
        self.searchcrypt_unread: deque[Any] = deque()
        for finish in self._execution.after_insert:
            finish(self.inserted_primary_key_rows)
        return result

    def conclude(self, result: Any) -> None:
        """Reads as much of the result as is needed to know that it need not be run again."""
        plan, execution = self.compiled.searchcrypt_plan, self._execution
        is_streamed = execution.options.get("stream_results")
        if plan.is_explained:
            return
        if plan.result:
            is_page = plan.result.select.innermost.rows_needed(execution.parameters) is not None
            may_grow = is_page or any(fetch.size_name for fetch in plan.packed)
            if not is_streamed or may_grow or plan.has_lookups:
                self.cursor.finish()
                self._is_server_side = self._is_server_side and bool(is_streamed)
        elif (plan.has_lookups or plan.locked_read or plan.locked_upsert) and result.returns_rows:
            rowcount = result.rowcount
            result.read_ahead()
            result.rowcount = max(rowcount, result.rowcount)
        for check in execution.checks:
            check(result)


@cache
def _planned(own: type) -> Any:
    return type(own.__name__, (PlannedContext, own), {})


def _execute(
    execute: Callable[..., Any], execution: Execution, args: Sequence[Any], kw: dict[str, Any]
) -> Any:
    """Executes a statement that has a plan, for one set of parameters or for many at once."""
    connection, options, compiled = execution.connected(), execution.options, args[0]
    plan, dialect = compiled.searchcrypt_plan, cast(Any, connection.dialect)
    build, options = _planned(dialect.execution_ctx_cls).build, {**options, _EXECUTION: execution}

    def attempt() -> Any:
        # Without the parameters, which serve only to be quoted in an error.
        result = execute(
            connection, dialect, build, compiled, None, immutabledict(options), *args, **kw
        )
        try:
            result.context.conclude(result)
        except BaseException:
            result.close()
            raise
        return result

    def run() -> Any:
        if plan.has_lookups or needs_cursor(plan, connection):
            return as_of_one_moment(plan, execution, attempt)
        return execution.enlarging(attempt)

    if not (plan.result or plan.has_lookups) or not log.isEnabledFor(logging.DEBUG):
        return run()
    execution.tally = tally = Tally(plan.label, sorted(plan.unnarrowed))
    cursor = None
    try:
        result = run()
        cursor = result.context.cursor
        return result
    finally:
        if isinstance(cursor, FinishedCursor) and cursor.is_open:
            cursor.on_close = tally.report  # Its rows are streamed.
        else:
            tally.report()


def _write_by_key(
    execute: Callable[..., Any], execution: Execution, args: Sequence[Any], kw: dict[str, Any]
) -> Any:
    """Reads a write's rows under lock, and then writes them, for one set of parameters."""
    connection, (compiled, parameters, *rest) = execution.connected(), args
    plan = compiled.searchcrypt_plan
    rows = _read(execute, execution, (plan.locked_read.query, parameters, *rest), kw)
    is_single = bool(
        compiled.effective_returning
        or compiled.post_compile_params
        or compiled.literal_execute_params
    )
    batches = list(plan.locked_read.batches(rows, is_single))
    is_many = len(batches) > 1 or len(batches[0]) > 1
    results = []
    with savepoint(connection, "searchcrypt_write") if is_many else nullcontext():
        for found in batches:
            each = replace(execution, found=found, has_no_rows=not rows)
            repeated = list(parameters or [{}]) * len(found)
            results.append(result := _execute(execute, each, (compiled, repeated, *rest), kw))
            if len(found) > 1 and not connection.dialect.supports_sane_multi_rowcount:
                result.rowcount = len(found)
    return _merged(results)


def _upsert(
    execute: Callable[..., Any], execution: Execution, args: Sequence[Any], kw: dict[str, Any]
) -> Any:
    """Runs an upsert until it has inserted or updated, for one set of parameters."""
    connection, upsert = execution.connected(), args[0].searchcrypt_plan.locked_upsert
    database, sent = database_of(connection.dialect), upsert.start()
    database.prepare(connection)
    for number in range(ATTEMPTS):
        each = replace(execution, found=[sent], has_no_rows=number == 0)
        result = _execute(execute, each, args, kw)
        if (sent := upsert.after(sent, database.noted(connection), each.parameters)) is None:
            return result
        result.close()
    raise ConcurrentChange(
        f"{upsert.fetch.label}: this upsert met another row in each try; run it again"
    )


def _read(
    execute: Callable[..., Any], write: Execution, args: Sequence[Any], kw: dict[str, Any]
) -> Any:
    connection, query = write.connected(), args[0]
    options = immutabledict({k: v for k, v in write.options.items() if k in _READ_OPTIONS})
    if query.searchcrypt_plan:
        execution = Execution(connection, options, decrypted=write.decrypted)
        return _execute(execute, execution, args, kw).all()
    dialect = cast(Any, connection.dialect)
    build = dialect.execution_ctx_cls._init_compiled
    return execute(connection, dialect, build, query, None, options, *args, **kw).all()


def _merged(results: Sequence[Any]) -> Any:
    """Returns the results of several executions as one."""
    if len(results) == 1:
        return results[0]
    # By halves, since splicing copies all rows.
    first, second = _merged(results[: len(results) // 2]), _merged(results[len(results) // 2 :])
    rowcount = first.rowcount + second.rowcount
    whole = first.splice_vertically(second) if first.returns_rows else first
    whole.rowcount = rowcount
    if whole.context.isinsert and not whole.context._is_explicit_returning:
        keys = (key for half in (first, second) for key in half.context.inserted_primary_key_rows)
        whole.context.inserted_primary_key_rows = list(keys)
    if defaults := second.context.returned_default_rows:
        whole.context.returned_default_rows = [
            *(first.context.returned_default_rows or ()),
            *defaults,
        ]
    return whole


@cache
def install() -> None:
    """Has each statement that has a plan run by a `PlannedContext`."""
    execute: Any = Connection._execute_context

    @wraps(execute)
    def execute_context(
        self: Connection,
        dialect: Any,
        constructor: Any,
        statement: Any,
        parameters: Any,
        options: Any,
        *args: Any,
        **kw: Any,
    ) -> Any:
        plan = getattr(statement, "searchcrypt_plan", None)
        if plan is None:
            return execute(self, dialect, constructor, statement, parameters, options, *args, **kw)
        read, is_many = plan.locked_read or plan.locked_upsert, len(parameters or ()) > 1
        if not (read or (plan.has_lookups and is_many)):
            return _execute(execute, Execution(self, options), args, kw)
        # Each set of parameters must see what those before it have written.
        decrypted: dict[Any, Any] | None = {} if is_many else None
        run = _write_by_key if plan.locked_read else _upsert if read else _execute
        with (
            holding_locks(Execution(self, options), read.table) if read else nullcontext(),
            # A later set may be refused, as for an erased owner.
            savepoint(self, "searchcrypt_sets") if read and is_many else nullcontext(),
        ):
            results = [
                run(
                    execute,
                    Execution(self, options, decrypted=decrypted),
                    (statement, one, *args[2:]),
                    kw,
                )
                for one in ([[each] for each in parameters] if is_many else [parameters])
            ]
        return _merged(results)

    Connection._execute_context = execute_context  # type: ignore[method-assign,assignment]
