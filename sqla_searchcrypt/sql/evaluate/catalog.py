"""Imports the modules that nothing else does, since importing one adds its allow-list entries."""

from sqla_searchcrypt.sql.evaluate import text

__all__ = ["text"]
