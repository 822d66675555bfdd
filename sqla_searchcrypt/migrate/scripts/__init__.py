"""Finds the operations that a revision script calls, without running the script."""

from sqla_searchcrypt.migrate.scripts.expressions import Unknown, column_name, is_known, parts_of
from sqla_searchcrypt.migrate.scripts.statements import Call, calls_ahead, calls_in

__all__ = ["Call", "Unknown", "calls_ahead", "calls_in", "column_name", "is_known", "parts_of"]
