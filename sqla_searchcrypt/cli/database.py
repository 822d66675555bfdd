"""Connects to the database that a URL names, through a sync or an async driver.

No part of the URL and no driver's message is ever shown: in a malformed URL, the password ends up
in the host, the port or the database's name.
"""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from click import ClickException
from sqlalchemy import URL, Connection, NullPool, create_engine, inspect, make_url
from sqlalchemy.exc import ArgumentError, NoSuchModuleError

T = TypeVar("T")

_CAUSES = {
    "the server refused the user or the password": ("password", "access denied", "role "),
    "the database does not exist": ("does not exist", "unknown database"),
    "check the URL's options, those for SSL too": ("ssl", "invalid connection option"),
    "the server cannot be reached": ("refused", "resolve", "translate", "not known", "connect"),
}
# Installing a package that merely has the module's name would fetch someone else's code.
_PACKAGES = {
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
    "psycopg2": "psycopg2-binary",
    "pysqlcipher3": "sqlcipher3",
}
_URL_FORM = (
    "write it as dialect+driver://user:password@host/database, with special characters in the"
    " password percent-encoded"
)


def with_connection(url_text: str, schemas: Sequence[str], task: Callable[[Connection], T]) -> T:
    def work(connection: Connection) -> T:
        if schemas and not set(schemas) <= set(known := inspect(connection).get_schema_names()):
            raise ClickException(f"--schema takes one of: {', '.join(sorted(known))}")
        return task(connection)

    with _connecting():
        url = _parsed(url_text)
        is_async = url.get_dialect().is_async
    if is_async:
        return asyncio.run(_with_async_connection(url, work))
    with _connecting():
        connection = create_engine(url, **_options(url)).connect()
    with closing(connection):
        return work(connection)


async def _with_async_connection(url: URL, work: Callable[[Connection], T]) -> T:
    with _connecting():
        # It needs greenlet, which only users of async drivers have.
        from sqlalchemy.ext.asyncio import create_async_engine

        connection = await create_async_engine(url, **_options(url)).connect()
    try:
        return await connection.run_sync(work)
    finally:
        await connection.close()


def _options(url: URL) -> dict[str, Any]:
    """Returns engine options that suit a pooler such as PgBouncer, which may give each transaction
    another connection: no prepared statement is used twice, and no two have the same name.
    """
    arguments: dict[str, Any] = {}
    driver = url.get_dialect().driver
    if driver == "psycopg":
        arguments = {"prepare_threshold": None}
    elif driver == "asyncpg":
        arguments = {
            "statement_cache_size": 0,
            "prepared_statement_cache_size": 0,
            "prepared_statement_name_func": lambda: f"searchcrypt_{secrets.token_hex(12)}",
        }
    return {"poolclass": NullPool, "connect_args": arguments}


def _parsed(text: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    if url is None or "@" in (url.host or ""):
        raise ClickException(f"the database URL is malformed; {_URL_FORM}")
    is_sqlite_path = url.get_backend_name() == "sqlite" and "uri" not in url.query
    # SQLite would create the file, and an empty database has nothing to complain of.
    if is_sqlite_path and not Path(url.database or "").is_file():
        raise ClickException("the SQLite file that the URL names does not exist")
    return url


@contextmanager
def _connecting() -> Iterator[None]:
    try:
        yield
    except ClickException:
        raise
    except NoSuchModuleError:
        raise ClickException(f"the URL names an unknown dialect or driver; {_URL_FORM}") from None
    except ImportError as error:
        module = (error.name or "").partition(".")[0]
        missing = _PACKAGES.get(module, module) or "a package that it needs"
        raise ClickException(f"the URL's driver cannot be loaded; install {missing}") from None
    except Exception as error:
        cause = getattr(error, "orig", error)
        text = str(cause).lower()
        known = (said for said, signs in _CAUSES.items() if any(sign in text for sign in signs))
        reason = next(known, "check the URL")
        raise ClickException(f"cannot connect ({type(cause).__name__}): {reason}") from None
