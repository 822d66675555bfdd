"""Checks of the arguments that several declarations share."""

from __future__ import annotations

from typing import Any

from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.crypto.backends.padded import MAX_PAD
from sqla_searchcrypt.crypto.blind_terms import Slow
from sqla_searchcrypt.errors import InvalidValue, SchemaError
from sqla_searchcrypt.indexes.hashed import FULL_WIDTH
from sqla_searchcrypt.keys.owners import checked_kind

DEFAULT_BITS = 16


def checked_key_id(key_id: int) -> int:
    if type(key_id) is not int or not 1 <= key_id <= 0xFFFF:
        raise SchemaError("key_id is the id of a key in the ring, from 1 to 65535")
    return key_id


def checked_key_name(key_name: Any) -> tuple[str, str] | None:
    if key_name is None:
        return None
    if (
        not isinstance(key_name, (tuple, list))
        or [isinstance(n, str) for n in key_name] != [True] * 2
    ):
        raise SchemaError('key_name takes the old names as a pair: ("table", "column")')
    return str(key_name[0]), str(key_name[1])


def checked_name(name: str | None) -> str | None:
    # Identifiers cannot meet the reserved index names, which start with "@".
    if name is not None and not (isinstance(name, str) and name.isidentifier()):
        raise SchemaError(f"an index's name must be an identifier such as 'last4', not {name!r}")
    return name


def checked_bits(bits: int | None, unique: bool) -> int:
    if bits is None:
        return FULL_WIDTH if unique else DEFAULT_BITS
    if type(bits) is not int or not 1 <= bits <= FULL_WIDTH:
        raise SchemaError(f"bits must be a whole number from 1 to {FULL_WIDTH}")
    if unique and bits != FULL_WIDTH:
        raise SchemaError("a unique index is full width, or coincidences would collide: drop bits=")
    return bits


def checked_slow(slow: bool | Slow) -> Slow | None:
    if not isinstance(slow, (bool, Slow)):
        raise SchemaError("slow takes True, False, or higher costs as Slow(...)")
    return slow if isinstance(slow, Slow) else Slow() if slow else None


def checked_pad(pad: int | None) -> int | None:
    if pad is not None and (type(pad) is not int or not 2 <= pad <= MAX_PAD):
        raise SchemaError(f"pad takes a number of bytes from 2 to {MAX_PAD:,}, or None")
    return pad


def checked_owner(owner: Any, backend: str) -> tuple[str, str] | None:
    if owner is None:
        return None
    if not isinstance(owner, (tuple, list)) or [isinstance(n, str) for n in owner] != [True] * 2:
        raise SchemaError('owner takes a kind and a column\'s name, as in ("person", "person_id")')
    if not BACKENDS[backend].commits:
        raise SchemaError(
            f"the {backend!r} backend commits to no key, so it cannot keep owners apart;"
            " use 'gcm', 'boring' or 'fips'"
        )
    try:
        return str(checked_kind(owner[0])), str(owner[1])
    except InvalidValue as error:
        raise SchemaError(str(error)) from None


def checked_bind_to(bind_to: Any, backend: str) -> tuple[str, ...]:
    if bind_to is None:
        return ()
    names = bind_to if isinstance(bind_to, (tuple, list)) else [bind_to]
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise SchemaError('bind_to takes the name of a column, such as "id", or a tuple of names')
    if backend != "gcm" and len(names) > 1:
        raise SchemaError("CipherSweet's backends bind to one column; name one, or use 'gcm'")
    return tuple(map(str, names))
