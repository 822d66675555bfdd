"""The column types."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import BigInteger, LargeBinary, String, Text, Uuid
from sqlalchemy.engine import Dialect
from sqlalchemy.sql.type_api import to_instance
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.columns.arguments import (
    checked_bind_to,
    checked_key_id,
    checked_key_name,
    checked_owner,
    checked_pad,
)
from sqla_searchcrypt.columns.backends import backend_of
from sqla_searchcrypt.columns.indexes import RangeIndex
from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.crypto.id_codec import SCHEMES
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.codecs import Codec, codec_for
from sqla_searchcrypt.fields.codecs.choosing import layers
from sqla_searchcrypt.indexes.terms import shown
from sqla_searchcrypt.sql import hooks
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType
from sqla_searchcrypt.sql.types.resemblance import declared_class

KeyName = tuple[str, str]


class _Unpickled:
    def __setstate__(self, state: dict[str, Any]) -> None:
        # In a new process, no declaration has yet put the guard on SQLAlchemy's compiler.
        hooks.install()
        vars(self).update(state)


class Encrypted(_Unpickled, CiphertextType):
    """A value of `type`, stored as a ciphertext.

    `backend` is "gcm", or CipherSweet's "boring", "fips" or "modern". The keys follow from the
    table's and the column's names; `key_name=(table, column)` keeps them across a rename.

    `bind_to` names plain columns of the same row. The value then decrypts only beside their
    values, so that it cannot be moved to another row::

        ssn = mapped_column(Encrypted(String(), bind_to="id"))

    `owner` names a kind of owner and the plain column that holds its id. Each value is then under
    the keys of its row's owner, which come from `configure(owners=...)`::

        name = mapped_column(Encrypted(String(), owner=("person", "person_id")))

    `pad` hides the length of text, bytes, JSON or an array, up to a multiple of so many bytes::

        diagnosis = mapped_column(Encrypted(String(), pad=64))

    A value that the column cannot hold exactly is refused. With `coerce=True` it is converted as
    the plain column would convert it::

        price = mapped_column(Encrypted(Numeric(10, 2), coerce=True))  # 21.489 becomes 21.49
    """

    cache_ok = True
    pad: int | None = None  # for a type that an earlier release pickled
    owner: tuple[str, str] | None = None
    declared_coerce: bool | None = None

    def __init__(
        self,
        type: TypeEngine[Any] | type[TypeEngine[Any]],
        *,
        backend: str = "gcm",
        key_name: KeyName | None = None,
        coerce: bool | None = None,
        bind_to: str | Sequence[str] | None = None,
        owner: tuple[str, str] | None = None,
        pad: int | None = None,
    ) -> None:
        hooks.install()  # already now, for a type that is used outside any Table
        if not isinstance(coerce, bool | None):
            raise SchemaError("coerce takes True or False")
        if backend not in BACKENDS:
            raise SchemaError(f"unknown backend {backend!r}; choose from {', '.join(BACKENDS)}")
        self.plain_type: TypeEngine[Any] = to_instance(type)
        if not isinstance(self.plain_type, TypeEngine):
            raise SchemaError("Encrypted takes a SQLAlchemy type, as in Encrypted(String())")
        self.backend = backend
        self.key_name = checked_key_name(key_name)
        self.bind_to = checked_bind_to(bind_to, backend)
        self.owner = checked_owner(owner, backend)
        self.pad = checked_pad(pad)
        self.is_text = BACKENDS[backend].is_text
        self.impl = self.plain_type
        self.impl_instance = Text() if self.is_text else LargeBinary()
        self.hashable = self.plain_type.hashable
        self.declared_coerce = coerce
        self.set_coerce(bool(coerce))

    def set_coerce(self, coerce: bool) -> None:
        self.coerce = coerce
        # So that the ORM tells None, which is JSON's null, from an attribute that was left out.
        self.should_evaluate_none = coerce and layers(self.plain_type)[-1].should_evaluate_none

    def make_codec(self) -> Codec:
        variants = private.variants(self.plain_type)
        unsigned = any(getattr(variant, "unsigned", False) for variant in variants)
        return codec_for(self.plain_type, unsigned=unsigned)

    def implied_indexes(self) -> list[RangeIndex]:
        return []

    @property
    def python_type(self) -> type:
        if len(layers(self.plain_type)) > 1:
            with suppress(NotImplementedError, AttributeError):
                if (own := self.plain_type.python_type) is not object:
                    return own
        return self.make_codec().python_type

    def arguments(self) -> dict[str, Any]:
        """Returns the keyword arguments that make this type again, without the defaults."""
        return shown(
            backend=(self.backend, "gcm"),
            key_name=(self.key_name, None),
            coerce=(self.coerce, False),
            bind_to=(self.bind_to[0] if len(self.bind_to) == 1 else self.bind_to, ()),
            owner=(self.owner, None),
            pad=(self.pad, None),
        )

    def __repr__(self) -> str:
        given = [repr(self.plain_type)] if declared_class(self) is Encrypted else []
        given += [f"{name}={value!r}" for name, value in self.arguments().items()]
        return f"{declared_class(self).__name__}({', '.join(given)})"


class EncryptedString(Encrypted):
    """A column of encrypted text. `length` limits the plaintext, in characters.

    For example::

        email = mapped_column(EncryptedString(254), BlindIndex(unique=True))
    """

    cache_ok = True

    def __init__(
        self,
        length: int | None = None,
        *,
        backend: str = "gcm",
        key_name: KeyName | None = None,
        coerce: bool | None = None,
        bind_to: str | Sequence[str] | None = None,
        owner: tuple[str, str] | None = None,
        pad: int | None = None,
    ) -> None:
        super().__init__(
            String(length),
            backend=backend,
            key_name=key_name,
            coerce=coerce,
            bind_to=bind_to,
            owner=owner,
            pad=pad,
        )
        self.max_length = length

    def arguments(self) -> dict[str, Any]:
        return shown(length=(self.max_length, None)) | super().arguments()


class OPEInteger(Encrypted):
    """An encrypted signed integer of 8, 16, 32 or 64 bits, with a range index.

    `bucket`, `key_id` and `column` are those of its `RangeIndex`. For example::

        salary = mapped_column(OPEInteger(32, bucket=5000))
    """

    cache_ok = True

    def __init__(
        self,
        bits: int = 64,
        *,
        backend: str = "gcm",
        key_name: KeyName | None = None,
        key_id: int = 1,
        column: str | None = None,
        coerce: bool | None = None,
        bind_to: str | Sequence[str] | None = None,
        owner: tuple[str, str] | None = None,
        bucket: int | None = None,
    ) -> None:
        if type(bits) is not int or bits not in (8, 16, 32, 64):
            raise SchemaError("OPEInteger takes bits=8, 16, 32 or 64")
        super().__init__(
            BigInteger(),
            backend=backend,
            key_name=key_name,
            coerce=coerce,
            bind_to=bind_to,
            owner=owner,
        )
        self.bits = bits
        self.range_index = RangeIndex(bucket=bucket, key_id=key_id, column=column)

    def make_codec(self) -> Codec:
        return codec_for(self.plain_type, int_bits=self.bits)

    def implied_indexes(self) -> list[RangeIndex]:
        return [self.range_index]

    def arguments(self) -> dict[str, Any]:
        return shown(bits=(self.bits, 64)) | super().arguments() | self.range_index.arguments()


class ExternalUUID(_Unpickled, IdType):
    """A sequential id in the database that Python only ever sees as an encrypted UUID.

    `scheme` is "uuid8", "aes", "cycle-walk", or "uuid7", which stores a UUIDv7 made in the
    application. A foreign key to such a column needs no type, and shows the same UUIDs.
    For example::

        id = mapped_column(ExternalUUID(), primary_key=True)
    """

    cache_ok = True
    declared_type: TypeEngine[Any] | None = None
    """The integer type that a foreign key was declared with, and keeps in the database."""
    mysql_type: TypeEngine[Any] | None = None
    """Takes its place on MariaDB and MySQL, where a foreign key must match its key's type."""

    def __init__(
        self, scheme: str = "uuid8", *, key_id: int = 1, key_name: KeyName | None = None
    ) -> None:
        hooks.install()
        if scheme not in SCHEMES:
            raise SchemaError(f"unknown id scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
        self.scheme = scheme
        self.key_id = checked_key_id(key_id)
        self.key_name = checked_key_name(key_name)
        self.impl = self.plain_type = Uuid()
        self.impl_instance = Uuid() if scheme == "uuid7" else BigInteger()

    def type_engine(self, dialect: Dialect) -> TypeEngine[Any]:
        must_match = backend_of(dialect).needs_matching_key_types
        kept = self.mysql_type if must_match else self.declared_type
        return kept or super().type_engine(dialect)

    def arguments(self) -> dict[str, Any]:
        """Returns the keyword arguments that make this type again, without the defaults."""
        return shown(
            scheme=(self.scheme, "uuid8"), key_id=(self.key_id, 1), key_name=(self.key_name, None)
        )

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.arguments().items())
        return f"ExternalUUID({', '.join(given)})"
