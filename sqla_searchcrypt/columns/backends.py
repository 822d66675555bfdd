"""Holds what columns do differently on each database, in one class for each."""

from sqlalchemy import Dialect


class Backend:
    """How a database treats a column. These defaults are for one that is not supported."""

    checks_ciphertexts = False
    """Whether an encrypted column gets the CHECK that keeps plaintext out."""
    checks_bytes_by_like = False
    """Whether a CHECK is parsed anew for each INSERT, so that one LIKE is its cheapest form."""
    has_unsigned = False
    """Whether an unsigned integer refuses negative numbers."""
    rounds_without_scale = True
    """Whether a Numeric with a precision and no scale holds only whole numbers."""
    needs_matching_key_types = False
    """Whether a foreign key must have the very type of the key that it refers to."""


class PostgreSQL(Backend):
    checks_ciphertexts = True
    checks_bytes_by_like = True


class MySQL(Backend):
    checks_ciphertexts = True
    has_unsigned = True
    needs_matching_key_types = True


class SQLite(Backend):
    checks_ciphertexts = True
    rounds_without_scale = False


_BACKENDS = {"mariadb": MySQL(), "mysql": MySQL(), "postgresql": PostgreSQL(), "sqlite": SQLite()}
_UNSUPPORTED = Backend()


def backend_of(dialect: Dialect) -> Backend:
    return _BACKENDS.get(dialect.name, _UNSUPPORTED)
