"""Chooses the SQL for a dialect."""

from __future__ import annotations

from sqlalchemy.engine import Dialect

from sqla_searchcrypt.dialects.base import Database
from sqla_searchcrypt.dialects.mysql import MariaDB, MySQL
from sqla_searchcrypt.dialects.postgresql import PostgreSQL
from sqla_searchcrypt.dialects.sqlite import SQLite
from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.types.storage import MYSQL

# "default" is the dialect of str(statement).
_DATABASES = {
    "default": Database(),
    "sqlite": SQLite(),
    "postgresql": PostgreSQL(),
}
TESTED = "encrypted columns are tested on PostgreSQL, MariaDB, MySQL and SQLite, and not on {}"


def is_tested(dialect: Dialect) -> bool:
    return dialect.name in (*_DATABASES, *MYSQL)


def database_of(dialect: Dialect) -> Database:
    if not is_tested(dialect):
        raise UnsupportedQuery(f"{TESTED.format(dialect.name)}, whose SQL this statement needs")
    if dialect.name not in MYSQL:
        return _DATABASES[dialect.name]
    family = MariaDB if getattr(dialect, "is_mariadb", False) else MySQL
    return family(quotes_parameters=dialect.paramstyle != "qmark")
