"""Holds what migrations do differently on each database, in one class for each."""

from sqlalchemy import Dialect

from sqla_searchcrypt.migrate.backends.base import Backend
from sqla_searchcrypt.migrate.backends.mysql.backend import MariaDB, MySQL
from sqla_searchcrypt.migrate.backends.postgresql.backend import PostgreSQL
from sqla_searchcrypt.migrate.backends.sqlite.backend import SQLite

_BACKENDS = {"mariadb": MariaDB, "mysql": MySQL, "postgresql": PostgreSQL, "sqlite": SQLite}


def backend_of(dialect: Dialect) -> Backend:
    # A mysql:// URL may lead to MariaDB, whose SQL differs.
    name = "mariadb" if getattr(dialect, "is_mariadb", False) else dialect.name
    return _BACKENDS.get(name, Backend)(name)
