"""Finds what would make a migration lose data, before the migration changes anything."""
