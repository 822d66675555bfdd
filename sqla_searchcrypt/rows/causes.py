"""Says why the database refused a statement, from the code alone: a message may quote a row."""

from __future__ import annotations

import re

from sqlalchemy.exc import DataError, DBAPIError

from sqla_searchcrypt.rows.error_codes import error_code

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
