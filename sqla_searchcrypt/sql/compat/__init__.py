"""Every use of SQLAlchemy's private names, and the hooks that call the rules."""
