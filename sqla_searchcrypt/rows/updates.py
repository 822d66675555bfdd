"""Writes a batch of rows by key, in one round trip where the database allows it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from sqlalchemy import bindparam, false, func, literal, literal_column, select, update
from sqlalchemy.types import NullType

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.rows.ciphertexts import may_be_ciphertext
from sqla_searchcrypt.rows.key_order import size_of
from sqla_searchcrypt.rows.stored import Named, StoredTable, Values, name_of, type_of
from sqla_searchcrypt.sql.runtime.packets import rows_per_statement

# Escaping can double a value, and MariaDB takes 16 MiB in a packet.
_STATEMENT_BYTES = 2 * 1024 * 1024
_STATEMENT_ROWS = 1000
# Stands in for the rest of a statement when its size is estimated.
_AROUND_VALUES = " " * 1024
_ARRAY_DRIVERS = ("psycopg", "psycopg2", "asyncpg")


class Updates:
    """Writes rows, each of which is given as a key followed by the values to write.

    `stamps` are MySQL's ON UPDATE columns, which keep their value only if it is assigned to them.
    """

    def __init__(self, stored: StoredTable, writes: Sequence[Named], stamps: list[str]) -> None:
        self._stamps = [stored.table.c[name] for name in stamps]
        self._stored = stored
        self._connection = stored.connection
        self._dialect = stored.connection.dialect
        self._written = [stored.table.c[name_of(write)] for write in writes]
        self._types = [type_of(write) for write in writes]

    def write(self, rows: list[Values]) -> None:
        send = self._one_by_one
        if all(isinstance(type_, NullType) for type_ in self._types):
            if self._dialect.driver in _ARRAY_DRIVERS:
                send = self._from_arrays
            elif self._stored.backend.updates_from_union and self._dialect.paramstyle in (
                "format",
                "pyformat",
            ):
                send = self._from_union
        for chunk in self._packets(rows):
            # The rows are locked, so only a trigger or a policy can make one go missing.
            if send(chunk) not in (len(chunk), None):
                raise SearchCryptError(
                    f"{self._stored.label}: an UPDATE by primary key did not reach each row once;"
                    " check the table's key, triggers and row security policies"
                )

    def _packets(self, rows: list[Values]) -> Iterator[list[Values]]:
        """Refuses a row that the server would answer by dropping the connection."""
        names = ", ".join(f"{self._stored.label}.{column.name}" for column in self._written)
        for chunk in _chunks(rows):
            cells = (value for row in chunk for value in row if may_be_ciphertext(value))
            most = rows_per_statement(self._connection, names, _AROUND_VALUES, chunk, cells)
            yield from (chunk[start : start + most] for start in range(0, len(chunk), most))

    def _one_by_one(self, rows: list[Values]) -> int | None:
        key = self._stored.key
        names = [f"searchcrypt_{n}" for n in range(len(key) + len(self._written))]
        values = zip(self._written, names[len(key) :], self._types, strict=True)
        statement = (
            update(self._stored.table)
            .where(*(column == bindparam(name) for column, name in zip(key, names, strict=False)))
            .values({column: bindparam(name, type_=type_) for column, name, type_ in values})
            .values({stamp: stamp for stamp in self._stamps})
        )
        result = self._connection.execute(
            statement, [dict(zip(names, r, strict=True)) for r in rows]
        )
        return result.rowcount if self._dialect.supports_sane_multi_rowcount else None

    def _from_arrays(self, rows: list[Values]) -> int:
        arrays = tuple(list(values) for values in zip(*rows, strict=True))
        return self._connection.exec_driver_sql(self._array_sql, arrays).rowcount

    @cached_property
    def _array_sql(self) -> str:
        columns = [*self._stored.key, *self._written]
        # The server spells the types, quoted and without the lengths that would cut a value.
        spelled = (func.format_type(func.pg_typeof(c), literal_column("-1")) for c in columns)
        one_row = select(literal(1)).subquery().outerjoin(self._stored.table, false())
        types = self._connection.execute(select(*spelled).select_from(one_row)).one()
        arrays = [
            f"CAST(${n + 1} AS {type_}[])"
            if self._dialect.driver == "asyncpg"
            else f"CAST({self._marker(type_)} AS {type_.replace('%', '%%')}[])"
            for n, type_ in enumerate(types)
        ]
        names = ", ".join(f"c{n}" for n in range(len(columns)))
        return (
            f"UPDATE {self._table_sql} AS t SET {self._assignments('')}"
            f" FROM unnest({', '.join(arrays)}) AS v({names}) WHERE {self._same_key}"
        )

    def _marker(self, type_: str) -> str:
        # In psycopg's text format, each byte of an array is spelled in hex and then escaped.
        return "%b" if self._dialect.driver == "psycopg" and type_ == "bytea" else "%s"

    def _from_union(self, rows: list[Values]) -> int:
        # The empty first branch gives the values the collations of their columns.
        names = [self._quoted(column) for column in (*self._stored.key, *self._written)]
        for n, value in enumerate(self._stored.key_values):
            if value is not self._stored.key[n]:
                names[n] += " + 0"
        first = ", ".join(f"{name} AS c{n}" for n, name in enumerate(names))
        branch = f" UNION ALL SELECT {', '.join(['%s'] * len(names))}"
        # STRAIGHT_JOIN, since a scan of the table would lock rows outside the batch.
        sql = (
            f"UPDATE (SELECT {first} FROM {self._table_sql} WHERE FALSE{branch * len(rows)}) AS v"
            f" STRAIGHT_JOIN {self._table_sql} AS t ON {self._same_key}"
            f" SET {self._assignments('t.')}"
        )
        flat = tuple(value for row in rows for value in row)
        return self._connection.exec_driver_sql(sql, flat).rowcount

    @property
    def _table_sql(self) -> str:
        table, preparer = self._stored.table, self._dialect.identifier_preparer
        schema = self._connection.schema_for_object(table)
        return (f"{preparer.quote_schema(schema)}." if schema else "") + self._quoted(table)

    @property
    def _same_key(self) -> str:
        key = enumerate(self._stored.key)
        return " AND ".join(f"t.{self._quoted(column)} = v.c{n}" for n, column in key)

    def _assignments(self, prefix: str) -> str:
        written = enumerate(self._written, len(self._stored.key))
        new = [f"{prefix}{self._quoted(column)} = v.c{n}" for n, column in written]
        kept = [f"t.{name} = t.{name}" for name in map(self._quoted, self._stamps)]
        return ", ".join([*new, *kept])

    def _quoted(self, named: Any) -> str:
        return self._dialect.identifier_preparer.quote(named.name)


def _chunks(rows: list[Values]) -> Iterator[list[Values]]:
    start = total = 0
    for end, row in enumerate(rows):
        size = size_of(row)
        if end > start and (total + size > _STATEMENT_BYTES or end - start == _STATEMENT_ROWS):
            yield rows[start:end]
            start, total = end, 0
        total += size
    if rows:
        yield rows[start:]
