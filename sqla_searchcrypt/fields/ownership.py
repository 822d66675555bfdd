"""Finds the rings of the owners that the rows of a batch name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar
from uuid import UUID

from sqla_searchcrypt.errors import DecryptionError, InvalidValue, KeyUnavailable
from sqla_searchcrypt.keys.active import configured_owners
from sqla_searchcrypt.keys.keyring import Keyring, generate_key
from sqla_searchcrypt.keys.owners import Erased, OwnerId, Owners

T = TypeVar("T")


class OwnedAad(bytes):
    """A row's associated data, which travels with the owner's id but does not contain it.

    A new row whose id the database has yet to make has a throwaway ring in the place of that id.
    """

    owner: OwnerId | Keyring | None

    @classmethod
    def of(cls, aad: bytes, owner: OwnerId | Keyring | None) -> Self:
        made = cls(aad)
        made.owner = owner
        return made

    def __bool__(self) -> bool:
        return True  # Empty associated data otherwise means that none was given.


@dataclass(frozen=True)
class Owner:
    """The kind of a column's owners, and the plain column that holds each row's owner."""

    kind: str
    column: str
    id_type: Callable[[], type | None] = field(default=type(None), compare=False, repr=False)
    """Gives int, str or UUID, if known. A foreign key gets its type only after its declaration."""

    def ids(self, stored: Iterable[Any]) -> list[Any]:
        """Converts what a driver gives, or its text in bytes, to ids of the column's own type."""
        id_type = self.id_type()
        try:
            texts = [value.decode() if type(value) is bytes else value for value in stored]
            if id_type not in (int, UUID):
                return texts
            return [id_type(text) if type(text) is str else text for text in texts]
        except ValueError:
            raise DecryptionError(f"its row's {self.column} is not of the declared type") from None

    def rings(self, ids: Iterable[Any], *, writing: bool = False) -> Mapping[Any, Keyring | Erased]:
        """Returns the owners' rings. Indexing by an owner that has no key raises."""
        distinct = dict.fromkeys(ids)
        if None in distinct:
            if writing:
                raise InvalidValue(
                    f"its key is that of the {self.kind} in {self.column}, so give that a value"
                )
            raise DecryptionError(f"its row's {self.column} is NULL, so it has no owner")
        throwaway = {ring: ring for ring in distinct if type(ring) is Keyring}
        named = [owner for owner in distinct if owner not in throwaway] if throwaway else distinct
        find = _source().rings_for_writing if writing else _source().rings_for_reading
        found: Any = find(self.kind, named)
        found.update(throwaway)
        return found  # type: ignore[no-any-return]


def throwaway_ring() -> Keyring:
    """Returns a ring that nothing is stored under, and whose terms match no row."""
    return Keyring.parse(generate_key())


def owners_in(aads: Sequence[bytes] | None) -> list[Any]:
    """Lists the owner that travels with each row's associated data."""
    if aads is None or not all(isinstance(aad, OwnedAad) for aad in aads):
        raise KeyUnavailable("its key follows the row's owner, which is not known here")
    return [aad.owner for aad in aads]  # type: ignore[attr-defined]


def in_groups(
    keys: Sequence[Any], compute: Callable[[Any, list[int]], Sequence[T]]
) -> list[T | None]:
    """Calls `compute` with each distinct key and its places in `keys`, and merges the results."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    results: list[T | None] = [None] * len(keys)
    for key, own in places.items():
        for place, result in zip(own, compute(key, own), strict=False):
            results[place] = result
    return results


def _source() -> Owners:
    if (owners := configured_owners()) is None:
        raise KeyUnavailable("it has owner=, so call configure(owners=...) with a KeyStore")
    return owners
