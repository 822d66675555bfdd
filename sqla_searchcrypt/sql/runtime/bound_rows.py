"""The statements that a write of bound cells needs beside its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import (
    Column,
    Dialect,
    MetaData,
    String,
    Table,
    Uuid,
    bindparam,
    func,
    or_,
    select,
)

from sqla_searchcrypt.dialects import database_of
from sqla_searchcrypt.errors import InvalidValue, SearchCryptError
from sqla_searchcrypt.sql.compat.write_state import Verbatim
from sqla_searchcrypt.sql.runtime.plan import Execution
from sqla_searchcrypt.sql.types.bound_columns import kind_of

Stored = Mapping[str, Any]
"""Values as the driver takes them, by the names of their columns."""


class BoundRows:
    """A table with no encryption, no conversion and no `onupdate`."""

    def __init__(self, table: Table, dialect: Dialect) -> None:
        types = {c.name: Uuid if kind_of(c.type, dialect) is Uuid else Verbatim for c in table.c}
        columns = (Column[Any](c.name, types[c.name]()) for c in table.c)
        self._table = Table(table.name, MetaData(), *columns, schema=table.schema)

    def check_spelling(self, execution: Execution, label: str, pins: Stored) -> None:
        """Raises if the pins also match a row that spells one of them in another way."""
        spelled = database_of(execution.connected().dialect).utf8_hex
        for name, pin in pins.items():
            if not isinstance(pin, str):
                continue
            digits = bindparam(None, pin.encode(errors="surrogatepass").hex(), String())
            differs = func.lower(spelled(self._table.c[name])) != digits
            if execution.execute(self._select(pins, [name]).where(differs).limit(1), {}).first():
                raise InvalidValue(
                    f"{label} is bound to {name}, and a row that matches has that spelled in"
                    f" another way; set {name} too, or change the rows through the ORM"
                )

    def has_any(self, execution: Execution, equal: Stored, names: Sequence[str]) -> bool:
        """Tells whether a row that matches has a value in any of the columns `names`."""
        has_value = or_(*(self._table.c[name].is_not(None) for name in names))
        query = self._select(equal, names[:1]).where(has_value).limit(1)
        return execution.execute(query, {}).first() is not None

    def set_cells(
        self, execution: Execution, label: str, cells: Sequence[tuple[Stored, Stored]]
    ) -> None:
        """Each of `cells` is a row's key, and its ciphertexts and terms."""
        columns = [self._table.c[part] for part in cells[0][0]]
        binds = {name: f"searchcrypt_cell_{n}" for n, name in enumerate(cells[0][1])}
        update = self._table.update().values({name: bindparam(b) for name, b in binds.items()})
        update = update.where(*(c == bindparam(f"searchcrypt_{n}") for n, c in enumerate(columns)))
        rows = [
            {bind: cell[name] for name, bind in binds.items()}
            | {f"searchcrypt_{n}": v for n, v in enumerate(key.values())}
            for key, cell in cells
        ]
        result = execution.execute(update, rows)
        counts = len(rows) == 1 or result.supports_sane_multi_rowcount()
        if counts and result.rowcount != len(rows):
            raise SearchCryptError(
                f"{label}: a new row could not be updated to bind this to its key; let this user"
                " update the rows that it inserts, or make the keys in Python"
            )

    def _select(self, equal: Stored, names: Sequence[str]) -> Any:
        c = self._table.c
        tests = (
            c[name].is_(None) if value is None else c[name] == bindparam(None, value, c[name].type)
            for name, value in equal.items()
        )
        return select(*(c[name] for name in names)).where(*tests)
