"""What every kind of index knows about itself. No other code asks which kind it has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self, TypeVar

from sqlalchemy import VARBINARY, ColumnElement, LargeBinary, String
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import InvalidValue, KeyUnavailable
from sqla_searchcrypt.fields.field import Field, Stored, located, refill
from sqla_searchcrypt.fields.messages import Transform
from sqla_searchcrypt.fields.ownership import Owner, in_groups, owners_in
from sqla_searchcrypt.keys import Keyring, active_keyring, derived
from sqla_searchcrypt.keys.active import configured_keyring, derived_from

T = TypeVar("T")

Kind = Literal["blind", "range", "text"]

_owners_ring: ContextVar[Keyring | None] = ContextVar("searchcrypt_owner", default=None)


@contextmanager
def under_owner(ring: Keyring) -> Iterator[None]:
    """Has owned indexes compute their terms under this owner's ring, for a block."""
    token = _owners_ring.set(ring)
    try:
        yield
    finally:
        _owners_ring.reset(token)


class Parameter(Protocol):
    def __call__(
        self, convert: Callable[[list[Any]], list[Any]], type_: TypeEngine[Any] | None = None
    ) -> ColumnElement[Any]:
        """Holds `convert` of the searched values: terms, unless `type_` is given."""


class Narrowing(NamedTuple):
    """What an index can say about a condition, in SQL."""

    bound: ColumnElement[bool]
    """Holds for every row that matches."""
    unsure: ColumnElement[bool] | None
    """Holds for the rows within `bound` that have to be decrypted. None where none has."""


class Spelling(NamedTuple):
    """A call of one of this package's public names, as a migration script writes it."""

    function: str
    args: Sequence[Any]
    keywords: Mapping[str, Any]


@dataclass(eq=False, kw_only=True)
class Terms(ABC):
    """One index. `column` is its sibling; a `standby` index is written but never read."""

    narrows_patterns: ClassVar[bool] = False
    """Whether it has a say on LIKE."""

    kind: ClassVar[Kind]
    """What a dump shows of it, which is how the audit measures it."""
    sorts: ClassVar[bool] = False
    """Whether terms are in the order of their values."""

    name: str
    """Goes into the index's key. Those that users cannot choose start with "@"."""
    column: str
    key_id: int
    standby: bool = False
    outgoing: bool = False
    """Whether it is written only for processes that still read it and NULL once its key is gone."""
    unique: bool = False
    shared: str | None = None
    """The name under which several columns have one key for this index."""
    declared_exact: tuple[int, ...] = ()
    """The places in `fields` that were given `transforms.exact`, which counts as no transform."""

    @property
    @abstractmethod
    def fields(self) -> tuple[Field, ...]:
        """Returns the columns that a term is made from."""

    @property
    def owner(self) -> Owner | None:
        """The owner whose ring each term is under. A shared index keeps the process's ring."""
        return self.fields[0].owner if self.shared is None else None

    @property
    def is_compound(self) -> bool:
        return len(self.fields) > 1

    @property
    def member_transforms(self) -> Mapping[str, Transform]:
        """Returns the transforms, by the name of the column whose values each is given."""
        return {}

    @property
    @abstractmethod
    def real_bits(self) -> int:
        """Counts the bits of a term that depend on the value."""

    @property
    def wide(self) -> bool:
        """Tells if different values share a term too rarely for a unique constraint to mind."""
        return True

    @property
    def exact(self) -> bool:
        """Tells whether equal terms prove a match, with no need to decrypt."""
        return self.wide

    @property
    @abstractmethod
    def size(self) -> int:
        """Bytes in a term, before any hex encoding."""

    @property
    def is_text(self) -> bool:
        return False

    @property
    def planned_as(self) -> tuple[int, float] | None:
        """Gives the index's width and its values' entropy if it lowers the others' coincidences."""
        return None

    @property
    def label(self) -> str:
        return ", ".join(field.label for field in self.fields)

    @property
    @abstractmethod
    def default_column(self) -> str:
        """Returns the sibling's name where `column=` is not given."""

    def storage(self) -> TypeEngine[Any]:
        """Returns the sibling's type."""
        if self.is_text:
            return String(2 * self.size)
        # MySQL cannot index a whole BLOB.
        return LargeBinary().with_variant(VARBINARY(self.size), "mysql", "mariadb")

    @abstractmethod
    def settings(self) -> list[Any]:
        """Returns this kind's part of the fingerprint. Databases keep its digest, so it never
        changes.
        """

    @abstractmethod
    def spelling(self) -> Spelling:
        """Returns the declaration, with every setting that the stored terms depend on."""

    def agrees_with(self, other: Terms) -> bool:
        """Tells whether equal values have equal terms in both indexes, so that they can be
        compared.
        """
        return self is other or self.recipe() == other.recipe()

    def recipe(self) -> dict[str, Any]:
        """Gives all that a value's term depends on, under the names that an error would give it."""
        return {
            "key": [field.key_name for field in self.fields],
            "key_id": self.key_id,
            "settings": self.settings(),
            "backend": self.is_text and self.fields[0].backend.name,
            "type": [field.codec.kind for field in self.fields],
            "transform": [self.member_transforms.get(field.column) for field in self.fields],
            "unique": self.is_compound and self.unique,
        }

    def placement(self) -> dict[str, Any]:
        """Returns the keyword arguments that all declarations share."""
        return shown(
            key_id=(self.key_id, 1),
            column=(self.column, self.default_column),
            standby=(self.standby, False),
        )

    def on_fields(self, fields: Sequence[Field]) -> Self:
        """Returns this index on columns that have been renamed."""
        return replace(self, field=fields[0])  # type: ignore[call-arg]

    def bucket_of(self, steps: int) -> object:
        """Returns the `bucket=` that would give this many neighbouring terms one term, if it is
        known.
        """
        return None

    def values_of(self, columns: Sequence[Sequence[Any]]) -> Sequence[Any]:
        """Returns what `for_rows` takes, given the plaintexts of each of `fields`."""
        return columns[0]

    def narrow(self, op: Any, term: ColumnElement[Any], parameter: Parameter) -> Narrowing:
        """Builds the SQL for `column <op> value` on its `term`. Every kind serves ==, IS and IN."""
        bound = op(term, parameter(self.for_search))
        return Narrowing(bound, None if self.exact else bound)

    @property
    def equality_key(self) -> Callable[[Any], object] | None:
        """Gives equal results for the values that `==` matches, if the index defines that."""
        return None

    def for_raw_sql(self, value: Any) -> Stored | None:
        return self.for_search([value])[0]

    def for_rows(
        self, values: Sequence[Any], aads: Sequence[bytes] | None = None
    ) -> list[Stored | None]:
        """Returns the terms to store beside `values`. An owned index needs a member's `aads`."""
        if self.owner and aads is not None:
            return self._located(lambda values: self._for_owners(values, aads), values)
        if self.outgoing and self.key_id not in self._ring():
            return [None] * len(values)
        return self._located(self._for_rows, values)

    def _for_owners(self, values: Sequence[Any], aads: Sequence[bytes]) -> list[Any]:
        assert self.owner
        # A row with no value needs no ring, so its owner may be NULL or erased.
        if self.is_compound:
            values = [None if all(part is None for part in value) else value for value in values]
        present = [value for value in values if value is not None]
        owners = owners_in([aad for aad, v in zip(aads, values, strict=True) if v is not None])
        rings: Any = self.owner.rings(owners, writing=True) if owners else {}

        def terms(owner: Any, own: list[int]) -> list[Any]:
            # Rows that wait for their owner's id share a ring, and must not collide under it.
            is_waiting = isinstance(owner, Keyring)
            if is_waiting or (self.outgoing and self.key_id not in rings[owner]):
                return []
            with under_owner(rings[owner]):
                return self._for_rows([present[n] for n in own])

        return refill(values, in_groups(owners, terms))

    def _ring(self) -> Keyring:
        if self.fields[0].owner is None:
            return active_keyring()
        if (ring := _owners_ring.get() if self.owner else configured_keyring()) is None:
            raise KeyUnavailable("its index's key follows the row's owner, which is not known here")
        return ring

    def _hasher(self, derive: Callable[[Keyring], T]) -> T:
        """Returns what `derive` makes of the ring that this index is under, from the cache."""
        if self.fields[0].owner is None:
            return derived(self, derive)
        return derived_from(self._ring(), self, derive)

    def for_search(self, values: Sequence[Any]) -> list[Stored | None]:
        """Returns the terms of rows equal to `values`; an empty one where no row can be."""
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


def shown(**given: tuple[Any, Any]) -> dict[str, Any]:
    """Takes `name=(value, default)` pairs and returns the values that differ from their default."""
    return {name: value for name, (value, default) in given.items() if value != default}
