"""The SQL of MariaDB and MySQL."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Connection, Integer, func
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.dialects.base import Database, Lock, Placeholder, handles
from sqla_searchcrypt.dialects.rank_tables import Verdicts
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.types.storage import TEXT


class MariaDB(Database):
    is_mysql = False
    sorts_enums_as_declared = True
    knows_only_ascii = False
    has_with_rollup = True
    takes_row_of_extreme = False
    takes_first_row = False
    rounds_derived_quotients = True
    correlates_derived_tables = False
    reorders_exists = True
    locks_rows = True
    assigns_in_order = True
    noted_nothing = "length(@searchcrypt_note) = 0"
    holds_dates_as_text = False
    locks_by_name = False
    locks_see_latest_rows = True
    subqueries_see_own_write = False
    begin_snapshot = ("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "BEGIN")
    recall = "SELECT @searchcrypt_guard"
    share_lock = " LOCK IN SHARE MODE"
    lifts_gather_limit = "SET STATEMENT group_concat_max_len = 1073741824 FOR "

    def __init__(self, quotes_parameters: bool) -> None:
        self.quotes_parameters = quotes_parameters
        """Whether the driver writes them into the SQL."""

    def concat(self, *parts: Expression) -> Expression:
        return func.concat(*parts)

    def utf8_hex(self, value: Expression) -> Expression:
        return Fragment("hex(CONVERT({} USING utf8mb4))", value)

    def _appended(self, ciphertext: Expression, text: Expression, is_text: bool) -> Expression:
        # ASCII goes with the column's character set, whichever that is.
        return self.concat(ciphertext, Fragment("CONVERT({} USING ascii)", text))

    def padded(self, digits: Expression, width: int) -> Expression:
        return Fragment(f"lpad({{}}, {width}, '0')", digits)

    def compares_exactly(self, text_type: TypeEngine[Any]) -> bool:
        return str(getattr(text_type, "collation", "")).endswith(("nopad_bin", "0900_bin"))

    def any_of_group(self, ciphertext: Expression, is_text: bool) -> Expression:
        return func.min(ciphertext)

    def ciphertext_of(self, sortable: Expression, term_size: int, is_text: bool) -> Expression:
        return super().ciphertext_of(sortable, term_size, is_text=False)

    def among(
        self, handle: Expression, new: Placeholder, wanted: Sequence[bool | None] | None
    ) -> Expression:
        listed = new(lambda answer: handles(answer, wanted), TEXT, expanding=True)
        return Fragment("({})", handle.in_(listed))

    def gathered(self, text: Expression) -> Expression:
        return Fragment("group_concat({} SEPARATOR '')", text)

    def key_text(self, column: Expression) -> Expression:
        return Fragment("coalesce(hex(CAST({} AS BINARY)), '-')", column)

    def digest(self, text: Expression) -> Expression:
        return Fragment("unhex(sha2({}, 256))", text)

    def checksum(self, text: Expression) -> Expression:
        return Fragment("CAST(conv(substr(sha2({}, 256), 1, 15), 16, 10) AS SIGNED)", text)

    def remember(self, is_on: Expression, text: Expression) -> Expression:
        # In a derived table, the assignment is made once and not for each row.
        stored = "CASE WHEN {} = 1 THEN length(@searchcrypt_guard := {}) ELSE 0 END"
        return Fragment(f"(SELECT n FROM (SELECT {stored} AS n) AS guard) >= 0", is_on, text)

    def note(self, text: Expression) -> Expression:
        return Fragment("length(@searchcrypt_note := {}) = 0", text)

    def noted(self, connection: Connection) -> str:
        text = private.run_unlogged(connection, "SELECT @searchcrypt_note")[0][0] or ""
        return text if isinstance(text, str) else bytes(text).decode()

    def is_outside_transaction(self, connection: Connection) -> bool:
        if not self.autocommits(connection):
            return False
        # Not every driver tells whether the application has sent a BEGIN of its own.
        cursor = connection.connection.cursor()
        try:
            cursor.execute(self.begin_snapshot[0] if self.is_mysql else "SELECT @@in_transaction")
            return self.is_mysql or not cursor.fetchall()[0][0]
        except connection.dialect.loaded_dbapi.Error:
            return False
        finally:
            cursor.close()

    def autocommits(self, connection: Connection) -> bool:
        driver = private.driver_connection(connection)
        if hasattr(driver, "get_autocommit"):
            return bool(driver.get_autocommit())
        return super().autocommits(connection)

    def _bytes(self, value: Expression) -> Expression:
        # Beside a text column, bytes from a parameter would take that column's collation.
        return Fragment("CAST({} AS BINARY)", value)

    def _long_bytes(self, compute: Callable[[Verdicts], bytes], new: Placeholder) -> Expression:
        # Some drivers quote bytes as text, and a CAST is no cure: MySQL copies the whole for each
        # row, and MariaDB still counts UTF-8 characters. X'…' is bytes under all of them.
        if self.quotes_parameters:
            return Fragment("X{}", new(lambda answer: compute(answer).hex(), TEXT))
        return super()._long_bytes(compute, new)

    def _byte(self, raw: Expression, position: int) -> Expression:
        return Fragment(f"ascii(substr({{}}, {position}, 1))", raw, type_=Integer())

    def lock(self, lock: Lock) -> str:
        # InnoDB's writes and locking reads see the latest rows, and a plain read only a snapshot.
        if (given := lock.own) is not None:
            waiting = " NOWAIT" if given.nowait else " SKIP LOCKED" if given.skip_locked else ""
            return (self.share_lock if given.read else " FOR UPDATE") + waiting
        return " FOR UPDATE" if lock.writes_table else self.share_lock if lock.writes else ""


class MySQL(MariaDB):
    is_mysql = True
    sorts_distinct_by_anything = False
    locks_by_name = True
    share_lock = " FOR SHARE"
    lifts_gather_limit = ""

    def gathered(self, text: Expression) -> Expression:
        # GROUP_CONCAT stops at 1,024 bytes. Whoever reads this drops the punctuation of JSON.
        return Fragment("CAST(json_arrayagg({}) AS CHAR)", text)
