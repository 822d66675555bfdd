"""The errors of this package. No message holds a value or a key."""


class SearchCryptError(Exception):
    """Base of every error that this package raises."""


class UnsupportedQuery(SearchCryptError):
    """The statement cannot be given the answer that plaintext would give."""


class InvalidValue(SearchCryptError):
    """A value has the wrong type, or is out of range or too large."""


class DecryptionError(SearchCryptError):
    """A stored value is damaged, misplaced, or was written under another key."""


class WrongKey(DecryptionError):
    """No key of the ring fits a well-formed ciphertext, as with another tenant's row."""


class KeyUnavailable(SearchCryptError):
    """The key that is needed is missing, malformed or out of reach."""


class SchemaError(SearchCryptError):
    """A declaration cannot work as it is written."""
