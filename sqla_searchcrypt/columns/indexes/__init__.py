"""What users declare beside an encrypted column's type, to search it."""

from sqla_searchcrypt.columns.indexes.blind_index import BlindIndex
from sqla_searchcrypt.columns.indexes.declaration import ColumnIndex, Declaration
from sqla_searchcrypt.columns.indexes.range_index import RangeIndex
from sqla_searchcrypt.columns.indexes.scan import Scan
from sqla_searchcrypt.columns.indexes.text_index import TextIndex

__all__ = ["BlindIndex", "ColumnIndex", "Declaration", "RangeIndex", "Scan", "TextIndex"]
