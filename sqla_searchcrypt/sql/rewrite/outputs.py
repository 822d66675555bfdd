"""What a SELECT or RETURNING selects in the place of each protected output."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from sqlalchemy import Dialect
from sqlalchemy.sql import operators
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.evaluate.decimals import shown
from sqla_searchcrypt.sql.evaluate.expressions import Unsupported
from sqla_searchcrypt.sql.evaluate.select import ClientSelect
from sqla_searchcrypt.sql.finish.aggregates import Translator, packed_rows
from sqla_searchcrypt.sql.ir import analysis, ids, unions
from sqla_searchcrypt.sql.ir.columns import Nothing, may_be_encrypted
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.scope import Scope, Wanted
from sqla_searchcrypt.sql.ir.syntax import unwrapped, without_distinct
from sqla_searchcrypt.sql.runtime import readers
from sqla_searchcrypt.sql.runtime.fetching import Fetch
from sqla_searchcrypt.sql.runtime.plan import Reader
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.id_pairs import PairType
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType
from sqla_searchcrypt.sql.types.refusals import Unclaimed


class Output(NamedTuple):
    selected: Expression
    type: TypeEngine[Any]
    """Reads it in the result."""
    expr: EncryptedExpr | None = None


class ReadType(TypeEngine[Any]):
    def __init__(self, label: str, reader: Reader) -> None:
        self.label, self.reader = label, reader

    def result_processor(self, dialect: Dialect, coltype: object) -> Callable[[Any], Any]:
        """Reads one cell, for results that cannot be read in batches and have no parameters."""

        def read(cell: Any) -> Any:
            with suppress(KeyError):
                return self.reader.read([cell], {})[0]
            what = "computing with a parameter in RETURNING or beside text"
            raise refusals.operation(self.label, what)

        return read


def output_of(ctx: Context, element: Expression) -> Output | None:
    """Returns how to select an output, or None if SQLAlchemy can render and read it as it is."""
    scope = ctx.scope
    position, scope.outputs_rendered = scope.outputs_rendered, scope.outputs_rendered + 1
    peers = scope.peers[position] if len(scope.peers) == len(scope.outputs) > position else ()
    if not ctx.is_concerned(element) and not any(map(ctx.is_concerned, peers)):
        return None
    if any(analysis.is_computed(ctx, peer) for peer in peers):
        return _packed(ctx, element, peers)
    expr, value = unions.encrypted_output(ctx, element, peers), without_distinct(element)
    is_result = scope.wanted is Wanted.RESULT and not peers
    # RETURNING may test a value that the statement writes, which no look-up can read.
    is_returned = is_result and ctx.sees_own_writes and analysis.needs_python(ctx, value)
    if (is_result and expr and expr.is_choice) or is_returned or analysis.is_computed(ctx, value):
        return _packed(ctx, element, ())
    if expr:
        return Output(_selected(scope, element, expr), _type_of(ctx, expr), expr)
    found = next(filter(None, map(ids.type_of, (element, *peers))), None)
    if found and scope.wanted is Wanted.RESULT and not isinstance(element.type, IdType):
        return Output(unwrapped(value).self_group(operators.as_), found)
    return None


def _selected(scope: Scope, element: Expression, expr: EncryptedExpr) -> Expression:
    _check_type(element, expr)
    if scope.wanted is None:
        hint = "load the values, and pass them from Python"
        raise refusals.operation(expr.label, "passing it from a SELECT to other SQL", hint)
    if isinstance(scope.wanted, (Terms, Scanning)):
        return expr.term(scope.wanted)
    return expr.ciphertext()


def _type_of(ctx: Context, expr: EncryptedExpr) -> TypeEngine[Any]:
    if not (isinstance(expr.field, unions.TaggedField) or expr.field.binding):
        return expr.type
    return ReadType(expr.label, readers.decrypting(expr.field, ctx.dialect))


def _packed(ctx: Context, element: Expression, peers: Sequence[Any]) -> Output:
    """Returns the output for a value that Python computes, here or in a UNION's other branches."""
    ctx.require_python()
    translator, wanted = Translator(ctx), ctx.scope.wanted
    translator.in_outputs, translator.packs_searches = True, False
    if wanted is None or isinstance(wanted, (Terms, Scanning)) or wanted is Wanted.CIPHERTEXT:
        raise Unclaimed(analysis.label_of(ctx, element))
    try:
        value = translator.beside(translator.value(without_distinct(element)), peers)
        is_result, result_type = wanted is Wanted.RESULT, (peers or [element])[0].type
        value = translator.builder.to_result(value, result_type) if is_result else shown(value)
        fetch = Fetch(translator.label, ClientSelect(), [value])
        sql = packed_rows(ctx, fetch, is_aggregate=False)
    except Unsupported as unsupported:
        raise refusals.unsupported(analysis.label_of(ctx, element), unsupported.what) from None
    return Output(sql, ReadType(fetch.label, readers.unpacking(fetch.label, ctx.plan.packed)))


def result_type(ctx: Context, element: Expression) -> TypeEngine[Any]:
    """Returns the type that reads an output which Python has passed on untouched."""
    if column := ctx.encrypted_output(element):
        _check_type(element, column)
        return _type_of(ctx, column)
    return ids.type_of(element) or private.column_expression(element).type


def _check_type(element: Expression, column: EncryptedExpr) -> None:
    if not may_be_encrypted(element):
        raise refusals.operation(column.label, "a label with another type", "drop its type_=")


def reader_of(type_: TypeEngine[Any], dialect: Dialect) -> Reader | None:
    """Returns the reader for a whole column of results of this type."""
    if isinstance(type_, ReadType):
        return type_.reader
    if isinstance(type_, CiphertextType) and not type_.searchable.field.binding:
        return readers.decrypting(type_.searchable.field, dialect)
    if isinstance(type_, IdType) and not (isinstance(type_, PairType) or type_.ids.stores_uuid):
        return readers.externalising(type_.ids)
    return None


def exports(ctx: Context, name: str, expr: EncryptedExpr) -> Iterator[tuple[str, Expression]]:
    """Yields the terms that a subquery passes on, so that the outer query can search and sort."""
    nothing = Nothing(expr.type, expr.searchable)
    for position, index in enumerate(expr.exported):
        # The outer query is refused the terms that are left out here.
        is_usable = expr.is_repeatable and (expr.is_stored or not index.is_compound)
        is_usable &= expr.searchable.serves(index)
        yield ctx.export_name(name, position), (expr if is_usable else nothing).term(index)
