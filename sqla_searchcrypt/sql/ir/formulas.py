"""Expressions that Python computes, from decrypted values and the statement's parameters."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, repeat
from typing import TYPE_CHECKING, Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.sql.runtime.parameters import Input, Row, Value
from sqla_searchcrypt.sql.runtime.questions import Columns
from sqla_searchcrypt.sql.types import refusals

if TYPE_CHECKING:
    from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr


@dataclass(frozen=True)
class Formula:
    key: Hashable
    """Equal for expressions that are written the same."""
    compute: Callable[[Row | None, Columns], Iterable[Any]]
    """Takes a column of values for each carrier. With no carrier, it repeats one value."""
    carriers: tuple[EncryptedExpr, ...] = ()
    inputs: tuple[Input, ...] = ()
    codec: Codec | None = None
    """Of the results, if they are a column's values. Otherwise they are text or a parameter."""
    call: tuple[str, Formula] | None = None
    """If it is a function of one argument, its name and that argument."""

    @classmethod
    def of(cls, carrier: EncryptedExpr) -> Formula:
        key = cls._key_of(carrier)
        return cls(key, lambda row, columns: columns[0], (carrier,), codec=carrier.field.codec)

    @classmethod
    def constant(cls, value: Value) -> Formula:
        return cls(value.key, lambda row, columns: repeat(value.get(row)), inputs=value.inputs)

    @classmethod
    def applying(
        cls,
        name: str,
        function: Callable[..., Any],
        parts: Sequence[Formula],
        codec: Codec | None = None,
    ) -> Formula:
        ends = list(accumulate(len(part.carriers) for part in parts))
        shares = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

        def compute(row: Row | None, columns: Columns) -> Iterable[Any]:
            pairs = zip(parts, shares, strict=True)
            return map(function, *(part.compute(row, columns[share]) for part, share in pairs))

        return cls(
            (name, *(part.key for part in parts)),
            compute,
            tuple(carrier for part in parts for carrier in part.carriers),
            tuple(source for part in parts for source in part.inputs),
            codec,
            (name, parts[0]) if len(parts) == 1 else None,
        )

    @property
    def label(self) -> str:
        return ", ".join(dict.fromkeys(carrier.label for carrier in self.carriers))

    @property
    def is_text(self) -> bool:
        return self.codec is None or self.codec.kind == "text"

    @property
    def column(self) -> EncryptedExpr | None:
        """The carrier whose values are the results, unchanged."""
        return self.carriers[0] if self.key == self._key_of(self.carriers[0]) else None

    @staticmethod
    def _key_of(carrier: EncryptedExpr) -> Hashable:
        return carrier.home.identity if carrier.home is carrier else carrier

    def as_value(self) -> Value | None:
        if self.carriers:
            return None
        return Value(self.key, lambda row: next(iter(self.compute(row, ()))), self.inputs)

    def scanning(self, what: object) -> Scanning:
        """The `Scan()` that allows `what`. Each column needs one, and the first gives the order."""
        scans = []
        for carrier in self.carriers:
            if carrier.searchable.scan is None:
                raise refusals.needs_scan(carrier.label, what)
            scans.append(carrier.searchable.scan)
        return Scanning(min(scan.max_rows for scan in scans), scans[0].order)

    def sort_key(
        self, what: object, scan: Scanning, enums_as_declared: bool
    ) -> Callable[[Any], Any] | None:
        """Has equal results just for equal values. None where the values sort as they are."""
        codec, order = self.codec, scan.order
        natural: Callable[[Any], Any] | None = None
        if codec and not codec.indexable:
            raise refusals.operation(self.label, what)
        if codec and codec.kind == "enum":
            natural = self._enum_key(codec, enums_as_declared)
        elif codec and not codec.compares_as_is:
            natural = codec.comparable
        if order is None:
            return natural
        return lambda value: (guarded(order, value), natural(value) if natural else value)

    def _enum_key(self, codec: Codec, as_declared: bool) -> Callable[[Any], Any]:
        enum: Any = self.carriers[0].type.plain_type
        places = {label.encode(): place for place, label in enumerate(enum.enums)}

        def key(value: Any) -> Any:
            label = codec.canonical(value)
            if label is None:
                raise InvalidValue("the text is not among the labels of the column's enum")
            return places[label] if as_declared and enum.native_enum else label

        return key
