"""Says which expressions need Python, and whether their columns' declarations allow that."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import Alias, BindParameter, Select, Subquery
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import ClauseList, ColumnClause, FunctionFilter, Over
from sqlalchemy.sql.selectable import CTE, ScalarSelect

from sqla_searchcrypt.indexes.scanning import DEFAULT_ROWS
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.write_state import NewValue
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.comparison import as_bind
from sqla_searchcrypt.sql.ir.conditions import condition_of
from sqla_searchcrypt.sql.ir.context import Context, Strategy
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.syntax import (
    call_in,
    directed,
    flattened,
    innermost,
    name_of,
    operands,
    origins,
    unwrapped,
    without_distinct,
)
from sqla_searchcrypt.sql.runtime.fetching import CandidateLimit
from sqla_searchcrypt.sql.types import refusals


def predicates_in(ctx: Context, element: Any) -> list[ClientPredicate] | None:
    """Lists the predicates that a comparison comes to. It is None for anything else."""
    if not ctx.is_concerned(element) or comparison_of(ctx, element) is None:
        return None
    leaves = [leaf.element for leaf in condition_of(ctx, [element]).leaves()]
    if len(leaves) == 1 and leaves[0] is element:
        return None
    return [leaf for leaf in leaves if isinstance(leaf, ClientPredicate)]


def is_computed(ctx: Context, element: Any) -> bool:
    """Returns whether an expression's value is computed from secrets, so that SQL cannot use it."""
    element = unwrapped(without_distinct(element))
    if not ctx.is_concerned(element) or ctx.encrypted(element) or as_bind(element) is not None:
        return False
    return ctx.remembered("computed", element, lambda: _is_computed(ctx, element))


def _is_computed(ctx: Context, element: Any) -> bool:
    if getattr(element, "operator", None) is operators.exists:
        return False
    if (predicates := predicates_in(ctx, element)) is not None:
        return any(predicate.refusal for predicate in predicates)
    if isinstance(element, (Over, FunctionFilter)):
        return is_computed(ctx, element.element if isinstance(element, Over) else element.func)
    name, arguments = call_in(element)
    if name == "count" and len(arguments) == 1:
        column = ctx.encrypted_output(arguments[0])
        if column and without_distinct(arguments[0]) is not arguments[0]:
            return not (column.searchable.grouping or column.searchable.scan)
        if column and column.searchable.spans_owners:
            return True  # Only Python knows whose values have been erased.
        return is_computed(ctx, arguments[0]) and not _has_ranks(ctx, arguments[0])
    if isinstance(element, (ColumnClause, ScalarSelect)):
        return any(is_computed(ctx, inner) for inner in operands(element))
    return any(is_secret(ctx, operand) for operand in operands(element))


def _has_ranks(ctx: Context, argument: Any) -> bool:
    is_distinct = without_distinct(argument) is not argument
    return is_distinct and not isinstance(candidate_limit(ctx, argument, ""), Exception)


def is_secret(ctx: Context, element: Any) -> bool:
    """Returns whether an operand is encrypted or computed. SQL can test a searchable boolean."""
    if (column := ctx.encrypted_output(element)) is None:
        return is_computed(ctx, element)
    can_test = column.searchable.equality or column.searchable.scan
    return not (column.field.codec.python_type is bool and can_test)


def columns_in(
    ctx: Context, element: Any, summed: bool = False
) -> Iterator[tuple[EncryptedExpr, bool]]:
    """Yields the encrypted values in an expression, and whether each is inside an aggregate."""
    element = unwrapped(element)
    if column := ctx.encrypted(element):
        yield column, summed
    elif ctx.is_concerned(element):
        for operand in operands(element):
            yield from columns_in(ctx, operand, summed or volatility.is_aggregate(element))


def label_of(ctx: Context, *elements: Any) -> str:
    """Names the encrypted columns in some expressions, or else all those of the statement."""
    found = [column.label for element in elements for column, _ in columns_in(ctx, element)]
    return ", ".join(dict.fromkeys(found or sorted(ctx.labels)))


def candidate_limit(ctx: Context, element: Any, what: object) -> CandidateLimit | Exception:
    """Returns how many rows may be decrypted to filter or sort by an expression, or the refusal.

    A column allows it by `Scan()`, or by a range index, which shows more than any search can. For
    an aggregate, whose rows an output would decrypt anyway, any index will do.
    """
    max_rows = []
    for column, summed in _secret_columns(ctx, element, False):
        searchable = column.searchable
        has_index = searchable.order or searchable.buckets or (summed and searchable.readable)
        if not (searchable.scan or has_index):
            return refusals.needs_scan(column.label, what)
        max_rows.append(searchable.scan.max_rows if searchable.scan else DEFAULT_ROWS)
    return CandidateLimit(min(max_rows, default=DEFAULT_ROWS), "raise Scan(max_rows=…)")


def _secret_columns(
    ctx: Context, element: Any, summed: bool
) -> Iterator[tuple[EncryptedExpr, bool]]:
    """Is as `columns_in`, but leaves out comparisons that their own indexes allow."""
    element = unwrapped(without_distinct(element))
    if column := ctx.encrypted(element):
        yield column, summed or volatility.is_aggregate(element)
    elif is_computed(ctx, element) or not isinstance(element, ColumnClause | ScalarSelect):
        for operand in _flat(operands(element)):
            if ctx.encrypted(operand) or is_computed(ctx, operand):
                yield from _secret_columns(ctx, operand, summed or volatility.is_aggregate(element))


def needs_python(ctx: Context, element: Any) -> bool:
    """Returns whether SQL cannot give an expression's value or cell without Python's help."""
    element = unwrapped(element)
    return ctx.remembered("python", element, lambda: _needs_python(ctx, element))


def _needs_python(ctx: Context, element: Any) -> bool:
    column = ctx.encrypted(element)
    if isinstance(element, (ClientPredicate, NewValue)) or is_computed(ctx, element):
        return True
    if isinstance(element, BindParameter) and ctx.withheld & private.bind_keys(element):
        return True
    if isinstance(element, ScalarSelect):
        return is_packed(ctx, element.element)
    if isinstance(element, ColumnClause):
        return False
    if (column and column.needs_ranks) or (not column and predicates_in(ctx, element)):
        return True
    if isinstance(element, Over):
        order = (directed(key)[0] for key in flattened(element.order_by))
        if any(key_needs_python(ctx, key, sorts=True) for key in order):
            return True
        if any(key_needs_python(ctx, key) for key in flattened(element.partition_by)):
            return True
    name, arguments = call_in(element)
    if name == "count" and arguments and without_distinct(arguments[0]) is not arguments[0]:
        return key_needs_python(ctx, without_distinct(arguments[0]))
    children = [*arguments, *_filters_of(element)] if name else _flat(element.get_children())
    if not column and name != "count" and predicates_in(ctx, element) is None:
        # A bare boolean is compared with true.
        booleans = [unwrapped(c) for c in children if ctx.encrypted(c) and not is_secret(ctx, c)]
        children += [found for boolean in booleans for found in predicates_in(ctx, boolean) or ()]
    return any(needs_python(ctx, without_distinct(child)) for child in children)


def _filters_of(call: Any) -> list[Any]:
    call = call.element if isinstance(call, Over) else call
    return [call.criterion] if isinstance(call, FunctionFilter) else []


def _flat(elements: Iterable[Any]) -> list[Any]:
    """Spreads lists and tuples into their members."""
    found = []
    for element in map(unwrapped, elements):
        is_list = (
            isinstance(element, ClauseList) or getattr(element, "operator", None) is operators.and_
        )
        found += _flat(element.clauses) if is_list else [element]
    return found


def condition_needs_python(ctx: Context, clauses: Sequence[Any]) -> bool:
    return any(needs_python(ctx, leaf.element) for leaf in condition_of(ctx, clauses).leaves())


def key_needs_python(ctx: Context, key: Any, sorts: bool = False) -> bool:
    """Returns whether SQL cannot group by an expression, or sort by it, without Python's help."""
    if column := ctx.encrypted(key):
        index = column.searchable.order if sorts else column.searchable.grouping
        return index is None or needs_python(ctx, key)
    return needs_python(ctx, key)


def independent(ctx: Context, keys: Sequence[Any]) -> list[Any]:
    """Leaves out the grouping keys whose own row's primary key is among the others."""
    present = [origins(key) for key in keys]

    def follows(key: Any) -> bool:
        routes, column = origins(key), ctx.encrypted(key)
        if routes is None or len(routes) > 1 or (column and not column.is_stored):
            return False
        *path, table, _ = routes[0]
        wanted = [((*path, table, part.name),) for part in table.primary_key]
        return bool(wanted) and routes not in wanted and all(part in present for part in wanted)

    return [key for key in keys if not follows(key)]


def is_packed(ctx: Context, select: Any) -> bool:
    """Returns whether a subquery is to send its candidates, for Python to finish it."""
    select = innermost(select)
    if ctx.strategy is not Strategy.EVERYTHING or not isinstance(select, Select):
        return False
    if private.row_lock(select) is not None or not select_needs_python(ctx, select):
        return False
    # A look-up names the rows of a page, which lets the database use them as keys.
    sources = {
        name_of(s) for clause in private.where_of(select) for s in private.sources_of(clause)
    }
    may_be_correlated = len(sources) > 1
    return may_be_correlated or not private.has_row_limit(select)


def select_needs_python(ctx: Context, select: Any) -> bool:
    """Returns whether a subquery, as the application wrote it, has work for Python."""

    def find() -> bool:
        clauses, outputs = private.select_clauses(select), private.outputs_of(select)
        conditions = [*private.where_of(select), *clauses["having"], *private.inner_ons(select)]
        order = [directed(key)[0] for key in flattened(clauses["order_by"])]
        keys = [*flattened(clauses["group_by"]), *(outputs if private.is_distinct(select) else ())]
        inner = sole_subquery(private.named_sources(select))
        return (
            condition_needs_python(ctx, conditions)
            or any(needs_python(ctx, output) for output in outputs)
            or any(key_needs_python(ctx, key, sorts=True) for key in order)
            or any(key_needs_python(ctx, key) for key in independent(ctx, keys))
            or (inner is not None and select_needs_python(ctx, inner))
        )

    return ctx.remembered("select", select, find)


def sole_subquery(froms: Sequence[Any]) -> Any:
    """Returns the SELECT that is a whole FROM clause, if there is one."""
    if len(set(map(name_of, froms))) != 1 or not isinstance(froms[0], (Subquery, CTE, Alias)):
        return None
    select = innermost(froms[0])
    is_plain = isinstance(select, Select) and not getattr(froms[0], "recursive", False)
    return select if is_plain else None
