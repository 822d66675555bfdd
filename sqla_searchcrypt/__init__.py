"""Searchable encryption for SQLAlchemy."""
