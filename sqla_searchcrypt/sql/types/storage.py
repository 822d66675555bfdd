"""The types that the database sees, and the types of values on their way to it."""

from __future__ import annotations

from typing import Any, Self

from sqlalchemy import BigInteger, ColumnElement, Integer, LargeBinary, Text, Uuid, cast
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt.fields.id_field import IdField, NoncedIdField

MYSQL = ("mysql", "mariadb")


def ciphertext_storage(is_text: bool, dialect_name: str) -> TypeEngine[Any]:
    if dialect_name in MYSQL:
        # BLOB and TEXT end at 64 KB, and outside strict mode they cut a longer value silently.
        from sqlalchemy.dialects import mysql  # Slow to import, and MySQL's users have it already.

        return mysql.LONGTEXT() if is_text else mysql.LONGBLOB()
    return Text() if is_text else LargeBinary()


def id_wire_type(ids: IdField, dialect_name: str) -> TypeEngine[Any]:
    return TEXT if isinstance(ids, NoncedIdField) else id_storage(ids.stores_uuid, dialect_name)


def id_storage(stores_uuid: bool, dialect_name: str) -> TypeEngine[Any]:
    if stores_uuid:
        # MariaDB's own UUID type may reorder the bytes, which would lose the order in time.
        return Uuid(native_uuid=dialect_name == "postgresql")
    # On SQLite only INTEGER autoincrements, and it is 64 bits wide.
    return Integer() if dialect_name == "sqlite" else BigInteger()


class _CastBytes(LargeBinary):
    def bind_expression(self, bindvalue: Any) -> ColumnElement[bytes]:
        return cast(bindvalue, LargeBinary())


class Bytes(TypeDecorator[bytes]):
    """A binary parameter, handed to the driver as it is."""

    impl = LargeBinary
    cache_ok = True

    def bind_processor(self, dialect: Dialect) -> None:
        return None

    def literal_processor(self, dialect: Dialect) -> Any:
        template = "decode('{}', 'hex')" if dialect.name == "postgresql" else "X'{}'"
        return lambda value: template.format(value.hex())


class ComparedBytes(Bytes):
    """One that is part of an expression."""

    cache_ok = True

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        # mysqlclient quotes bytes as text. MySQL then compares them rightly only with a column.
        is_mysql = dialect.name == "mysql" and not getattr(dialect, "is_mariadb", False)
        return _CastBytes() if is_mysql and dialect.driver == "mysqldb" else self.impl_instance

    def copy(self, **kw: Any) -> Self:
        # A dialect's copy must not inherit what SQLAlchemy has remembered about the original.
        return type(self)()


BYTES = ComparedBytes()
TEXT = Text()


def wire_type(is_text: bool) -> TypeEngine[Any]:
    return TEXT if is_text else BYTES


def written_type(is_text: bool) -> TypeEngine[Any]:
    """Returns a type that is never cast, so that the driver sends an INSERT's rows together."""
    return TEXT if is_text else Bytes()
