"""The one engine that reads and rewrites a table's stored values, a batch at a time."""

from sqla_searchcrypt.rows.backfill import backfill
from sqla_searchcrypt.rows.key_order import Batch, both_ends, scan
from sqla_searchcrypt.rows.parts import Part
from sqla_searchcrypt.rows.rewriting import Rewritten, rewrite_rows

__all__ = ["Batch", "Part", "Rewritten", "backfill", "both_ends", "rewrite_rows", "scan"]
