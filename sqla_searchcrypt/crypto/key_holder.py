"""What every object that holds a key has in common."""

from typing import NoReturn, Self

from sqla_searchcrypt.errors import KeyUnavailable


class KeyHolder:
    """An immutable object whose keys stay out of `repr` and out of pickles."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise KeyUnavailable(f"{type(self).__name__} holds a key and cannot be pickled")

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self


def checked_key(key: bytes, size: int = 32) -> bytes:
    """Returns `key`, or refuses it: some primitives would quietly accept a short or empty one."""
    if not isinstance(key, bytes) or len(key) != size:
        raise KeyUnavailable(f"a key must be exactly {size} bytes")
    return key
