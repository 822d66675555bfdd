"""What fills a sibling column: values to blind, range and compound terms."""

from __future__ import annotations

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqla_searchcrypt.crypto.blind import BlindHasher, Slow, compound_message, real_bits
from sqla_searchcrypt.crypto.hierarchy import COMPOUND_COLUMN, index_key
from sqla_searchcrypt.crypto.ranges import RangeHasher
from sqla_searchcrypt.errors import InvalidValue, KeyUnavailable
from sqla_searchcrypt.fields.field import Field, Stored, located, refill
from sqla_searchcrypt.fields.messages import Transform, message_of, transformed
from sqla_searchcrypt.keys import Keyring, derived

FULL_WIDTH = 256
# From this width on a coincidence is as unlikely as guessing an AES key, so none is looked for.
EXACT_WIDTH = 128


@dataclass(eq=False, kw_only=True)
class Terms(ABC):
    """One index. `column` is its sibling; a `standby` index is written but never read."""

    column: str
    key_id: int
    standby: bool = False
    unique: bool = False

    @property
    @abstractmethod
    def fields(self) -> tuple[Field, ...]:
        """The columns that a term is made from."""

    @property
    def wide(self) -> bool:
        """Whether different values share a term too rarely for a unique constraint to mind."""
        return True

    @property
    def exact(self) -> bool:
        """Whether equal terms prove a match, with no need to decrypt."""
        return self.wide

    @property
    @abstractmethod
    def size(self) -> int:
        """Bytes in a term, before any hex encoding."""

    @property
    def is_text(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return ", ".join(field.label for field in self.fields)

    def for_rows(self, values: Sequence[Any]) -> list[Stored | None]:
        """The terms to store beside `values`."""
        return self._located(self._for_rows, values)

    def for_search(self, values: Sequence[Any]) -> list[Stored | None]:
        """The terms of rows equal to `values`; an empty one where no row can be."""
        return self._located(self._for_search, values)

    def _located(self, compute: Callable[[Any], list[Any]], values: Sequence[Any]) -> list[Any]:
        try:
            return compute(values)
        except (InvalidValue, KeyUnavailable) as error:
            raise located(error, self.label) from None

    @abstractmethod
    def _for_rows(self, values: Sequence[Any]) -> list[Any]: ...

    @abstractmethod
    def _for_search(self, values: Sequence[Any]) -> list[Any]: ...


@dataclass(eq=False, kw_only=True)
class RangeTerms(Terms):
    field: Field
    bits: int

    # Every term sorts between these two.
    BELOW = b""
    ABOVE = b"\xff"

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.field,)

    @property
    def size(self) -> int:
        return self.bits + 1

    def floors(self, values: Sequence[Any]) -> list[Stored | None]:
        """For each bound, the term of the greatest storable value that is not above it."""
        return self._located(lambda bounds: self._at_ranks(bounds, min), values)

    def ceilings(self, values: Sequence[Any]) -> list[Stored | None]:
        """For each bound, the term of the least storable value that is not below it."""
        return self._located(lambda bounds: self._at_ranks(bounds, max), values)

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        no_rank = 1 << self.bits
        return self._at_ranks(values, lambda floor, ceiling: floor if floor == ceiling else no_rank)

    def _at_ranks(self, values: Sequence[Any], pick: Callable[[int, int], int]) -> list[Any]:
        bounds = self.field.codec.bounds
        ranks = [pick(*bounds(value)) for value in values if value is not None]
        limit = 1 << (self.bits - 1)
        inside = [rank for rank in ranks if -limit <= rank < limit]
        terms = iter(derived(self, self._derive).terms(inside, may_wait=False))
        found = [
            self.BELOW if rank < -limit else self.ABOVE if rank >= limit else next(terms)
            for rank in ranks
        ]
        return refill(list(values), found)

    def _for_rows(self, values: Sequence[Any]) -> list[Any]:
        rank = self.field.codec.rank
        ranks = [rank(value) for value in values if value is not None]
        return refill(list(values), derived(self, self._derive).terms(ranks) if ranks else [])

    def _derive(self, ring: Keyring) -> RangeHasher:
        key = index_key(ring.master(self.key_id), *self.field.key_name, "@range")
        return RangeHasher(key, self.bits)


@dataclass(eq=False, kw_only=True)
class HashedTerms(Terms):
    """A keyed hash of a message, cut to `bits`."""

    name: str
    bits: int
    slow: Slow | None = None

    @property
    def real_bits(self) -> int:
        return real_bits(self.fields[0].backend.name, self.bits)

    @property
    def wide(self) -> bool:
        return self.real_bits >= EXACT_WIDTH

    @property
    def size(self) -> int:
        return (self.bits + 7) // 8

    @property
    def is_text(self) -> bool:
        return self.fields[0].backend.is_text

    @property
    @abstractmethod
    def key_name(self) -> tuple[str, str]: ...

    @abstractmethod
    def message(self, value: Any) -> bytes | None:
        """What is hashed for `value`, or None if no stored value can equal it."""

    def _for_rows(self, values: Sequence[Any]) -> list[Any]:
        return self._hash([None if value is None else self.message(value) for value in values])

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        if len(values) == 1 and values[0] is not None and (message := self.message(values[0])):
            return [derived(self, self._derive).term(message)]  # the usual search, made short
        nothing = "" if self.is_text else b""
        return [
            nothing if term is None and value is not None else term
            for value, term in zip(values, self._for_rows(values), strict=True)
        ]

    def _hash(self, messages: list[bytes | None]) -> list[Any]:
        present = [message for message in messages if message is not None]
        return refill(messages, derived(self, self._derive).terms(present) if present else [])

    def _derive(self, ring: Keyring) -> BlindHasher:
        key = index_key(ring.master(self.key_id), *self.key_name, self.name)
        return BlindHasher(self.fields[0].backend.name, key, self.bits, self.slow)


@dataclass(eq=False, kw_only=True)
class BlindTerms(HashedTerms):
    field: Field
    transform: Transform | None = None
    entropy: float = math.inf
    """Of the transformed values, in bits. Only the planner uses it."""

    UNNAMED = "bidx"

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.field,)

    @property
    def key_name(self) -> tuple[str, str]:
        return self.field.key_name

    @property
    def exact(self) -> bool:
        # fips makes the value an HMAC key, so b"a" and b"a\0" get the same term at any width.
        any_length = self.transform is not None or self.field.codec.python_type in (str, bytes)
        return self.wide and not (any_length and self.field.backend.name == "fips")

    def message(self, value: Any) -> bytes | None:
        if self.transform is None:
            return self.field.codec.canonical(value)
        return message_of(self.field.codec, self.transform, value)


@dataclass(eq=False, kw_only=True)
class CompoundTerms(HashedTerms):
    """Its values are tuples, one item for each member."""

    members: tuple[Field, ...]
    transforms: Mapping[str, Transform]
    """By the member's column name."""

    @property
    def fields(self) -> tuple[Field, ...]:
        return self.members

    @property
    def key_name(self) -> tuple[str, str]:
        return self.members[0].key_name[0], COMPOUND_COLUMN

    @property
    def exact(self) -> bool:
        floats = self.transforms or any(f.codec.python_type is float for f in self.members)
        return self.wide and not (floats and self.is_text)

    def parts(self, values: Any) -> tuple[Any, ...]:
        """Each member as it is compared: None for NULL, and `...` for what no row can hold."""
        if not isinstance(values, (tuple, list)) or len(values) != len(self.members):
            raise InvalidValue(f"give a tuple of {len(self.members)} values, one for each column")
        return tuple(map(self._part, self.members, values))

    def _part(self, field: Field, value: Any) -> Any:
        if value is None:
            return None
        transform = self.transforms.get(field.column)
        if transform is not None:
            return transformed(field.codec, transform, value)
        return ... if field.codec.canonical(value) is None else field.codec.compound_member(value)

    def message(self, value: Any) -> bytes | None:
        parts = self.parts(value)
        # As in SQL, a row with a NULL member never breaks uniqueness: its term is NULL.
        if any(part is ... or (part is None and self.unique) for part in parts):
            return None
        if not self.is_text:
            # CipherSweet prints a float to 14 digits; our own backend keeps all of it.
            parts = tuple(struct.pack("<d", p) if type(p) is float else p for p in parts)
        names = [field.key_name[1] for field in self.members]
        return compound_message(list(zip(names, parts, strict=True)))

    def _for_search(self, values: Sequence[Any]) -> list[Any]:
        if self.unique and any(None in self.parts(value) for value in values):
            raise InvalidValue(
                "a unique CompoundIndex holds no term for a row with a NULL member;"
                " test that column with is_(None)"
            )
        return super()._for_search(values)
