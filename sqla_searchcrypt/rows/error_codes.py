"""Reads a database error's code, which each driver keeps in a place of its own."""

from __future__ import annotations

from sqlalchemy.exc import DBAPIError


def error_code(error: DBAPIError) -> str:
    """PostgreSQL's SQLSTATE ("40P01"), MySQL's and MariaDB's number ("1213") or SQLite's name
    ("SQLITE_BUSY"). If the error has none, the name of the driver's exception class.
    """
    cause = error.orig
    first = next(iter(getattr(cause, "args", ())), None)
    # Numbers come first: MySQL's drivers also have a SQLSTATE, which is "HY000" for most errors.
    numbers = (
        first,  # PyMySQL, mysqlclient
        getattr(cause, "errno", None),  # the connectors of MariaDB and MySQL
    )
    names = (
        getattr(cause, "sqlstate", None),  # psycopg, asyncpg
        getattr(cause, "pgcode", None),  # psycopg2
        first.get("C") if isinstance(first, dict) else None,  # pg8000
        getattr(cause, "sqlite_errorname", None),
    )
    codes = [*(number for number in numbers if type(number) is int and number > 0), *names]
    return str(next(filter(None, codes), type(cause).__name__))
