"""Keeps values out of logs and errors. A migration reads and writes plaintext, and both
SQLAlchemy's messages and the database's own quote the rows that they are about.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError, IntegrityError

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.rows.causes import refusal
from sqla_searchcrypt.rows.error_codes import error_code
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
    """For changes to a schema, whose errors are worth reading unless they can quote a row."""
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
