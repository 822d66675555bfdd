"""Holds the backend of SQLite, and the modules that only it uses."""
