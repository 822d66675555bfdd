"""The key store's table, and the statements on it. Each is safe to repeat."""

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Connection
from sqlalchemy.schema import CreateTable

from sqla_searchcrypt.keys.owners import MAX_ID_BYTES, MAX_KIND_BYTES
from sqla_searchcrypt.store.backends import backend_of

NAME = "searchcrypt_owner_keys"
BATCH_SIZE = 2_000

Cells = dict[bytes, Any]
"""The wrapped keys by spelled id. In a damaged SQLite file, one may be of any type."""


def _bytes(length: int) -> sa.LargeBinary:
    # Bytes, since a collation could take two owners for one.
    return sa.LargeBinary().with_variant(sa.VARBINARY(length), "mysql", "mariadb")


_keys = sa.Table(
    NAME,
    sa.MetaData(),
    sa.Column("kind", _bytes(MAX_KIND_BYTES), primary_key=True),
    sa.Column("owner", _bytes(MAX_ID_BYTES), primary_key=True),
    sa.Column("wrapped", _bytes(255), nullable=False),
)
_cells = sa.select(_keys.c.owner, sa.type_coerce(_keys.c.wrapped, sa.types.NullType()))


def create(connection: Connection) -> None:
    connection.execute(CreateTable(_keys, if_not_exists=True))


def read(connection: Connection, kind: bytes, owners: Sequence[bytes]) -> Cells:
    query = _cells.where(_keys.c.kind == kind, _keys.c.owner.in_(owners))
    return {row[0]: row[1] for row in connection.execute(query)}


def read_page(connection: Connection, kind: bytes, after: bytes | None) -> Cells:
    query = _cells.where(_keys.c.kind == kind).order_by(_keys.c.owner).limit(BATCH_SIZE)
    if after is not None:
        query = query.where(_keys.c.owner > after)
    return {row[0]: row[1] for row in connection.execute(query)}


def read_kinds(connection: Connection) -> Sequence[bytes]:
    return connection.scalars(sa.select(_keys.c.kind).distinct()).all()


def has_kind(connection: Connection, kind: bytes) -> bool:
    query = sa.select(_keys.c.kind).where(_keys.c.kind == kind).limit(1)
    return connection.scalar(query) is not None


def read_sample(connection: Connection, header: bytes) -> Sequence[Any]:
    """Reads a few rows whose cell starts with `header`, or if there are none, any few."""
    query = _cells.add_columns(_keys.c.kind).limit(5)
    start = sa.func.substr(_keys.c.wrapped, 1, len(header), type_=sa.LargeBinary)
    return connection.execute(query.where(start == header)).all() or connection.execute(query).all()


def insert(connection: Connection, kind: bytes, cells: Cells, *, overwrite: bool) -> None:
    """Adds rows. An owner that has one keeps it, unless `overwrite` is set."""
    statement = backend_of(connection).upsert(_keys, "wrapped", overwrite)
    # Writers that lock in one order do not deadlock.
    rows = [{"kind": kind, "owner": owner, "wrapped": cells[owner]} for owner in sorted(cells)]
    _write(connection, statement, rows)


def replace(connection: Connection, kind: bytes, old: Cells, new: Cells) -> None:
    """Replaces the cells that are still as they were read, so that no erasure is undone."""
    statement = _keys.update().where(
        _keys.c.kind == kind,
        _keys.c.owner == sa.bindparam("id"),
        _keys.c.wrapped == sa.bindparam("old"),
    )
    rows = [{"id": owner, "old": bytes(old[owner]), "wrapped": new[owner]} for owner in new]
    _write(connection, statement, rows)


def empty_write_ahead_log(connection: Connection) -> None:
    backend_of(connection).empty_log(connection)


def _write(connection: Connection, statement: Any, rows: Sequence[Mapping[str, bytes]]) -> None:
    backend_of(connection).wipe_freed_space(connection)
    connection.execute(statement, rows)
