"""Refuses SQL that takes text for its bytes, where SQLite stores text as UTF-16."""

from __future__ import annotations

from contextlib import closing

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution


def require_utf8(label: str, rows: list[Row], execution: Execution) -> None:
    if execution.connection is None:
        return
    with closing(execution.connection.connection.cursor()) as cursor:
        cursor.execute("PRAGMA encoding")
        ((encoding,),) = cursor.fetchall()
    if encoding != "UTF-8":
        raise UnsupportedQuery(
            f"{label}: this statement needs a SQLite file in UTF-8, and this one is in {encoding}."
            " Convert it, as with `sqlite3 old.db .dump | sqlite3 new.db`"
        )
