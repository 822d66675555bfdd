"""Declares tables, and says which of their columns are encrypted."""

from types import SimpleNamespace

from sqlalchemy import Column, ForeignKey, Integer, MetaData, Table

PLAIN, PERSONAL, EVERYTHING = "plain", "personal", "everything"
"""Nothing; only personal data and money; every column that is not a key."""


class Schema:
    """Has each table as an attribute. In the database, its name starts with the profile's."""

    def __init__(self, profile):
        self.profile, self.metadata = profile, MetaData()

    def add(self, name, *keys, sensitive=None, other=None):
        """Adds a table and returns its columns. The last two arguments map names to plain types."""
        columns = [
            *(_column(*pair, self.profile != PLAIN) for pair in (sensitive or {}).items()),
            *(_column(*pair, self.profile == EVERYTHING) for pair in (other or {}).items()),
        ]
        setattr(self, name, Table(f"{self.profile}_{name}", self.metadata, *keys, *columns))
        return getattr(self, name).c

    @property
    def c(self):
        """Every column by its name, which no two tables share."""
        tables = self.metadata.tables.values()
        return SimpleNamespace(**{column.name: column for table in tables for column in table.c})

    def fill(self, connection, rows):
        """Creates the tables, and inserts the rows that are given under each one's name."""
        self.metadata.create_all(connection)
        for name, found in rows.items():
            connection.execute(getattr(self, name).insert(), found)


def key(name, *target):
    """Returns a part of a primary key, which may refer to another table."""
    return Column(name, Integer, *map(ForeignKey, target), primary_key=True, autoincrement=False)


def reference(name, *target):
    """Returns a column that holds another table's key, or a part of it."""
    return Column(name, Integer, *map(ForeignKey, target), index=True)


def _column(name, type_, is_encrypted):
    if not is_encrypted:
        return Column(name, type_)
    # A benchmark's process for plaintext never imports the package.
    from sqla_searchcrypt import Encrypted, Scan

    return Column(name, Encrypted(type_), Scan())
