"""Look-ups: Python judges rows before the statement, and tells the database by handle."""
