"""Reads and edits what SQLAlchemy keeps private in its expressions.

This folder is all that an upgrade of SQLAlchemy can break, and `names.py` notices when one has.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from types import FunctionType
from typing import Any, TypeVar

from sqlalchemy import Column, Connection, Join, Table
from sqlalchemy.sql import coercions, elements, lambdas, roles, visitors
from sqlalchemy.sql.elements import BindParameter, ClauseElement, ColumnClause, ColumnElement
from sqlalchemy.sql.selectable import FromClauseAlias, GenerativeSelect
from sqlalchemy.types import NULLTYPE, TypeEngine

T = TypeVar("T")

_MARK = "searchcrypt tenant"
_MUTABLE_TYPE = "_ext_mutable_orig_type"

ORDERED_CALLS = (elements.WithinGroup, getattr(elements, "AggregateOrderBy", elements.WithinGroup))
LabelReference = elements._label_reference
NameReference = elements._textual_label_reference


class SiblingColumn(Column[Any]):
    """A column of terms. It is never mapped, and `select(table)` leaves it out."""

    inherit_cache = True

    def __init__(self, *args: Any, **kw: Any) -> None:
        super().__init__(*args, **{**kw, "_omit_from_statements": True})

    def _make_proxy(self, selectable: Any, *args: Any, **kw: Any) -> Any:
        key, proxy = super()._make_proxy(selectable, *args, **kw)
        # A subquery has this column only if it was selected by name.
        is_alias = isinstance(selectable, FromClauseAlias)
        proxy._omit_from_statements = is_alias and self._omit_from_statements
        return key, proxy


def edited(element: T, /, **changes: Any) -> T:
    """A shallow copy of an expression or statement, with some attributes replaced."""
    copy = element._clone(maintain_key=True)  # type: ignore[attr-defined]
    for name, value in changes.items():
        setattr(copy, name, value)
    return copy  # type: ignore[no-any-return]


def resolved(element: Any) -> Any:
    """The expression behind a lambda."""
    return element._resolved if isinstance(element, lambdas.LambdaElement) else element


def raw_column(name: str, table: Any, type_: TypeEngine[Any] | None = None) -> ColumnClause[Any]:
    """`table.name` as the database holds it, with no encrypted type on it."""
    return ColumnClause(name, type_=type_, _selectable=table)


def selected_as(column: ColumnClause[Any]) -> list[Any]:
    """What a column of an alias or subquery stands for: one expression for each UNION branch."""
    inner = () if isinstance(column.table, Table) else column._proxies
    return [branch for branch in inner if "weight" in branch._annotations] or list(inner[:1])


def outputs_of(select: Any) -> list[ColumnElement[Any]]:
    """What a SELECT returns when it is part of another statement."""
    return list(select._all_selected_columns)


def unattached(column: Column[Any]) -> Column[Any]:
    """A copy that can join a table, whether or not the original has."""
    return column._copy()


def overrides(type_: TypeEngine[Any], method: str, base: type) -> bool:
    return getattr(type(type_), method) is not getattr(base, method)


def has_bind_expression(type_: TypeEngine[Any]) -> bool:
    return bool(type_._has_bind_expression)


def begin(connection: Connection) -> None:
    """Begins SQLAlchemy's transaction as a statement would, so that its events come first."""
    if connection.get_transaction() is None:
        connection._autobegin()


@contextmanager
def handling_errors(connection: Connection, cursor: Any = None) -> Iterator[None]:
    """Has SQLAlchemy wrap the driver's errors, and notice a lost connection."""
    try:
        yield
    except BaseException as error:
        connection._handle_dbapi_exception(error, None, None, cursor, None)


def driver_connection(connection: Connection) -> Any:
    """Returns the driver's own connection, which the pool no longer knows after `detach()`."""
    adapted: Any = connection.connection.dbapi_connection
    return connection.dialect.get_driver_connection(adapted)


def run_unlogged(connection: Connection, sql: str) -> Sequence[Any]:
    """Runs SQL as SQLAlchemy runs its own BEGIN, with no event, and returns any rows."""
    raw = connection.connection
    with handling_errors(connection), closing(raw.cursor()) as cursor:
        cursor.execute(sql)
        return cursor.fetchall() if cursor.description else ()


def has_no_type(element: Any) -> bool:
    """False for what is no value at all, such as a function's list of arguments."""
    return hasattr(element, "type") and bool(element.type._isnull)


def variants(type_: TypeEngine[Any]) -> list[TypeEngine[Any]]:
    return list(type_._variant_mapping.values())


def variant_on(database: str, type_: TypeEngine[Any]) -> TypeEngine[Any]:
    """Returns what `with_variant` chose for a dialect's name, or else the type itself."""
    return type_._variant_mapping.get(database, type_)


def forget_type(column: Column[Any]) -> None:
    """Drops what a column has remembered of a type that has been replaced."""
    vars(column).pop("comparator", None)
    column._reset_memoizations()


def set_type(column: Column[Any], type_: TypeEngine[Any]) -> None:
    """Replaces a column's type, and lets one such as Enum follow the column into its table."""
    column.type = type_
    column._set_type(type_)


def attach(item: Any, parent: Any) -> None:
    item._set_parent_with_dispatch(parent)


def references_to(column: Column[Any]) -> list[Any]:
    """The foreign keys that were declared before the column that they refer to."""
    found: list[Any] = []
    column._setup_on_memoized_fks(found.append)
    return found


def resolved_target(foreign_key: Any) -> Any:
    """The column that a foreign key refers to, if that has been declared yet."""
    return vars(foreign_key).get("column")


def keep_from_copies(index: Any) -> None:
    """Keeps `to_metadata` from copying an Index, since the new table makes its own."""
    index._column_flag = True


def is_anonymous(bind: BindParameter[Any]) -> bool:
    return bind.unique and isinstance(bind.key, elements._truncated_label)


def bind_keys(bind: BindParameter[Any]) -> set[str]:
    """The keys of a parameter and of those that it is a copy of."""
    return {original.key for original in bind._cloned_set}


def is_orm_statement(statement: Any) -> bool:
    return bool(statement._annotations or statement._propagate_attrs)


def target_mapper(statement: Any) -> Any:
    entity = statement.table._annotations.get("parententity")
    return entity and entity.mapper


def as_assignment_key(key: Any) -> Any:
    """A name as it is, and a mapped attribute as its column."""
    return coercions.expect(roles.DMLColumnRole, key)


def as_expression(value: Any) -> Any:
    """Multi-row VALUES and upserts keep their values as they were given."""
    if coercions._is_literal(value):
        return BindParameter(None, value, type_=NULLTYPE, unique=True)
    return coercions.expect(roles.ExpressionElementRole, value)


def assigned_expressions(write: Any) -> list[Any]:
    """The columns and values in VALUES or SET, or the columns that an INSERT selects."""
    rows = [write._values or {}, *(row for batch in write._multi_values for row in batch)]
    rows.append(dict(getattr(write, "_ordered_values", None) or ()))  # SQLAlchemy 2.0
    found = [part for row in rows if isinstance(row, dict) for pair in row.items() for part in pair]
    select = getattr(write, "select", None)
    return found if select is None else [*found, *select.selected_columns]


def without_sibling_defaults(write: T) -> T:
    """A bare `return_defaults()` means every column, so this names all but the siblings."""
    given: Any = write
    if not given._return_defaults or given._return_defaults_columns:
        return write
    columns = [column for column in given.table.c if not isinstance(column, SiblingColumn)]
    if len(columns) == len(given.table.c):
        return write
    return edited(write, _return_defaults_columns=columns)


def select_clauses(select: Any) -> dict[str, Any]:
    return {
        "group_by": select._group_by_clauses,
        "having": getattr(select, "_having_criteria", ()),
        "order_by": select._order_by_clauses,
    }


def with_keys(select: T, *, group_by: Iterable[Any], order_by: Iterable[Any]) -> T:
    return edited(select, _group_by_clauses=tuple(group_by), _order_by_clauses=tuple(order_by))


def is_plain_distinct(select: Any, on_postgresql: bool) -> bool:
    """DISTINCT over whole rows; only PostgreSQL heeds DISTINCT ON."""
    keyed = select._distinct_on or getattr(select, "_pre_columns_clause", None) is not None
    return bool(select._distinct and not (keyed and on_postgresql))


def has_range_offset(over: Any) -> bool:
    """Whether a window's frame is a RANGE such as `5 PRECEDING`."""
    frame = over.range_
    if isinstance(frame, tuple):  # SQLAlchemy 2.0
        return any(type(edge) is int for edge in frame)
    return frame is not None and (frame.lower_bind is not None or frame.upper_bind is not None)


def prefixes(select: Any) -> str:
    """Returns the words that `prefix_with()` puts after SELECT, without comments."""
    return _words(select._prefixes)


def suffixes(select: Any) -> str:
    """Returns the words that `suffix_with()` puts at the end, without comments."""
    return _words(select._suffixes)


def _words(texts: Iterable[Any]) -> str:
    written = " ".join(getattr(text, "text", "?") for text, _ in texts)
    # MySQL runs what is inside /*! … */.
    return " ".join(re.sub(r"(?s)/\*(?!M?!).*?\*/|--[^\n]*", " ", written).upper().split())


def row_lock(statement: Any) -> Any:
    """The FOR UPDATE of a SELECT, if any."""
    return getattr(statement, "_for_update_arg", None)


def locked_sources(lock: Any) -> list[Any]:
    """What the OF of a FOR UPDATE names."""
    return [source for named in lock.of or () for source in named._from_objects]


def attributes_of(element: Any) -> list[Any] | None:
    """Lists all that defines an expression, or returns None if SQLAlchemy does not know."""
    listed = getattr(element, "_traverse_internals", None)
    if not listed or not type(element).__module__.startswith("sqlalchemy."):
        return None
    return [getattr(element, name) for name, _ in listed if name != "_annotations"]


def column_expression(element: Any) -> Any:
    """Returns what SQLAlchemy selects for an output, whose type may wrap it in more SQL."""
    type_ = element.type
    return type_.column_expression(element) if type_._has_column_expression else element


def distinct_on(select: Any) -> list[Any]:
    """Lists the keys of PostgreSQL's DISTINCT ON, however the application gave them."""
    extension = getattr(select, "_pre_columns_clause", None)
    return [*select._distinct_on, *getattr(extension, "_distinct_on", ())]


def frame_of(over: Any) -> tuple[bool, list[tuple[int, Any] | None]] | None:
    """Returns whether a window's frame is by ROWS, and the sign and the distance of each end.

    An unbounded end is None. The whole is None for a frame by GROUPS, or with EXCLUDE.
    """
    frame = over.range_ if over.rows is None else over.rows
    if getattr(over, "groups", None) is not None or getattr(over, "exclude", None):
        return None
    ends: list[tuple[int, Any] | None] = [None, (0, None)]
    if isinstance(frame, tuple):  # SQLAlchemy 2.0
        named = {"RANGE_UNBOUNDED": None, "RANGE_CURRENT": (0, None)}
        ends = [(end, None) if type(end) is int else named[end.name] for end in frame]
    elif frame is not None:
        signs = {"PRECEDING": -1, "CURRENT": 0, "FOLLOWING": 1}
        given = ((frame.lower_type, frame.lower_bind), (frame.upper_type, frame.upper_bind))
        ends = [(signs[kind.name], bind) if kind.name in signs else None for kind, bind in given]
    return over.rows is not None, ends


def where_of(statement: Any) -> list[Any]:
    return list(statement._where_criteria)


def sources_of(element: Any) -> list[Any]:
    return list(element._from_objects)


def named_sources(select: Any) -> list[Any]:
    """Lists the tables and subqueries that a SELECT names, before the ORM has completed it."""
    parts = (*select._all_selected_columns, *select._where_criteria, *select._from_obj)
    joined = [target for target, *_ in select._setup_joins]
    return [*(source for part in parts for source in part._from_objects), *joined]


def inner_ons(select: Any) -> list[Any]:
    """Lists the ON clauses that the application has written for a SELECT's inner joins."""
    ons = [on for _, on, _, flags in select._setup_joins if not flags["isouter"]]
    joins = (s for source in select._from_obj for s in source._from_objects if isinstance(s, Join))
    ons += [join.onclause for join in joins if not join.isouter]
    return [on for on in ons if isinstance(on, ColumnElement)]


def with_only(select: T, *, limit: bool, **clauses: Iterable[Any]) -> T:
    """Returns a SELECT with another WHERE, GROUP BY, HAVING and ORDER BY, and perhaps no LIMIT."""
    changes: dict[str, Any] = {
        "_where_criteria": tuple(clauses.get("where", ())),
        "_group_by_clauses": tuple(clauses.get("group_by", ())),
        "_having_criteria": tuple(clauses.get("having", ())),
        "_order_by_clauses": tuple(clauses.get("order_by", ())),
    }
    if not limit:
        changes |= {"_limit_clause": None, "_offset_clause": None, "_fetch_clause": None}
    return edited(select, **changes)


def without_lock(select: T) -> T:
    return edited(select, _for_update_arg=None)


def page_of(select: Any) -> tuple[Any, Any] | None:
    """Returns a SELECT's LIMIT and OFFSET, or None if it fetches ties or a percentage."""
    if any((select._fetch_clause_options or {}).values()):
        return None
    limit = select._limit_clause if select._fetch_clause is None else select._fetch_clause
    return limit, select._offset_clause


def has_row_limit(select: Any) -> bool:
    return isinstance(select, GenerativeSelect) and select._has_row_limiting_clause


def is_distinct(select: Any) -> bool:
    return bool(select._distinct or getattr(select, "_pre_columns_clause", None) is not None)


def has_extensions(select: Any) -> bool:
    """Returns whether the application has added clauses of its own, other than by text."""
    points = ("_post_select_clause", "_post_criteria_clause", "_post_body_clause")
    added = any(getattr(select, point, None) is not None for point in points)
    has_other_prefix = getattr(select, "_pre_columns_clause", None) is not None
    return bool(added or select._statement_hints or (has_other_prefix and not distinct_on(select)))


def from_select_names(insert: Any) -> list[str]:
    return list(getattr(insert, "_select_names", None) or ())


def from_select(insert: T, names: list[str], select: ClauseElement) -> T:
    return edited(insert, _select_names=names, select=select)


def replace_columns(item: Any, columns: list[Any], table: Table) -> None:
    """Points an attached Index or UniqueConstraint at other columns or sort keys."""
    item._columns = type(item._columns)()
    for remembered in ("columns", "c"):
        vars(item).pop(remembered, None)
    for key in columns:
        for part in visitors.iterate(key):
            if isinstance(part, ColumnClause) and part.key in table.c:
                item._columns.add(table.c[part.key])
                break
    if hasattr(item, "expressions"):
        item.expressions = item._table_bound_expressions = columns


def is_from_column_flag(item: Any) -> bool:
    """Whether an Index or constraint came from `index=True` or `unique=True`."""
    return bool(item._column_flag)


def loading_state(execution_options: Any) -> Any:
    """The ORM object for which a statement lazily loads or refreshes something, if any."""
    options = execution_options.get("_sa_orm_load_options")
    return options and (options._lazy_loaded_from or options._refresh_state)


@contextmanager
def unlogged(connection: Any) -> Iterator[None]:
    """Keeps one connection's parameters and rows out of the `echo` log."""
    echo, connection._echo = connection._echo, False
    try:
        yield
    finally:
        connection._echo = echo


def mark_of(state: Any) -> Any:
    """The mark that `set_mark` left on an ORM object's state, or None."""
    return state.callables.get(_MARK)


def set_mark(state: Any, mark: bytes) -> None:
    # The one part of a state that both merge() and pickling carry over, and no serialiser reads.
    state.callables = {**state.callables, _MARK: mark}


def evaluates_in_session(statement: Any) -> bool:
    """Whether the ORM applies this statement's WHERE to the objects that it holds."""
    found = getattr(statement, "_annotations", {})
    return found.get("synchronize_session") == "evaluate" and found.get("dml_strategy") == "orm"


def mutable_listeners(mapper: Any) -> list[Any]:
    """The functions by which `as_mutable` and `associate_with` look through a mapper's columns."""
    wrappers = (f for f in mapper.dispatch.mapper_configured if isinstance(f, FunctionType))
    wrapped = (
        f.__closure__[f.__code__.co_freevars.index("fn")].cell_contents
        for f in wrappers
        if f.__closure__ and f.__module__ == "sqlalchemy.orm.events"
    )
    return [f for f in wrapped if getattr(f, "__module__", None) == "sqlalchemy.ext.mutable"]


@contextmanager
def keeping_mutable_type(column: Any) -> Iterator[None]:
    """`as_mutable` notes its type on the column, and a copy of the type would overwrite that."""
    original = column.info.get(_MUTABLE_TYPE)
    yield
    if original is not None:
        column.info[_MUTABLE_TYPE] = original


def raw_rows(result: Any, size: int) -> Sequence[Any]:
    """Fetches rows as the driver gives them, since making a Row of each would double the cost."""
    return result._fetchmany_impl(size)  # type: ignore[no-any-return]
