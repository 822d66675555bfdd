"""Which of a table's columns are encrypted."""

from sqlalchemy import Column

PLAIN, PERSONAL, EVERYTHING = "plain", "personal", "everything"
"""Nothing; only personal data and money; every column that is not a key."""


def columns(profile, *, sensitive=None, other=None):
    """Returns the columns that are not keys, given two mappings from names to plain types."""
    return [
        *(_column(name, type_, profile != PLAIN) for name, type_ in (sensitive or {}).items()),
        *(_column(name, type_, profile == EVERYTHING) for name, type_ in (other or {}).items()),
    ]


def _column(name, type_, is_encrypted):
    if not is_encrypted:
        return Column(name, type_)
    # A benchmark's process for plaintext never imports the package.
    from sqla_searchcrypt import Encrypted, Scan

    return Column(name, Encrypted(type_), Scan())
