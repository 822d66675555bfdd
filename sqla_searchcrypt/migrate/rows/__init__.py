"""The one engine that reads and rewrites a table's stored values, a batch at a time."""

from sqla_searchcrypt.migrate.rows.backfill import backfill
from sqla_searchcrypt.migrate.rows.paging import Batch, both_ends, scan
from sqla_searchcrypt.migrate.rows.parts import Part
from sqla_searchcrypt.migrate.rows.rewriting import Rewritten, rewrite_rows

__all__ = ["Batch", "Part", "Rewritten", "backfill", "both_ends", "rewrite_rows", "scan"]
