"""An id column: the id that the database holds to the UUID that Python sees, and back."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from uuid import UUID

from sqla_searchcrypt.crypto.id_codec import IdCodec, new_uuid7, uuids_of
from sqla_searchcrypt.errors import InvalidValue, KeyUnavailable
from sqla_searchcrypt.fields.codecs.uuids import parse_uuid
from sqla_searchcrypt.fields.field import located, refill
from sqla_searchcrypt.keys import Keyring, derived

_BIGINT_LIMIT = 2**63
_SAMPLE_SIZE = 1000
_SMALLEST_BATCH = 32  # Below this, NumPy's cost for each call outweighs what it saves.


def as_uuid(value: Any) -> Any:
    """Returns the UUID that a text spells, and anything else as it is."""
    return (parse_uuid(value) or value) if type(value) is str else value


class IdField:
    """The ids that one column issues. Foreign keys to that column share its IdField."""

    def __init__(
        self, table: str, column: str, scheme: str, key_id: int, key_name: tuple[str, str] | None
    ) -> None:
        self.label = f"{table}.{column}"
        self.scheme = scheme
        self.key_id = key_id
        self.key_name = key_name or (table, column)
        self.stores_uuid = scheme == "uuid7"
        # A stored value that no row has: ids are not negative, and this is no version 7 UUID.
        self.nowhere: Any = UUID(int=0) if self.stores_uuid else -1

    def issues_same_ids(self, other: IdField) -> bool:
        mine = (self.scheme, self.key_id, self.key_name)
        return mine == (other.scheme, other.key_id, other.key_name)

    def codec(self) -> IdCodec:
        try:
            return derived(self, self._derive)
        except KeyUnavailable as error:
            raise located(error, self.label) from None

    def has_keys(self) -> bool:
        try:
            self.codec()
        except KeyUnavailable:
            return False
        return True

    def _derive(self, ring: Keyring) -> IdCodec:
        return IdCodec(self.scheme, *ring.id_keys(self.key_id, *self.key_name))

    def new(self) -> UUID:
        """Returns a fresh id of the `uuid7` scheme."""
        return self.codec().encode_uuid7(new_uuid7())

    def to_external(self, stored: Any) -> UUID | None:
        if stored is None:
            return None
        codec = self.codec()
        try:
            return codec.encode_uuid7(stored) if self.stores_uuid else codec.encode(stored)
        except InvalidValue as error:
            raise located(error, self.label) from None

    def to_external_many(self, values: Sequence[Any]) -> list[UUID | None]:
        """Applies `to_external` to each value, several times as fast for a long column."""
        present = [value for value in values if value is not None]
        if len(present) >= _SMALLEST_BATCH:
            # The loop below explains whatever the batch cannot take.
            with suppress(InvalidValue, OverflowError):
                sample = present[:_SAMPLE_SIZE]
                if len(set(sample)) == len(sample) or len(set(map(type, present))) > 1:
                    return refill(values, uuids_of(self._encode_many(present)))
                # A foreign key repeats its values, and its rows can share their UUIDs.
                distinct = list(set(present))
                found = dict(zip(distinct, uuids_of(self._encode_many(distinct)), strict=True))
                return list(map(found.get, values))
        return list(map(self.to_external, values))

    def _encode_many(self, stored: list[Any]) -> Any:
        import numpy as np

        if set(map(type, stored)) != {int}:
            if not self.stores_uuid or not all(isinstance(value, UUID) for value in stored):
                raise InvalidValue("the stored ids are of another type")
            joined = b"".join([value.int.to_bytes(16) for value in stored])
            return self.codec().encode_many(np.frombuffer(joined, np.uint8).reshape(-1, 16))
        return self.codec().encode_many(np.fromiter(stored, np.int64, len(stored)))

    def find(self, value: Any) -> Any:
        """Returns the stored id, or None for an id that this column never issued."""
        external = self.parse(value)
        if external is None:
            return None
        if self.stores_uuid:
            return self.codec().decode_uuid7(external)
        stored = self.codec().decode(external)
        return stored if stored is not None and stored < _BIGINT_LIMIT else None

    def parse(self, value: Any) -> UUID | None:
        """Parses an id. Text that spells no UUID gives None, like any id that was never issued."""
        if not isinstance(value, (UUID, str)):
            raise InvalidValue(
                f"{self.label}: an ExternalUUID takes a UUID or its text, not"
                f" {type(value).__name__}; use the id that the row was loaded with"
            )
        return parse_uuid(value)

    def to_stored(self, value: Any) -> Any:
        if value is None:
            return None
        stored = self.find(value)
        if stored is None:
            raise InvalidValue(
                f"{self.label}: this id was not issued by that column under the active keys;"
                " use the id of an existing row, or leave a new row's id to the database"
            )
        return stored


class NoncedIdField(IdField):
    """Ids made from two BIGINT columns, which statements handle as one text.

    Either number may need all 64 bits, so those from 2^63 on are stored as negative. The text sorts
    as the stored id does: the sign as 0 or 1, the other 63 bits as 19 digits, ":" and the nonce.
    """

    def __init__(
        self, table: str, column: str, scheme: str, key_id: int, key_name: tuple[str, str] | None
    ) -> None:
        super().__init__(table, column, scheme, key_id, key_name)
        self.nowhere = f"1{0:019}:"

    def new_nonce(self) -> int:
        return _signed(secrets.randbits(self.codec().nonce_bits))

    def from_pair(self, id_: int, nonce: int) -> UUID:
        try:
            return self.codec().encode(id_ % 2**64, nonce % 2**64)
        except InvalidValue as error:
            raise located(error, self.label) from None

    def to_external(self, stored: Any) -> UUID | None:
        return None if stored is None else self.from_pair(*self.pair(stored))

    def _encode_many(self, stored: list[Any]) -> Any:
        import numpy as np

        ids, nonces = np.array(list(map(self.pair, stored)), np.int64).view(np.uint64).T
        return self.codec().encode_many(ids, nonces)

    def find(self, value: Any) -> str | None:
        external = self.parse(value)
        pair = self.codec().decode_pair(external) if external else None
        if pair is None:
            return None
        is_negative, rest = divmod(pair[0], _BIGINT_LIMIT)
        return f"{1 - is_negative}{rest:019}:{_signed(pair[1])}"

    def find_ids(self, values: list[Any]) -> list[int | None]:
        return [None if v is None else self.pair(self.find(v) or self.nowhere)[0] for v in values]

    @staticmethod
    def pair(stored: str) -> tuple[int, int]:
        id_, _, nonce = stored.partition(":")
        return int(id_[1:]) - (id_[0] == "0") * _BIGINT_LIMIT, int(nonce or 0)


def _signed(number: int) -> int:
    return number - 2**64 if number >= _BIGINT_LIMIT else number
