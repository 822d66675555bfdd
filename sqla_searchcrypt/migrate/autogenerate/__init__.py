"""Has `alembic revision --autogenerate` write this package's operations."""
