"""The errors of this package. No message holds a value or a key."""


class SearchCryptError(Exception):
    """The base of every error that this package raises.

    For example::

        try:
            session.commit()
        except SearchCryptError as error:
            log.error("%s", error)  # The message holds no value or key.
    """


class UnsupportedQuery(SearchCryptError):
    """The statement cannot be given the answer that plaintext would give.

    This raises it::

        session.scalars(select(Patient).order_by(Patient.notes))  # with no index or Scan()
    """


class InvalidValue(SearchCryptError):
    """A value has the wrong type, or is out of range or too large.

    This raises it::

        transforms.casefold(42)
    """


class DecryptionError(SearchCryptError):
    """A stored value is damaged, misplaced, or was written under another key.

    This raises it::

        decrypt(Patient.email, b"not a ciphertext")
    """


class WrongKey(DecryptionError):
    """No key of the ring fits a well-formed ciphertext, as with another tenant's row."""


class KeyUnavailable(SearchCryptError):
    """The key that is needed is missing, malformed or out of reach.

    This raises it::

        Keyring.parse("not a key")
    """


class SchemaError(SearchCryptError):
    """A declaration cannot work as it is written.

    This raises it::

        BlindIndex(bits=16, unique=True)
    """


class ConcurrentChange(SearchCryptError):
    """Other transactions kept changing the rows that a statement depends on.

    Nothing was written, and it is safe to run the statement again::

        try:
            session.execute(statement)
        except ConcurrentChange:
            session.execute(statement)
    """
