"""What a SELECT or RETURNING selects in the place of each protected output."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from sqlalchemy import Dialect, TypeDecorator
from sqlalchemy.sql import operators
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.callbacks import guarded
from sqla_searchcrypt.fields.field import located
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import ids, unions
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr, Nothing, may_be_encrypted
from sqla_searchcrypt.sql.ir.rule import Reading
from sqla_searchcrypt.sql.ir.scope import Scope, Wanted
from sqla_searchcrypt.sql.ir.syntax import unwrapped, without_distinct
from sqla_searchcrypt.sql.runtime import readers
from sqla_searchcrypt.sql.runtime.plan import Reader
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.id_pairs import PairType
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType, ProtectedType


class Output(NamedTuple):
    selected: Expression
    type: TypeEngine[Any]
    """Reads it in the result."""
    carrier: EncryptedExpr | None = None


class ReadType(TypeEngine[Any]):
    def __init__(self, label: str, reader: Reader) -> None:
        self.label, self.reader = label, reader

    def result_processor(self, dialect: Dialect, coltype: object) -> Callable[[Any], Any]:
        """Only for results that cannot be read in batches, where no parameters are at hand."""

        def read(cell: Any) -> Any:
            with suppress(KeyError):
                return self.reader.read([cell], {})[0]
            what = "computing with a parameter in RETURNING or beside text"
            raise refusals.operation(self.label, what)

        return read


def output_of(ctx: Context, element: Expression) -> Output | None:
    """None where SQLAlchemy can render and read it as it is."""
    scope = ctx.scope
    position, scope.outputs_rendered = scope.outputs_rendered, scope.outputs_rendered + 1
    peers = scope.peers[position] if len(scope.peers) == len(scope.outputs) > position else ()
    if not ctx.is_concerned(element) and not any(map(ctx.is_concerned, peers)):
        return None
    if carrier := unions.encrypted_output(ctx, element, peers):
        return Output(_selected(scope, element, carrier), _type_of(ctx, carrier), carrier)
    value = without_distinct(element)
    is_fetched = scope.wanted in (Wanted.RESULT, Wanted.READING) and not peers
    if is_fetched and (reading := ctx.reading(value)):
        return Output(reading.selected, ReadType(reading.label, _typed(ctx, element, reading)))
    found = next(filter(None, map(ids.type_of, (element, *peers))), None)
    if found and scope.wanted is Wanted.RESULT and not isinstance(element.type, IdType):
        return Output(unwrapped(value).self_group(operators.as_), found)
    return None


def _selected(scope: Scope, element: Expression, carrier: EncryptedExpr) -> Expression:
    if not may_be_encrypted(element):
        raise refusals.operation(carrier.label, "a label with another type", "drop its type_=")
    if scope.wanted is None:
        hint = "load the values, and pass them from Python"
        raise refusals.operation(carrier.label, "passing it from a SELECT to other SQL", hint)
    if isinstance(scope.wanted, (Terms, Scanning)):
        return carrier.term(scope.wanted)
    return carrier.ciphertext()


def _type_of(ctx: Context, carrier: EncryptedExpr) -> TypeEngine[Any]:
    if not (isinstance(carrier.field, unions.TaggedField) or carrier.field.binding):
        return carrier.type
    return ReadType(carrier.label, readers.decrypting(carrier.field, ctx.dialect))


def _typed(ctx: Context, element: Expression, reading: Reading) -> Reader:
    """Adds what the application's own type does to a result."""
    type_ = element.type
    if not isinstance(type_, TypeDecorator) or isinstance(type_, ProtectedType):
        return reading.reader
    if not private.overrides(type_, "process_result_value", TypeDecorator):
        return reading.reader
    load, dialect = type_.process_result_value, ctx.dialect

    def read(*batch: Any) -> list[Any]:
        values = reading.reader.read(*batch)
        try:
            return [guarded(load, value, dialect) for value in values]
        except InvalidValue as error:
            raise located(error, reading.label) from None

    return Reader(read)


def reader_of(type_: TypeEngine[Any], dialect: Dialect) -> Reader | None:
    """What reads a whole column of results at once."""
    if isinstance(type_, ReadType):
        return type_.reader
    if isinstance(type_, CiphertextType) and not type_.searchable.field.binding:
        return readers.decrypting(type_.searchable.field, dialect)
    if isinstance(type_, IdType) and not (isinstance(type_, PairType) or type_.ids.stores_uuid):
        return readers.externalising(type_.ids)
    return None


def exports(ctx: Context, name: str, carrier: EncryptedExpr) -> Iterator[tuple[str, Expression]]:
    """The terms that a subquery passes on, so that the outer query can search and sort."""
    nothing = Nothing(ctx, carrier.type, carrier.searchable)
    for position, index in enumerate(carrier.exported):
        # The outer query is refused the terms that are left out here.
        is_usable = carrier.is_repeatable and (carrier.is_stored or not index.is_compound)
        yield ctx.export_name(name, position), (carrier if is_usable else nothing).term(index)
