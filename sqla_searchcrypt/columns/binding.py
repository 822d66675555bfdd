"""Gives each protected column its own keys, at the moment that it joins a table."""

from __future__ import annotations

from functools import partial
from itertools import takewhile
from typing import Any

from sqlalchemy import Column, ColumnDefault, Table
from sqlalchemy.types import TypeDecorator, TypeEngine

from sqla_searchcrypt import usage_log
from sqla_searchcrypt.columns.advising import advise_on
from sqla_searchcrypt.columns.conversions import AsPlain
from sqla_searchcrypt.columns.copies import (
    as_copied,
    drop_uniqueness,
    is_filled_by_trigger,
    note_origin,
)
from sqla_searchcrypt.columns.defaults import defaults_of
from sqla_searchcrypt.columns.index_keys import on_their_keys
from sqla_searchcrypt.columns.indexes import ColumnIndex, Declaration, Scan
from sqla_searchcrypt.columns.problems import Problems
from sqla_searchcrypt.columns.types import Encrypted, ExternalUUID
from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.fields.codecs.choosing import PROCESSING
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.fields.id_field import IdField
from sqla_searchcrypt.fields.ownership import Owner
from sqla_searchcrypt.indexes.scanning import ADVISED
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.bound_columns import owner_id_type
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType
from sqla_searchcrypt.sql.types.resemblance import resemble


def _declarations(column: Column[Any]) -> list[Declaration]:
    # By position, since merging an Annotated column into a copy of itself repeats a declaration.
    found = {c.position: c for c in column.constraints if isinstance(c, Declaration)}
    return [found[position] for position in sorted(found)]


def declared_indexes(column: Column[Any]) -> list[ColumnIndex]:
    """Lists a column's indexes in the order of declaration, after any that its type implies."""
    declared = [d for d in _declarations(column) if isinstance(d, ColumnIndex)]
    implied = column.type.implied_indexes() if isinstance(column.type, Encrypted) else []
    # Spelling out the implied index replaces it.
    return [
        index
        for index in implied
        if not any(type(d) is type(index) and d.column == index.column for d in declared)
    ] + declared


def bind(column: Column[Any], table: Table) -> bool:
    """Returns whether the column is a protected one."""
    problems = Problems()
    with problems.noting():
        if isinstance(column.type, Encrypted):
            _bind_encrypted(column, table, _own_copy(column, table))
        elif isinstance(column.type, ExternalUUID):
            _bind_ids(column, table, _own_copy(column, table))
        else:
            _check_plain(column, table)
            return False
    problems.report(f"{table.name}.{column.name}")
    return True


def _own_copy(column: Column[Any], table: Table) -> Any:
    if private.variants(column.type):
        raise SchemaError("with_variant() would store plaintext on some databases; drop it")
    for cls in takewhile(lambda cls: cls is not TypeDecorator, type(column.type).__mro__):
        is_ours = cls.__module__.startswith("sqla_searchcrypt.")
        for hook in () if is_ours else sorted(PROCESSING & set(vars(cls))):
            raise SchemaError(
                f"{cls.__name__}.{hook} would be skipped by encryption and by searches;"
                " put a TypeDecorator inside, as in Encrypted(MyType())"
            )
    type_: Any = column.type.copy()
    vars(type_).pop("ids", None)
    resemble(type_)
    note_origin(type_, table)
    type_.column = column
    column.type = type_
    private.forget_type(column)
    return type_


def _bind_encrypted(column: Column[Any], table: Table, type_: Encrypted) -> None:
    codec = type_.make_codec()
    if type_.pad and not codec.any_length:
        raise SchemaError("pad= is only for text, bytes, JSON and arrays; drop it")
    owner = None
    if type_.owner:
        owner = Owner(*type_.owner, partial(owner_id_type, table, type_.owner[1]))
    field = Field(
        table.name,
        column.name,
        codec,
        type_.backend,
        type_.key_name,
        type_.bind_to,
        type_.pad,
        owner,
    )
    defaults = defaults_of(column, table)
    if defaults.coerce and type_.declared_coerce is None:
        type_.set_coerce(True)
    field.conversion = AsPlain(field, type_.plain_type, type_.coerce)
    field = as_copied(field, type_, table)
    drop_uniqueness(column)
    indexes: list[Terms] = []
    problems = Problems()
    for declaration in declared_indexes(column):
        with problems.noting():
            indexes.append(declaration.terms(field, indexes))
    problems.report()
    # The last one counts, so that a column can override the Scan of its Annotated type.
    scans = [d.scanning for d in _declarations(column) if isinstance(d, Scan)]
    scan, is_advising = scans[-1] if scans else defaults.scan, usage_log.is_on()
    if scan is None and is_advising:
        scan = ADVISED
    type_.bound = Searchable(field, on_their_keys(indexes, column, table), scan)
    if is_advising:
        advise_on(column, type_)


def _bind_ids(column: Column[Any], table: Table, type_: ExternalUUID) -> None:
    _check_no_index(column)
    type_.own = IdField(table.name, column.name, type_.scheme, type_.key_id, type_.key_name)
    type_.is_filled_by_trigger = is_filled_by_trigger(table, type_.origin)


def default_to_new_ids(column: Column[Any]) -> None:
    """Gives a `uuid7` primary key a default, since the database cannot generate one."""
    type_ = column.type
    if not (isinstance(type_, IdType) and type_.own and type_.own.stores_uuid):
        return
    if isinstance(getattr(column.default, "arg", None), _NewId):
        column.default = None  # copied from another table's column, with that column's keys
    if column.primary_key and column.default is None and not column.foreign_keys:
        private.attach(ColumnDefault(_NewId(type_.own)), column)


class _NewId:
    def __init__(self, ids: IdField) -> None:
        self.ids = ids

    def __call__(self, context: Any) -> Any:
        return self.ids.new()


def _check_plain(column: Column[Any], table: Table) -> None:
    replaced = (other for other in table.c if other.name == column.name)
    if any(isinstance(other.type, (CiphertextType, IdType)) for other in replaced):
        raise SchemaError(
            "a plain column cannot replace this one; when reflecting, pass autoload_replace=False"
        )
    _check_no_index(column)
    if any(isinstance(inner, (CiphertextType, IdType)) for inner in _wrapped(column.type)):
        raise SchemaError(
            "Encrypted and ExternalUUID must be the column's own type, and not inside a"
            " TypeDecorator, variant or ARRAY"
        )


def _check_no_index(column: Column[Any]) -> None:
    for declaration in _declarations(column):
        raise SchemaError(f"{type(declaration).__name__} needs an Encrypted type on the column")


def _wrapped(type_: TypeEngine[Any]) -> list[TypeEngine[Any]]:
    inner = [vars(type_).get("impl"), vars(type_).get("item_type"), *private.variants(type_)]
    found = [item for item in inner if isinstance(item, TypeEngine)]
    return found + [deeper for item in found for deeper in _wrapped(item)]
