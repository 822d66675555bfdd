"""Where this package meets SQLAlchemy's execution: it runs the plan of a compiled statement.

Only dialects that have compiled a protected statement get this context. An Engine event would
tax every statement in the process, and comes before column defaults are known.
"""

from __future__ import annotations

from collections import deque
from functools import cache, partial, wraps
from threading import Lock
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection
from sqlalchemy.engine.interfaces import CacheStats
from sqlalchemy.exc import StatementError

from sqla_searchcrypt.crypto.forking import delaying_forks
from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.hooks.result_hooks import ProtectedResult
from sqla_searchcrypt.sql.runtime import tenancy
from sqla_searchcrypt.sql.runtime.packets import rows_per_statement
from sqla_searchcrypt.sql.runtime.plan import BINARY_OPTION, Execution
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.storage import MYSQL

if TYPE_CHECKING:
    _Context = Any
else:
    _Context = object


_ATTEMPT = "searchcrypt_attempt"
_PAGE_SIZE = "insertmanyvalues_page_size"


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
        context._arguments = rest, kw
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
        return super().create_cursor()

    def _process_execute_defaults(self) -> None:
        super()._process_execute_defaults()
        self._run_plan()

    def _run_plan(self) -> None:
        plan, rows = self.compiled.searchcrypt_plan, self.compiled_parameters
        self.searchcrypt_tenant = current_tenant()
        self._plaintext = plan.cells and [
            (name, [row[name] for row in rows]) for name in plan.cells
        ]
        options = self.execution_options
        self._execution = Execution(self.root_connection, options, options.get(_ATTEMPT, 0))
        self.searchcrypt_readers = plan.readers
        self.searchcrypt_parameters = plan.readers and dict(rows[0])
        plan.run(rows, self._execution)

    def _setup_result_proxy(self) -> Any:
        # With echo="debug", a result logs each row after decryption.
        connection = self.root_connection
        echo, connection._echo = connection._echo, False
        try:
            result = super()._setup_result_proxy()
        finally:
            connection._echo = echo
        result.__class__ = ProtectedResult
        self.searchcrypt_unread: deque[Any] = deque()
        execution = self._execution
        if self.compiled.searchcrypt_plan.is_explained:
            return result
        for finish in execution.after_insert:
            finish(self.inserted_primary_key_rows)
        if execution.sieve:
            is_whole = result.read_ahead(sieve=execution.sieve) is not None
        elif execution.page_size is not None or execution.confirmations:
            is_whole = (result.read_ahead() or 0) >= (execution.page_size or 0)
        else:
            return result
        if is_whole and all(confirm() for confirm in execution.confirmations):
            return result
        result.close()
        rest, kw = self._arguments
        options = self.execution_options.union({_ATTEMPT: execution.attempt + 1})
        return connection._execute_context(
            self.dialect, type(self).build, self.compiled, rest[1], options, *rest, **kw
        )


class _Choosing(_Context):  # type: ignore[misc]
    """A context class that picks between the dialect's own and the planned one."""

    def create_server_side_cursor(self) -> Any:
        cursor = super().create_server_side_cursor()
        is_psycopg = self.dialect.driver == "psycopg" and not self.dialect.is_async
        if is_psycopg and self.execution_options.get(BINARY_OPTION):
            cursor.format = type(cursor.format).BINARY
        return cursor


@cache
def _choosing(own: Any) -> type:
    unplanned: Any = type(own.__name__, (_Choosing, own), {})
    plain = unplanned._init_compiled
    planned: Any = type(own.__name__, (PlannedContext, own), {})

    # Every statement on the engine passes through here, so it packs no *args or **kw.
    def construct(
        dialect: Any,
        connection: Any,
        raw: Any,
        options: Any,
        compiled: Any,
        rows: Any,
        invoked: Any,
        extracted: Any,
        cache_hit: Any = CacheStats.CACHING_DISABLED,
        param_dict: Any = None,  # since SQLAlchemy 2.1
    ) -> Any:
        chosen = plain if compiled.searchcrypt_plan is None else planned.build
        if param_dict is not None:
            chosen = partial(chosen, param_dict=param_dict)
        return chosen(
            dialect, connection, raw, options, compiled, rows, invoked, extracted, cache_hit
        )

    return type(own.__name__, (_Choosing, own), {"_init_compiled": staticmethod(construct)})


@cache
def _hide_parameters_when_reconnecting() -> None:
    """Reconnecting happens before the plan runs, so its errors hold the parameters as given.

    A `handle_error` listener would have every statement look for the dialect's other events.
    """
    handle: Any = Connection._handle_dbapi_exception

    @wraps(handle)
    def handle_unquoted(
        self: Connection,
        e: BaseException,
        statement: Any,
        parameters: Any,
        cursor: Any,
        context: Any,
        is_sub_exec: bool = False,
    ) -> Any:
        is_reconnecting = context is None and self.invalidated
        if is_reconnecting and issubclass(self.dialect.execution_ctx_cls, _Choosing):
            parameters = None
        return handle(self, e, statement, parameters, cursor, context, is_sub_exec)

    Connection._handle_dbapi_exception = handle_unquoted  # type: ignore[method-assign]


_installing = Lock()


def install(dialect: Any) -> None:
    with delaying_forks(), _installing:
        if not issubclass(dialect.execution_ctx_cls, _Choosing):
            _hide_parameters_when_reconnecting()
            dialect.execution_ctx_cls = _choosing(dialect.execution_ctx_cls)
