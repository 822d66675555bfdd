"""Chooses the SQL for a dialect."""

from __future__ import annotations

from sqlalchemy.engine import Dialect

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.building.storage import MYSQL
from sqla_searchcrypt.sql.compiling.flavours.mysql_family import MariaDB, MySQL
from sqla_searchcrypt.sql.compiling.flavours.portable import Flavour
from sqla_searchcrypt.sql.compiling.flavours.postgres import PostgreSQL

# "default" is the dialect of str(statement).
_FLAVOURS = {
    "default": Flavour(),
    "sqlite": Flavour(),
    "postgresql": PostgreSQL(),
}
TESTED = "encrypted columns are tested on PostgreSQL, MariaDB, MySQL and SQLite, and not on {}"


def is_tested(dialect: Dialect) -> bool:
    return dialect.name in (*_FLAVOURS, *MYSQL)


def flavour_of(dialect: Dialect) -> Flavour:
    if not is_tested(dialect):
        raise UnsupportedQuery(f"{TESTED.format(dialect.name)}, whose SQL this statement needs")
    if dialect.name not in MYSQL:
        return _FLAVOURS[dialect.name]
    family = MariaDB if getattr(dialect, "is_mariadb", False) else MySQL
    return family(quotes_parameters=dialect.paramstyle != "qmark")
