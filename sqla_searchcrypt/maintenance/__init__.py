"""Looks after a database that is in use: rotation, checks, repairs and audits."""
