"""Keeps values out of logs and errors. A migration reads and writes plaintext, and both
SQLAlchemy's messages and the database's own quote the rows that they are about.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.sql.compat import private

T = TypeVar("T")

# Deadlocks, serialisation failures and lock timeouts, on PostgreSQL, MySQL and SQLite.
_CONTENDED = ("40001", "40P01", "55P03", "1020", "1205", "1213", "SQLITE_BUSY")
# Errors that quote only names: PostgreSQL's classes for dependent objects, unsupported features and
# bad statements, their like on MySQL, and SQLite's one code for all of these.
_ABOUT_NAMES = re.compile(
    r"(2B|0A|42)\w{3}|1005|105[014]|106[01]|1091|114[26]|1553|182[689]|SQLITE_ERROR"
)
_CHECKS = ("23514", "3819", "4025", "SQLITE_CONSTRAINT_CHECK")


class Contended(SearchCryptError):
    """Another transaction was in the way, so the same work may succeed later."""


class Conflict(SearchCryptError):
    """A constraint refused the new values."""


def guarded(connection: Connection, label: str, action: Callable[[], T]) -> T:
    """Runs statements with no echo, and lets out only errors that quote nothing."""
    try:
        with private.unlogged(connection):
            return action()
    except SearchCryptError:
        raise
    except Exception as error:
        failure = _without_values(error, label)
    # Raised out here, so that the original is not chained.
    raise failure


def explained(label: str, action: Callable[[], T]) -> T:
    """Runs a change of schema, and keeps the database's message unless it can quote a row."""
    try:
        return action()
    except DBAPIError as error:
        code = error_code(error)
        if _ABOUT_NAMES.fullmatch(code):
            failure = SearchCryptError(f"{label}: {' '.join(str(error.orig).split())}")
        else:
            failure = _without_values(error, label)
    raise failure


def _without_values(error: Exception, label: str) -> SearchCryptError:
    if not isinstance(error, DBAPIError):
        cause = getattr(error, "orig", None) or error
        return SearchCryptError(
            f"{label}: a value does not suit its column's type ({type(cause).__name__});"
            " correct the row or the type"
        )
    code = error_code(error)
    if code.startswith(_CONTENDED):
        return Contended(f"{label}: other transactions hold these rows ({code}); run this again")
    if code in _CHECKS:
        return Conflict(
            f"{label}: the values break a constraint ({code}), a CHECK. Correct the rows that fail"
            " it, or the trigger that changes what is written, and run this again"
        )
    # pg8000 gives most broken constraints another class.
    if isinstance(error, IntegrityError) or re.fullmatch(r"23\w{3}", code):
        return Conflict(
            f"{label}: the values break a constraint ({code}). If it is a unique one, two rows"
            " are equal under its transform or collation: change one of them, and run this again"
        )
    return SearchCryptError(f"{label}: {refusal(error)}")


_DOES_NOT_FIT = "a value does not fit its column"
# Each pattern has PostgreSQL's codes, then those of MySQL and MariaDB, then SQLite's.
_CAUSES = {
    r"42501|104[45]|114[23]|1227|1370|SQLITE_(PERM|AUTH)": (
        "this user lacks a privilege, or row security hides rows; connect as the table's owner"
    ),
    r"25006|1290|1792|1836|SQLITE_READONLY\w*": (
        "the database is read-only; connect to one that takes writes"
    ),
    r"42P05|26000": (
        "a prepared statement went astray, as it does behind a pooler in transaction mode; turn"
        " off the driver's prepared statements, or connect past the pooler"
    ),
    r"42\w{3}|3F000|105[14]|1064|1146|1305|SQLITE_ERROR": (
        "check that the table and its columns exist, and any condition given"
    ),
    r"P0\w{3}|1442|1644": "a trigger raised an error; see the table's triggers",
    r"57014|1317|1969|3024": "it was cancelled, or met this user's time limit; run this again",
    r"53\w{3}|1021|1114|SQLITE_FULL": "the server is out of space or memory",
    r"22\w{3}|126[45]|1292|1366|1406": _DOES_NOT_FIT,
}


def refusal(error: DBAPIError) -> str:
    code = error_code(error)
    known = (cause for pattern, cause in _CAUSES.items() if re.fullmatch(pattern, code))
    if error.connection_invalidated:
        cause = "the connection was lost; run this again"
    elif isinstance(error, DataError):
        cause = _DOES_NOT_FIT
    else:
        cause = next(known, "look that code up in the database's manual, or see its log")
    return f"the database refused a statement ({code}); {cause}"


def error_code(error: DBAPIError) -> str:
    """Returns PostgreSQL's SQLSTATE ("40P01"), MySQL's number ("1213") or SQLite's name
    ("SQLITE_BUSY"). An error that has none gives the name of the driver's exception class.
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
