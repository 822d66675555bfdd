"""Imports the modules that nothing else does, since importing one adds its allow-list entries."""

from sqla_searchcrypt.sql.evaluate import date_arithmetic, documents, jsonb, lists, statistics, text

__all__ = ["date_arithmetic", "documents", "jsonb", "lists", "statistics", "text"]
