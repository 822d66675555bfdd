"""The cryptography: bytes in, bytes out, with no knowledge of SQLAlchemy or of key rings."""
