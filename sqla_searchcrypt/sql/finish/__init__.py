"""Splits a SELECT into the query that the database runs and the rest, which Python finishes."""
