"""What every codec offers, and the errors that they share.

Python's own errors quote or hold the value, and `from None` only hides them. So codecs raise
after the `except` block has ended, which leaves nothing in `__context__`.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

from sqla_searchcrypt.errors import DecryptionError, InvalidValue, UnsupportedQuery

MAX_VALUE_BYTES = 64 * 1024 * 1024
"""The largest encoded value. A write also checks the packet size of MariaDB and MySQL."""


class Codec(ABC):
    """The values of one column type. None never reaches a codec.

    Every method takes what converts with no loss, such as "42" for an integer. Only `coerced`
    ever loses anything.
    """

    kind: str
    """A stable description of everything that affects stored bytes or terms."""

    python_type: type[Any]

    probes: tuple[Any, ...]
    """The fixed samples whose images under a transform reveal that it has changed."""

    indexable = True

    any_length = False
    """Whether an encoding is as long as its value, so that `pad=` has something to hide."""

    range_bits: int | None = None
    """The width of a rank, or None where no range index can serve."""

    unsigned = False
    """Whether ranks go on past the signed ones, up to 2**range_bits - 1."""

    compares_as_is = True
    """Whether Python compares decoded values as a database does, with no need of `comparable`."""

    @abstractmethod
    def encode(self, value: Any) -> bytes:
        """Returns the bytes to encrypt, or raises `InvalidValue` if the value cannot come back."""

    @abstractmethod
    def decode(self, data: bytes) -> Any:
        """Returns the value of decrypted bytes, or raises `DecryptionError` for another type's."""

    @abstractmethod
    def canonical(self, value: Any) -> bytes | None:
        """Returns what a blind index hashes: equal bytes for equal values, stored or searched for.

        None if no stored value can equal this one. Raises `InvalidValue` for a wrong type.
        """

    def native(self, value: Any) -> Any:
        """Returns the value as it would be read back, or as it is if the column cannot hold it."""
        with suppress(InvalidValue):
            return self.decode(self.encode(value))
        return value

    def comparable(self, value: Any) -> Any:
        """Converts a search value so that Python's operators compare it rightly with
        decoded ones.
        """
        return value if self.canonical(value) is None else self.native(value)

    def coerced(self, value: Any, database: str) -> Any:
        """Returns what a plain column would make of an assigned value, even with loss.

        `database` is a dialect's name. What cannot be converted is left for `encode` to refuse.
        """
        return value

    def coerced_for_search(self, value: Any, database: str) -> Any:
        """Converts a search value as a plain column would, which never rounds it."""
        return value

    def compound_member(self, value: Any) -> bytes | int | bool | float:
        """Returns the value's part of a compound term. It must have a canonical form."""
        canonical = self.canonical(value)
        if canonical is None:
            raise InvalidValue("the column cannot hold this value")
        return self._member(canonical)

    def rank(self, value: Any) -> int:
        """Gives the signed integer of `range_bits` bits that sorts as this storable value does."""
        floor, ceiling = self.bounds(value)
        if floor != ceiling:
            raise InvalidValue("the column cannot hold this value")
        return floor

    def bounds(self, value: Any) -> tuple[int, int]:
        """Returns the greatest rank at or below a search value, and the least at or above it.

        Past the column's highest rank they are (highest, highest + 1), and before its lowest
        (lowest - 1, lowest), so one of them may not fit in `range_bits`.
        """
        raise UnsupportedQuery(f"a range index cannot order {self.kind} values")

    def _member(self, canonical: bytes) -> bytes | int | bool | float:
        return canonical

    def _undecodable(self) -> DecryptionError:
        return DecryptionError(
            f"the decrypted bytes are not of the type {self.kind}; "
            "check whether the column's type has changed since they were written"
        )


def wrong_type(value: object, expected: str) -> InvalidValue:
    return InvalidValue(f"expected {expected}, not {type(value).__name__}")


def lossy(problem: str, remedy: str) -> InvalidValue:
    return InvalidValue(f"{problem}; {remedy}, or declare the column with coerce=True")


def too_large() -> InvalidValue:
    return InvalidValue(
        f"the value is larger than the limit of {MAX_VALUE_BYTES:,} bytes; "
        "split it, or keep it outside the database"
    )


def not_a_number() -> InvalidValue:
    return InvalidValue("NaN cannot be compared or ordered; use None for a missing value")
