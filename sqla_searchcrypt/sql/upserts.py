"""ON CONFLICT and ON DUPLICATE KEY UPDATE."""

from __future__ import annotations

from typing import Any

from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import ColumnClause, Tuple

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql import predicates, refusals, writes
from sqla_searchcrypt.sql.building.comparators import CompoundOperators
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.carriers import Carrier, ColumnCarrier, carrier_of
from sqla_searchcrypt.sql.compiling.compilation import Rewriting


def rewritten(sql: Rewriting, insert: Any, clause: Any, attribute: str) -> Any:
    """The clause, with ciphertexts and terms in the assignments that it keeps in `attribute`."""
    if not writes.concerns(insert):
        return clause
    write = writes.Write(sql, insert, own_names=True)
    (row,) = write.rewritten([dict(getattr(clause, attribute))])
    # SQLAlchemy would write a key that it does not know into the SQL, with its value as it is.
    for key in row:
        if not (isinstance(key, ColumnClause) and insert.table.c.contains_column(key)):
            raise UnsupportedQuery(
                f"{insert.table.description} has no column with the key {str(key)!r}: in an upsert"
                " on this table, name each column by its key, its Column or its attribute"
            )
    if (inserted := getattr(clause, "inserted_alias", None)) is not None:
        row = {column: _checked_early(sql, value, inserted) for column, value in row.items()}
    by_key = {column.key: value for column, value in row.items()}
    return private.edited(clause, **{attribute: by_key})


def _checked_early(sql: Rewriting, value: Any, inserted: Any) -> Any:
    """MySQL's compiler turns `inserted.x` into text, which the guard cannot see through."""

    def checked(element: Any, **kw: Any) -> Any:
        if predicates.is_encrypted_comparison(element):
            return predicates.rewrite(sql, element, filtering=False, literal_binds=False)
        carrier = carrier_of(element)
        if isinstance(carrier, ColumnCarrier) and carrier.column.table is inserted:
            raise refusals.operation(carrier.label, "this use of `inserted`")
        return None

    return visitors.replacement_traverse(private.as_expression(value), {}, checked)


def retargeted(table: Any, clause: Any) -> Any:
    """ON CONFLICT names the sibling that the unique index is on."""

    if clause.inferred_target_elements is None:
        return clause
    elements = [
        member for element in clause.inferred_target_elements for member in _spread(element)
    ]
    by_name = {column.name: column for column in table.c}
    carriers = [carrier_of(by_name.get(e) if isinstance(e, str) else e) for e in elements]
    sibling = _compound_sibling(carriers)
    target = [sibling] if sibling else list(map(_redirected, elements, carriers))
    return private.edited(clause, inferred_target_elements=target)


def _spread(element: Any) -> list[Any]:
    """A compound index stands for its members."""
    if isinstance(element, CompoundOperators):
        element = element.__clause_element__()
    return list(element.clauses) if isinstance(element, Tuple) else [element]


def _compound_sibling(carriers: list[Carrier | None]) -> str | None:
    fields = {carrier and carrier.field for carrier in carriers}
    compounds = carriers[0].searchable.compounds if carriers and carriers[0] else []
    unique = (index for index in compounds if index.unique and not index.standby)
    return next((index.column for index in unique if set(index.fields) == fields), None)


def _redirected(element: Any, carrier: Carrier | None) -> Any:
    if carrier is None:
        return element
    if carrier.searchable.uniqueness is None:
        way_out = "add a BlindIndex(unique=True), or name the members of a unique CompoundIndex"
        raise refusals.operation(carrier.label, "ON CONFLICT", way_out)
    return carrier.searchable.uniqueness.column
