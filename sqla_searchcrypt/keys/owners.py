"""The key rings of the tenants or persons that own rows, from a `KeyStore` or from a function."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import Any, Final, NoReturn
from uuid import UUID

from sqla_searchcrypt.errors import InvalidValue, KeyUnavailable
from sqla_searchcrypt.keys.keyring import Keyring

OwnerId = int | str | UUID
OwnersFunction = Callable[[str, list[Any]], Mapping[Any, Keyring]]

MAX_KIND_BYTES = 64
MAX_ID_BYTES = 512

_HYPHENATED_UUID = re.compile(rb"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class Erased(Enum):
    """The type of `ERASED`, which stands in the place of an erased owner's ring."""

    ERASED = "erased"


ERASED: Final = Erased.ERASED


class OwnerRings(dict[OwnerId, Keyring | Erased]):
    """Each owner's ring or `ERASED`, by id. Indexing by an owner that has neither raises."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def __missing__(self, owner_id: OwnerId) -> NoReturn:
        raise KeyUnavailable(
            f"There is no key for {self._kind} {owner_id}, and no record of an erasure. Check"
            " that configure(owners=...) is given the key store or function of this database,"
            " and that no backup of the store is in use that is older than the row."
        )


class Owners(ABC):
    """A source of owners' rings. Each method takes a batch of ids, in which ids may repeat."""

    def rings_for_reading(self, kind: str, ids: Iterable[OwnerId]) -> OwnerRings:
        """Returns the owners' rings, and creates none. An owner that has no key is left out."""
        return self._rings(kind, ids, create=False)

    def rings_for_writing(self, kind: str, ids: Iterable[OwnerId]) -> dict[OwnerId, Keyring]:
        """Returns a ring for every owner, once any new key is committed. Refuses an erased one."""
        ids = list(ids)
        found, rings = self._rings(kind, ids, create=True), {}
        for owner_id, ring in found.items():
            if ring is ERASED:
                raise KeyUnavailable(
                    f"Nothing can be encrypted for {kind} {owner_id}, which has been erased. A new"
                    " owner needs an id that no other has had; SQLite reuses the highest id unless"
                    " the table has sqlite_autoincrement=True."
                )
            rings[owner_id] = ring
        for owner_id in ids:
            if owner_id not in rings:
                found.__missing__(owner_id)
        return rings

    def shares_file(self, engine: Any) -> bool:
        """Tells whether the keys are kept in an engine's own SQLite database."""
        return False

    def has_no_keys(self, kind: str) -> bool:
        """Tells whether no owner of this kind has had a key yet. A function cannot know."""
        return False

    def _rings(self, kind: str, ids: Iterable[OwnerId], *, create: bool) -> OwnerRings:
        spelled = {owner_id: spell_id(owner_id) for owner_id in ids}
        wanted = {text: owner_id for owner_id, text in spelled.items()}
        found = self._find(checked_kind(kind), wanted, create) if wanted else {}
        rings = OwnerRings(kind)
        rings.update((owner_id, found[text]) for owner_id, text in spelled.items() if text in found)
        return rings

    @abstractmethod
    def _find(
        self, kind: str, wanted: Mapping[bytes, OwnerId], create: bool
    ) -> Mapping[bytes, Keyring | Erased]:
        """Looks up distinct owners. `wanted` and the result are both keyed by spelled ids."""


class FunctionOwners(Owners):
    """Asks the application's function at each use. A function cannot report an erasure."""

    def __init__(self, function: OwnersFunction) -> None:
        self._function = function

    def _find(
        self, kind: str, wanted: Mapping[bytes, OwnerId], create: bool
    ) -> Mapping[bytes, Keyring | Erased]:
        try:
            answer: object = self._function(kind, list(wanted.values()))
        except KeyUnavailable:
            raise
        except Exception as error:  # Its text may hold a key.
            problem = f"raised {type(error).__name__}. Call it directly to see the details"
        else:
            if isinstance(answer, Mapping):
                # The answer may hold every owner, so it is not walked.
                rings = {text: answer[key] for text, key in wanted.items() if key in answer}
                if all(isinstance(ring, Keyring) for ring in rings.values()):
                    return rings
            problem = "must return a dict of Keyrings by id, and leave out the ids that have none"
        raise KeyUnavailable(f"The function that was given as owners= {problem}.")


def checked_kind(kind: object) -> str:
    """Returns a kind of owner, such as "person", or refuses it."""
    if isinstance(kind, str) and kind.isprintable() and 0 < len(kind.encode()) <= MAX_KIND_BYTES:
        return kind
    raise InvalidValue(f"A kind of owner is a name of 1 to {MAX_KIND_BYTES} bytes, as 'person' is.")


def spell_id(owner_id: object) -> bytes:
    """Spells an id as a bound cell's associated data does, so that 42 and "42" are one owner."""
    if isinstance(owner_id, str):
        text = owner_id.encode(errors="surrogatepass")
    elif isinstance(owner_id, UUID) or (type(owner_id) is int and owner_id.bit_length() <= 128):
        text = str(owner_id).encode()
    else:
        raise InvalidValue(
            "An owner's id is an integer of up to 128 bits, text or a UUID, and this"
            f" {type(owner_id).__name__} is none of them."
        )
    if len(text) > MAX_ID_BYTES:
        raise InvalidValue(f"An owner's id has at most {MAX_ID_BYTES} bytes.")
    return portable_text(text)


def portable_text(text: bytes) -> bytes:
    """Drops a UUID's hyphens, since databases with no UUID type store one without them."""
    is_uuid = len(text) == 36 and _HYPHENATED_UUID.fullmatch(text)
    return text.replace(b"-", b"") if is_uuid else text
