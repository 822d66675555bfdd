"""Refuses a search that MariaDB or MySQL would answer by dropping the connection."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.runtime.operands import Row
from sqla_searchcrypt.sql.runtime.plan import Execution

# A smaller statement is sent without asking. No server's default is lower.
_ALWAYS_FITS = 2**20
_KNOWN = "searchcrypt_packets"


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


def _size(value: Any, in_hex: bool) -> int:
    """With its quotes, its escapes and the comma after it."""
    if isinstance(value, str):
        return len(value) + value.count('"') + 4
    if isinstance(value, bytes):
        return 2 * len(value) + 5 if in_hex else len(value) + len(value) // 32 + 11
    if isinstance(value, (list, tuple)):
        return sum(_size(item, in_hex) for item in value) + 4
    return 8


def _settings(connection: Connection) -> tuple[int, bool]:
    """The limit, and whether the driver sends bytes in hex. Neither changes on a connection."""
    if _KNOWN not in connection.info:
        limit = connection.exec_driver_sql("SELECT @@max_allowed_packet").scalar_one()
        driver = connection.connection.driver_connection
        spell = getattr(driver, "string_literal", None) or getattr(driver, "escape", repr)
        connection.info[_KNOWN] = int(limit), "7a" in str(spell(b"z")).lower()
    return connection.info[_KNOWN]  # type: ignore[no-any-return]
