"""Runs the key store's transactions on a sync or async engine, from sync or async code."""

from __future__ import annotations

import asyncio
import os
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext
from typing import TypeVar

from sqlalchemy import Connection, Engine, QueuePool, SingletonThreadPool, StaticPool, event
from sqlalchemy.exc import DBAPIError
from sqlalchemy.util.concurrency import await_only, greenlet_spawn, in_greenlet

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.rows.failures import error_code
from sqla_searchcrypt.store.backends import backend_of

T = TypeVar("T")

_ATTEMPTS = 8
_DEADLOCKS = {"40P01", "1213"}
_NO_TABLE = {"42P01", "42703", "1146", "1054", "SQLITE_ERROR"}


class Transactions:
    """Gives each piece of work a transaction of its own, apart from any of the application's."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pid = os.getpid()
        self._loops: dict[int, _PrivateLoop] = {}
        # These pools serve SQLite in memory, where another connection is another database.
        self._in_memory = isinstance(engine.pool, StaticPool | SingletonThreadPool)
        # A lock for each process: an inherited one may be held by a thread that is gone.
        self._turns: dict[int, threading.RLock] = {}

    def run(self, work: Callable[[Connection], T]) -> T:
        """Runs `work` and commits. It is repeated after a deadlock or a lost connection."""
        turn = self._turns.setdefault(os.getpid(), threading.RLock())
        for _ in range(_ATTEMPTS):
            try:
                with turn if self._in_memory else nullcontext():
                    return self._dispatch(work)
            except DBAPIError as error:
                code = error_code(error)
                if not error.connection_invalidated and code not in _DEADLOCKS:
                    break
            except Exception as error:
                code = type(error).__name__
                break
        # It is raised out here, since a driver's error may quote a wrapped key or a password.
        advice = "Check that its database is up, and that this user can read and write there."
        if code in _NO_TABLE:
            advice = "Its table is missing. Check its URL; only for a new store, call create()."
        raise KeyUnavailable(f"The key store cannot be used ({code}). {advice}")

    def _dispatch(self, work: Callable[[Connection], T]) -> T:
        engine = self._engine
        if engine.dialect.is_async:
            future = self._private_loop().submit(work)
            # The lock belongs to the thread, so awaiting would let its other tasks in.
            return future.result() if self._in_memory else _wait(future)
        if self._pid != os.getpid() and isinstance(engine.pool, QueuePool):
            engine.dispose(close=False)  # The pooled connections are the parent process's.
            self._pid = os.getpid()
        if _can_await() and not self._in_memory:
            return await_only(asyncio.to_thread(lambda: _transact(engine.connect(), work)))
        return _transact(engine.connect(), work)

    def _private_loop(self) -> _PrivateLoop:
        if os.getpid() not in self._loops:
            loop, owner = _PrivateLoop(self._engine), weakref.ref(self)
            weakref.finalize(self, loop.stop).atexit = False

            @event.listens_for(self._engine, "engine_disposed")
            def close_connections(engine: Engine) -> None:
                if alive := owner():  # Holding it keeps the loop from stopping meanwhile.
                    loop.close_connections()
                    del alive

            self._loops.setdefault(os.getpid(), loop)
        return self._loops[os.getpid()]


class _PrivateLoop:
    """An event loop in a thread, with its own copy of an async engine's pool.

    A key may be needed where nothing can be awaited, as while a buffered result is read. The
    application's loop stands still then, and a connection works only on the loop that opened it.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pid = os.getpid()
        self._shares_pool = isinstance(engine.pool, StaticPool)
        self._pool = engine.pool if self._shares_pool else engine.pool.recreate()
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._serve, name="searchcrypt-key-store", daemon=True).start()

    def submit(self, work: Callable[[Connection], T]) -> Future[T]:
        return self._spawn(lambda: _transact(Connection(self._engine, self._pool.connect()), work))

    def stop(self) -> None:
        if self._pid == os.getpid():
            closed = self._spawn(self._dispose_pool)
            closed.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._loop.stop))

    def close_connections(self) -> None:
        if self._pid == os.getpid():
            _wait(self._spawn(self._dispose_pool))

    def _dispose_pool(self) -> None:
        if not self._shares_pool:
            pool, self._pool = self._pool, self._pool.recreate()
            pool.dispose()

    def _spawn(self, function: Callable[[], T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(greenlet_spawn(function), self._loop)

    def _serve(self) -> None:
        self._loop.run_forever()
        self._loop.close()


def _transact(connection: Connection, work: Callable[[Connection], T]) -> T:
    with connection:
        backend_of(connection).read_committed(connection)
        result = work(connection)
        connection.commit()
        return result


def _can_await() -> bool:
    """Tells whether an `AsyncSession` or `AsyncConnection` is running the calling code."""
    return "greenlet" in sys.modules and in_greenlet()


def _wait(future: Future[T]) -> T:
    return await_only(asyncio.wrap_future(future)) if _can_await() else future.result()
