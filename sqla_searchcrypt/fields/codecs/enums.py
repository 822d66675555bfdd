"""Encodes enumerations."""

from contextlib import suppress
from typing import Any

from sqlalchemy import Enum
from sqlalchemy.engine.default import DefaultDialect

from sqla_searchcrypt.errors import DecryptionError, InvalidValue, SchemaError
from sqla_searchcrypt.fields.codecs.codec import Codec, wrong_type

_BLOCK = 64
_END = b"\x80"


class EnumCodec(Codec):
    """The label that a plain column would store, in UTF-8, then 0x80, then zeros.

    The zeros fill as many 64-byte blocks as the column's longest label needs, and any number of
    them is read. The canonical form is the label alone. So neither cells nor terms depend on the
    other members or their order.

    The probes are the members, sorted by label. Unlike other probes they follow the declaration.
    """

    kind = "enum"

    def __init__(self, type_: Enum) -> None:
        if not type_.enums:
            raise SchemaError("the Enum has no members")
        # SQLAlchemy's own processors settle aliases and `values_callable`.
        dialect = DefaultDialect()
        untyped: Any = type_
        to_label = untyped.bind_processor(dialect)
        to_member = untyped.result_processor(dialect, None)
        self.python_type = type_.enum_class or str
        self._validate_strings = type_.validate_strings
        self._members = {label.encode(): to_member(label) for label in type_.enums}
        self._labels: dict[object, bytes] = {
            value: to_label(value).encode() for value in (*self._members.values(), *type_.enums)
        }
        self._width = (max(map(len, self._members)) // _BLOCK + 1) * _BLOCK
        self.probes = tuple(self._members[label] for label in sorted(self._members))

    def encode(self, value: Any) -> bytes:
        label = self.canonical(value)
        if label is None:
            raise _not_a_member()
        return (label + _END).ljust(self._width, b"\x00")

    def decode(self, data: bytes) -> Any:
        marked = data.rstrip(b"\x00")
        if len(data) % _BLOCK or not marked.endswith(_END):
            raise self._undecodable()
        if marked[:-1] not in self._members:
            raise DecryptionError(
                "the stored value is not a member of the enum; "
                "restore the member that was removed or renamed"
            )
        return self._members[marked[:-1]]

    def canonical(self, value: Any) -> bytes | None:
        with suppress(KeyError, TypeError):
            return self._labels[value]
        if not isinstance(value, str):
            raise wrong_type(value, "a member of the column's enum")
        if self._validate_strings:
            raise _not_a_member()
        return None


def _not_a_member() -> InvalidValue:
    return InvalidValue("the text is not among the labels of the column's enum")
