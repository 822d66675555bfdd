"""An encrypted column together with its indexes, and which index serves which operation."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import product
from typing import Any

from sqla_searchcrypt.fields import transforms
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.blind import BlindTerms
from sqla_searchcrypt.indexes.composite import CompoundTerms
from sqla_searchcrypt.indexes.scanning import DEFAULT_ROWS, Scanning
from sqla_searchcrypt.indexes.terms import Terms

_CASELESS = (transforms.casefold, transforms.lowercase, transforms.loose)


class Searchable:
    """A column's indexes by what they serve. Where two could serve, the first declared does."""

    def __init__(
        self, field: Field, indexes: Iterable[Terms], scan: Scanning | None = None
    ) -> None:
        self.field = field
        self.scan = scan
        self.identity_scan = scan
        """Allows grouping by decrypted values."""
        self.spans_owners, self.declared = False, self
        self.indexes = tuple(indexes)
        self.compounds: list[CompoundTerms] = []
        self.readable = tuple(index for index in self.indexes if not index.standby)

        self.order = next((i for i in self.readable if i.sorts and i.exact), None)
        """Serves sorting, and ranges with no need to decrypt."""

        is_natural = self.order is None and not (scan and scan.order)
        self.buckets = next((i for i in self.readable if i.sorts and is_natural), None)
        """The index that narrows ranges and the first rows of a sort, if none gives the order."""

        self.within_buckets = (scan or Scanning(DEFAULT_ROWS, None)) if self.buckets else None
        """Ranks the rows that `buckets` cannot tell apart."""

        self.patterns: Any = next((i for i in self.readable if i.narrows_patterns), None)
        """Narrows LIKE."""

        verbatim = [i for i in self.readable if not i.member_transforms]
        verbatim.sort(key=lambda index: (not index.exact, not index.exact and index.sorts))
        unnamed = self.named(BlindTerms.UNNAMED)

        self.equality = unnamed or next(iter(verbatim), None)
        """Defines `==`."""

        candidates = [unnamed] if unnamed and unnamed.member_transforms else [unnamed, *verbatim]
        self.exact_equality = next((i for i in candidates if i and i.exact), None)
        """Agrees with `==` by its terms alone, as joins need."""

        self.uniqueness = next((i for i in candidates if i and i.wide), None)
        """Takes the column's place in a unique constraint."""

        sole = [i for i in self.readable if i.unique]
        self.grouping = next((i for i in [*verbatim, *sole] if i.exact), None)
        """Has equal terms just where the values themselves are equal."""

        folding = [i for t in _CASELESS for i in self.readable if t in i.member_transforms.values()]
        self.caseless = tuple(folding)
        """The indexes whose terms are equal for values that differ only in letter case."""

    @cached_property
    def across_owners(self) -> Searchable:
        """The column as a statement may search it that meets the rows of several owners."""
        if self.spans_owners or not self.field.owner:
            return self
        view = Searchable(self.field, [i for i in self.readable if not i.owner], self.scan)
        view.spans_owners, view.declared = True, self
        view.indexes, view.compounds = self.indexes, self.compounds
        view.uniqueness = self.uniqueness
        if self.equality and self.equality.member_transforms:
            view.equality = self.equality
        # An erased owner's shared terms remain, so they only narrow, and Python has the last word.
        if view.grouping:
            view.identity_scan = self.scan or Scanning(DEFAULT_ROWS, None)
        view.grouping = view.exact_equality = None
        return view

    def serves(self, index: Terms) -> bool:
        """Tells whether an index's terms are under one ring in all the rows at hand."""
        return not (self.spans_owners and index.owner)

    def joining(self, other: Searchable, same_owner: bool) -> tuple[Terms, Terms] | None:
        """Returns an index of each column, whose terms are equal just where `self == other`."""
        pairs = product(self._defining_equality(), other._defining_equality())
        agreeing = (pair for pair in pairs if pair[0].agrees_with(pair[1]))
        return next((p for p in agreeing if same_owner or not (p[0].owner or p[1].owner)), None)

    def _defining_equality(self) -> list[Terms]:
        meaning = self.equality.member_transforms if self.equality else {}
        return [i for i in self.readable if i.exact and i.member_transforms == meaning]

    def named(self, name: str) -> Any:
        return next((index for index in self.readable if index.name == name), None)
