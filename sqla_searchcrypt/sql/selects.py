"""What a SELECT returns, sorts by and groups by, when encrypted columns are among them.

`Scope.wanted` says what the enclosing SQL does with the encrypted outputs: they are the `result`,
a `subquery` passes them on with their terms, EXISTS leaves them `unread`, and a scalar subquery
gives the `ciphertext` or the term of one index; a write in a CTE has them `returned`. With None,
nothing is known, and they are refused.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from sqlalchemy import CompoundSelect, literal_column
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import (
    ClauseList,
    ColumnClause,
    Over,
    TextClause,
    Tuple,
    UnaryExpression,
)
from sqlalchemy.sql.functions import Function

from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql import ids, refusals
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.carriers import (
    Carrier,
    ColumnCarrier,
    arguments_of,
    carrier_of,
    key_positions,
    may_carry,
    output_carrier,
    unwrapped,
    without_distinct,
)
from sqla_searchcrypt.sql.compiling.compilation import Rewriting, Scope
from sqla_searchcrypt.sql.compiling.flavours import Expression

Resolve = Callable[[str], Any]
"""Finds the expression behind the name in `order_by("name")`."""


def key_carrier(key: Any, resolve: Resolve) -> Carrier | None:
    """The carrier that a sort or group key amounts to, under any DESC and NULLS FIRST."""
    key = unwrapped(key)
    if isinstance(key, UnaryExpression) and key.modifier is not None:
        return key_carrier(key.element, resolve) if _is_direction(key) else None
    if isinstance(key, private.NameReference):
        return output_carrier(resolve(key.element))
    if isinstance(key, ColumnClause) and key.table is None:
        return carrier_of(key) or output_carrier(resolve(key.name))
    return output_carrier(key)


def _is_direction(unary: UnaryExpression[Any]) -> bool:
    return unary.modifier is not None and operators.is_ordering_modifier(unary.modifier)


def sort_keys(sql: Rewriting, keys: Iterable[Any], resolve: Resolve) -> list[Any]:
    def by_term(key: Any, term: Expression) -> Any:
        key = unwrapped(key)
        if isinstance(key, UnaryExpression) and _is_direction(key):
            return UnaryExpression(by_term(key.element, term), modifier=key.modifier)
        return term

    def rewritten(key: Any) -> Any:
        carrier = key_carrier(key, resolve)
        if carrier is None:
            return key
        if carrier.searchable.order is None:
            raise refusals.operation(carrier.label, "ORDER BY", refusals.NEEDS_RANGE)
        return by_term(key, carrier.term(sql, carrier.searchable.order))

    return [rewritten(key) for key in keys]


def identity_term(sql: Rewriting, carrier: Carrier, what: str) -> Expression:
    """Something that is equal just where the values are."""
    if carrier.searchable.grouping is None:
        raise refusals.operation(carrier.label, what, refusals.NEEDS_EXACT)
    return carrier.term(sql, carrier.searchable.grouping)


def identity_keys(sql: Rewriting, keys: Iterable[Any], resolve: Resolve, what: str) -> list[Any]:
    found = [(key, key_carrier(key, resolve)) for key in keys]
    return [identity_term(sql, carrier, what) if carrier else key for key, carrier in found]


def window(sql: Rewriting, over: Over[Any], resolve: Resolve) -> Over[Any]:
    order_by = list(over.order_by if over.order_by is not None else ())
    partition_by = list(over.partition_by if over.partition_by is not None else ())
    for carrier in filter(None, (key_carrier(key, resolve) for key in order_by)):
        if private.has_range_offset(over):
            raise refusals.operation(carrier.label, "a RANGE frame with an offset", "use rows=")
    return private.edited(
        over,
        order_by=ClauseList(*sort_keys(sql, order_by, resolve)),
        partition_by=ClauseList(*identity_keys(sql, partition_by, resolve, "PARTITION BY")),
    )


def counted(sql: Rewriting, function: Function[Any]) -> Function[Any] | None:
    """COUNT(x) or COUNT(DISTINCT x) for a carrier x, or None if it can stay."""
    arguments = arguments_of(function) if function.name.lower() == "count" else []
    if len(arguments) != 1:
        return None
    value, carrier = without_distinct(arguments[0]), output_carrier(arguments[0])
    if carrier is None:
        # Ids may not go through func.distinct(), whose result has no type.
        by_function = isinstance(unwrapped(arguments[0]), Function) and value is not arguments[0]
        return Function("count", value.distinct()) if by_function and ids.ids_of(value) else None
    if carrier_of(arguments[0]):
        return Function("count", carrier.presence(sql))
    return Function("count", identity_term(sql, carrier, "COUNT(DISTINCT)").distinct())


def output(sql: Rewriting, scope: Scope, element: Any, carrier: Carrier) -> Expression:
    if not may_carry(element):
        raise refusals.operation(carrier.label, "a label with another type", "drop its type_=")
    if scope.wanted is None:
        raise refusals.operation(
            carrier.label,
            "passing it from a SELECT to other SQL",
            "load the values, and pass them from Python",
        )
    if isinstance(scope.wanted, Terms):
        return carrier.term(sql, scope.wanted)
    return carrier.ciphertext(sql, scope.grouped)


def exports(sql: Rewriting, scope: Scope) -> list[tuple[str, Expression]]:
    """The terms that a subquery passes on, so that the outer query can search and sort."""
    return [
        (sql.export_name(name, position), carrier.term(sql, index))
        for name, carrier in scope.exports
        for position, index in enumerate(carrier.searchable.readable)
    ]


def export_names(sql: Rewriting, cte: Any) -> list[str]:
    carriers = [(column.name, carrier_of(column)) for column in cte.c]
    return [
        sql.export_name(name, position)
        for name, carrier in carriers
        for position in range(len(carrier.searchable.readable) if carrier else 0)
    ]


def arrange(sql: Rewriting, scope: Scope, resolve: Resolve) -> None:
    """Works out the GROUP BY and ORDER BY of the scope's SELECT."""
    select = scope.statement
    clauses = private.select_clauses(select)
    group_by = _flattened(clauses["group_by"])
    order_by = _flattened(clauses["order_by"])
    sorted_by = [key_carrier(key, resolve) for key in order_by]

    if any(key_carrier(key, resolve) for key in group_by) or (group_by and clauses["having"]):
        group_by = _group_keys(sql, scope, group_by, resolve, bool(clauses["having"]))
    if _is_distinct(sql, scope):
        group_by = _distinct_keys(sql, scope, group_by, any(sorted_by)) or group_by
    order_by = sort_keys(sql, order_by, resolve)
    if group_by or any(sorted_by):
        scope.rewritten = private.with_keys(select, group_by=group_by, order_by=order_by)


def _flattened(keys: Iterable[Any]) -> list[Any]:
    """An entity, a composite or a Bundle arrives as one list of columns."""
    flat = []
    for key in keys:
        is_list = isinstance(key, ClauseList) and not isinstance(key, Tuple)
        flat += _flattened(key.clauses) if is_list else [key]
    return flat


def _all_terms(sql: Rewriting, carrier: Carrier) -> list[Expression]:
    # They are equal within a group; naming them all lets the rest of the SELECT use any.
    return [carrier.term(sql, index) for index in carrier.searchable.readable]


def _keys_for(
    sql: Rewriting, scope: Scope, carrier: Carrier, among: list[Any], what: str
) -> list[Expression]:
    if key_positions(carrier, among) is not None:
        return [carrier.ciphertext(sql), *_all_terms(sql, carrier)]
    identity_term(sql, carrier, what)
    if not isinstance(carrier, ColumnCarrier):
        raise refusals.operation(
            carrier.label, f"{what} on a computed value", "compute it in a subquery first"
        )
    scope.grouped.add(carrier.identity)
    return _all_terms(sql, carrier)


def _group_keys(
    sql: Rewriting, scope: Scope, group_by: list[Any], resolve: Resolve, has_having: bool
) -> list[Any]:
    named = [
        resolve(key.element) if isinstance(key, private.NameReference) else key for key in group_by
    ]
    keys: list[Any] = []
    for key in group_by:
        carrier = key_carrier(key, resolve)
        keys += _keys_for(sql, scope, carrier, named, "GROUP BY") if carrier else [key]
    # MariaDB's HAVING sees only what is selected or grouped, and terms are not selected.
    for carrier in filter(None, map(output_carrier, scope.outputs if has_having else ())):
        if key_positions(carrier, named) is not None:
            keys += _keys_for(sql, scope, carrier, named, "GROUP BY")
    return keys


def _is_distinct(sql: Rewriting, scope: Scope) -> bool:
    first = unwrapped(scope.outputs[0]) if scope.outputs else None
    # `SELECT DISTINCT(a), b` is a DISTINCT on both columns.
    spelled_out = (
        without_distinct(first) is not first
        or "DISTINCT" in private.prefixes(scope.statement).upper()
    )
    on_postgresql = sql.dialect_name == "postgresql"
    return spelled_out or private.is_plain_distinct(scope.statement, on_postgresql)


def _distinct_keys(
    sql: Rewriting, scope: Scope, group_by: list[Any], sorts_by_term: bool
) -> list[Any]:
    """DISTINCT as a GROUP BY, since equal values have different ciphertexts; [] if it can stay."""
    outputs = [without_distinct(element) for element in scope.outputs]
    carriers = [carrier_of(element) for element in outputs]
    loose = [c for c in carriers if c and key_positions(c, outputs) is None]
    # PostgreSQL sorts a DISTINCT only by what it selects.
    sorts_by_unselected = (
        sorts_by_term and any(carriers) and sql.flavour.is_postgresql and scope.wanted != "subquery"
    )
    if not loose and not sorts_by_unselected:
        return []
    if group_by or any(map(_blocks_grouping, outputs)):
        label = next(c.label for c in (*loose, *carriers) if c)
        raise refusals.operation(
            label, "DISTINCT beside GROUP BY, a window or text()", "apply it to a subquery"
        )
    scope.regrouped = True
    keys: list[Any] = []
    for position, carrier in enumerate(carriers, start=1):
        if carrier:
            keys += _keys_for(sql, scope, carrier, outputs, "DISTINCT")
        else:
            keys.append(literal_column(str(position)))
    return keys


def _blocks_grouping(element: Any) -> bool:
    return any(isinstance(part, (Over, TextClause)) for part in visitors.iterate(element))


def check_set_operation(scope: Scope, resolve: Resolve) -> None:
    """Branches must agree on their keys, and only UNION ALL never compares rows."""
    compound: CompoundSelect[Any] = scope.statement
    name = compound.keyword.value
    branches = _leaves(scope)
    for column in zip(*(branch.outputs for branch in branches), strict=False):
        ids.require_alike(column, f"{name} with anything but its own ids")
        carriers = [output_carrier(element) for element in column]
        first = next(filter(None, carriers), None)
        if first is None:
            continue
        if not all(carrier and carrier.source is first.source for carrier in carriers):
            raise refusals.operation(
                first.label, f"{name} with another column", "run the SELECTs one by one"
            )
        keys = {
            carrier and key_positions(carrier, branch.outputs)
            for carrier, branch in zip(carriers, branches, strict=True)
        }
        if name != "UNION ALL" and (len(keys) > 1 or None in keys):
            raise refusals.operation(
                first.label, name, "select the primary key too, or use union_all()"
            )
    clauses = private.select_clauses(compound)
    for key in (*clauses["order_by"], *clauses["group_by"]):
        if carrier := key_carrier(key, resolve):
            raise refusals.operation(
                carrier.label, f"sorting or grouping a {name}", "select from its .subquery()"
            )


def _leaves(scope: Scope) -> list[Scope]:
    return [leaf for branch in scope.branches for leaf in _leaves(branch)] or [scope]
