"""What users declare beside an encrypted column's type, to search it."""

from sqla_searchcrypt.columns.indexes.blind import BlindIndex
from sqla_searchcrypt.columns.indexes.declaration import ColumnIndex, Declaration
from sqla_searchcrypt.columns.indexes.ranges import RangeIndex
from sqla_searchcrypt.columns.indexes.scan import Scan
from sqla_searchcrypt.columns.indexes.text import TextIndex

__all__ = ["BlindIndex", "ColumnIndex", "Declaration", "RangeIndex", "Scan", "TextIndex"]
