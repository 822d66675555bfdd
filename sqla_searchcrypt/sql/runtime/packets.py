"""Splits or refuses a statement that the server would answer by dropping the connection."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import length_hint
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.runtime.parameters import Row
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types.storage import MYSQL

# A smaller statement is sent without asking. No server's default is lower.
_ALWAYS_FITS = 2**20
_KNOWN = "searchcrypt_packets"
_POSTGRESQL_MESSAGE = 2**30


@dataclass
class PacketCheck:
    label: str
    text_size: int
    uses: Mapping[str, int]
    """How often each parameter stands in the statement. The driver sends it each time."""

    def __call__(self, rows: list[Row], execution: Execution) -> None:
        for row in rows:
            if self._size(row, in_hex=True) <= _ALWAYS_FITS or execution.connection is None:
                continue
            limit, in_hex = _settings(execution.connection)
            if (size := self._size(row, in_hex)) > limit:
                raise UnsupportedQuery(
                    f"{self.label}: this statement would take about {size:,} bytes, and the"
                    f" server's max_allowed_packet is {limit:,}. Raise that, search for fewer"
                    " values, or narrow it with a condition on a plain column, joined by AND"
                )

    def _size(self, row: Row, in_hex: bool) -> int:
        sizes = (count * _size(row.get(name), in_hex) for name, count in self.uses.items())
        return self.text_size + sum(sizes)


def rows_per_statement(
    connection: Connection, label: str, sql: str, rows: Sequence[Any], cells: Iterable[Any]
) -> int:
    """Returns how many of a write's rows are sure to fit in one statement.

    A row that is too large by itself is refused.
    """
    if isinstance(rows[0], Mapping):
        rows = [row.values() for row in rows]
    overhead = len(sql) + 32 * len(rows[0])
    # A character takes at most 4 bytes, and so does a byte in hex or with its escape.
    bounds = [overhead + 4 * sum(map(length_hint, row)) for row in rows]
    if sum(bounds) <= _ALWAYS_FITS:
        return len(rows)
    if connection.dialect.name not in MYSQL:
        return max(1, _POSTGRESQL_MESSAGE // max(bounds))
    limit, in_hex = _settings(connection)
    large = (row for row, bound in zip(rows, bounds, strict=True) if bound > limit)
    sizes = [_size(tuple(row), in_hex) for row in large]
    # A query may need a cell in hex, and the server makes NULL of what exceeds a packet.
    if sizes and (size := overhead + max(sizes + [2 * len(c or "") for c in cells])) > limit:
        raise InvalidValue(
            f"{label}: this write needs a packet of about {size:,} bytes, and the server's"
            f" max_allowed_packet is {limit:,}. Raise that, or write less in one statement"
        )
    return max(1, limit // max(bounds))


def _size(value: Any, in_hex: bool) -> int:
    """Returns the size of a value in SQL, with its quotes, its escapes and its comma."""
    if isinstance(value, str):
        return len(value.encode(errors="replace")) + sum(map(value.count, "\"'\\\n\r\0")) + 4
    if isinstance(value, bytes):
        return 2 * len(value) + 5 if in_hex else len(value) + len(value) // 32 + 11
    if isinstance(value, (list, tuple)):
        return sum(_size(item, in_hex) for item in value) + 4
    return 8


def _settings(connection: Connection) -> tuple[int, bool]:
    """Returns a connection's packet limit, and whether its driver sends bytes in hex."""
    if _KNOWN not in connection.info:
        limit = connection.exec_driver_sql("SELECT @@max_allowed_packet").scalar_one()
        driver = private.driver_connection(connection)
        spell = getattr(driver, "string_literal", None) or getattr(driver, "escape", repr)
        connection.info[_KNOWN] = int(limit), "7a" in str(spell(b"z")).lower()
    return connection.info[_KNOWN]  # type: ignore[no-any-return]
