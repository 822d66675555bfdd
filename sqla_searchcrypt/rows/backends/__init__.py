"""Holds what reading and rewriting rows does differently on each database, one class for each."""

from sqlalchemy import Connection

from sqla_searchcrypt.rows.backends.base import Backend
from sqla_searchcrypt.rows.backends.mysql import MySQL
from sqla_searchcrypt.rows.backends.postgresql import PostgreSQL
from sqla_searchcrypt.rows.backends.sqlite import SQLite

_BACKENDS = {"mariadb": MySQL, "mysql": MySQL, "postgresql": PostgreSQL, "sqlite": SQLite}


def backend_of(connection: Connection) -> Backend:
    return _BACKENDS.get(connection.dialect.name, Backend)(connection)
