"""Holds the backend of PostgreSQL, and the modules that only it uses."""
