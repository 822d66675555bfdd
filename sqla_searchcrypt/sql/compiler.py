"""Where this package meets SQLAlchemy's compiler.

It works on the final Core statement, after the ORM has added its joins, criteria and subqueries.
The guard is an allow-list: each use that is known to be right is rewritten into plain columns and
parameters, so an encrypted column or value that still reaches the compiler is refused.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

from sqlalchemy.exc import CompileError
from sqlalchemy.sql import operators
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.elements import (
    BooleanClauseList,
    ColumnClause,
    ColumnElement,
    Grouping,
    Label,
    Null,
    _truncated_label,
)
from sqlalchemy.types import NULLTYPE

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql import execution, ids, internals, predicates, refusals, selects, writes
from sqla_searchcrypt.sql.carriers import (
    carrier_of,
    ciphertext_type_of,
    unwrapped,
)
from sqla_searchcrypt.sql.comparators import ThroughIndex
from sqla_searchcrypt.sql.plan import Plan
from sqla_searchcrypt.sql.rewriting import Rewriting, Scope
from sqla_searchcrypt.sql.storage import wire_type
from sqla_searchcrypt.sql.types import CiphertextType, IdType

if TYPE_CHECKING:
    _Compiler = Any
else:
    _Compiler = object


class _Stray(UnsupportedQuery):
    """Raised at the column, and reworded by the innermost operation that knows its own name."""

    def __init__(self, label: str) -> None:
        super().__init__(*refusals.operation(label, "this operation").args)
        self.label = label


def _naming(what: str, render: Callable[..., str], *args: Any, **kw: Any) -> str:
    try:
        return render(*args, **kw)
    except _Stray as stray:
        raise refusals.operation(stray.label, what) from None


class Guard(_Compiler):  # type: ignore[misc]
    """Comes before the dialect's own compiler class."""

    searchcrypt_plan: Plan | None = None
    column_keys: Any
    _protected = False
    _expected_cells: frozenset[str] = frozenset()

    def __init__(self, *args: Any, **kw: Any) -> None:
        super().__init__(*args, **kw)
        if self._protected:
            self._register_inputs(self._sql.plan)
            self.searchcrypt_plan = self._sql.plan
            execution.install(self.dialect)

    @cached_property
    def _sql(self) -> Rewriting:
        def rendered_name(name: str) -> str:
            anonymous = isinstance(name, _truncated_label)
            return self._truncated_identifier("colident", name) if anonymous else name

        return Rewriting(self.dialect.name, self.for_executemany, rendered_name)

    def _register_inputs(self, plan: Plan) -> None:
        """Has SQLAlchemy find the values of binds that are no longer in the SQL."""
        sent = set(self.bind_names.values())
        for source in plan.inputs:
            # With no type, since the same name may also be sent for a plain column.
            bind = internals.edited(source.bind, type=NULLTYPE)
            source.name = self._truncate_bindparam(bind)
            if source.name not in sent:
                plan.unsent.add(source.name)
                self.binds.setdefault(source.name, bind)
            elif self.binds[source.name]._is_crud and not bind.unique:
                raise CompileError(
                    f"bindparam() name {source.name!r} is reserved for the VALUES or SET clause;"
                    " use a name other than the column's"
                )
            if self._cache_key_bind_match:
                matches, by_key = self._cache_key_bind_match
                for original in bind._cloned_set:
                    if original.key in by_key:
                        matches[by_key[original.key]].append(bind)

    def _resolve(self, name: str, in_columns: bool = False) -> Any:
        state = self.stack[-1].get("compile_state") if self.stack else None
        return state and internals.named_expression(state, name, in_columns)

    @property
    def _is_bare_expression(self) -> bool:
        """As in `str(column)`, which must not fail and cannot be executed."""
        return not self.stack and isinstance(self.statement, ColumnElement)

    # Columns and values

    def visit_column(self, column: Any, **kw: Any) -> str:
        type_ = ciphertext_type_of(column)
        if type_ or isinstance(column.type, IdType):
            self._protected = True
        # For text().columns() and from_statement(), a column only describes the result.
        textual = self._textual_ordered_columns or self._loose_column_name_matching
        describes = textual and kw.get("add_to_result_map") is not None
        if type_ and not describes and not self._is_bare_expression:
            raise _Stray(type_.searchable.field.label)
        return super().visit_column(column, **kw)  # type: ignore[no-any-return]

    def visit_bindparam(self, bind: Any, **kw: Any) -> str:
        if isinstance(bind.type, IdType):
            self._protected = True
        elif isinstance(bind.type, writes.CellType):
            bind = self._as_cell(bind, bind.type.name, kw)
        elif isinstance(bind.type, CiphertextType) and not self._is_bare_expression:
            if not (bind._is_crud and bind.key in self._expected_cells):
                raise _Stray(bind.type.searchable.field.label)
            bind = self._as_cell(bind, bind.key, kw)
        return super().visit_bindparam(bind, **kw)  # type: ignore[no-any-return]

    def _as_cell(self, bind: Any, name: str, kw: dict[str, Any]) -> Any:
        """The bind, under the name by which the plan replaces its plaintext with a ciphertext."""
        if kw.get("literal_binds") or kw.get("literal_execute"):
            raise refusals.operation(
                bind.type.searchable.field.label, "a write with literal_binds", "execute it"
            )
        cell = internals.edited(bind, type=wire_type(bind.type.is_text), literal_execute=False)
        self.bind_names[cell] = name
        return cell

    # Operations

    def visit_binary(self, binary: Any, **kw: Any) -> str:
        if self._is_bare_expression and not isinstance(binary.operator, ThroughIndex):
            return super().visit_binary(binary, **kw)  # type: ignore[no-any-return]
        literal_binds = bool(kw.get("literal_binds"))
        if predicates.is_encrypted_comparison(binary):
            self._protected = True
            rewritten = predicates.rewrite(
                self._sql, binary, filtering=False, literal_binds=literal_binds
            )
            return self.process(rewritten, **kw)  # type: ignore[no-any-return]
        decoded = ids.rewrite(self._sql, binary, literal_binds)
        if isinstance(decoded, Grouping):
            return self.process(decoded, **kw)  # type: ignore[no-any-return]
        what = refusals.operator_name(binary.operator)
        return _naming(what, super().visit_binary, binary if decoded is None else decoded, **kw)

    def _as_filter(self, clause: Any, literal_binds: bool) -> Any:
        """Rewrites the comparisons that only AND and OR separate from a WHERE or HAVING."""
        inner = predicates.as_condition(unwrapped(clause))
        if isinstance(inner, BooleanClauseList):
            parts = [self._as_filter(part, literal_binds) for part in inner.clauses]
            if all(new is old for new, old in zip(parts, inner.clauses, strict=True)):
                return clause
            return Grouping(internals.edited(inner, clauses=tuple(parts)))
        if not predicates.is_encrypted_comparison(inner):
            return clause
        self._protected = True
        return predicates.rewrite(self._sql, inner, filtering=True, literal_binds=literal_binds)

    def _generate_delimited_and_list(self, clauses: Any, **kw: Any) -> str:
        clauses = [self._as_filter(clause, bool(kw.get("literal_binds"))) for clause in clauses]
        return super()._generate_delimited_and_list(clauses, **kw)  # type: ignore[no-any-return]

    def visit_expression_clauselist(self, clauselist: Any, **kw: Any) -> str:
        what = refusals.operator_name(clauselist.operator)
        if isinstance(clauselist, BooleanClauseList):
            conditions = tuple(map(predicates.as_condition, clauselist.clauses))
            clauselist = internals.edited(clauselist, clauses=conditions)
        else:
            ids.refuse_any(clauselist.clauses, what)
        return _naming(what, super().visit_expression_clauselist, clauselist, **kw)

    def visit_unary(self, unary: Any, **kw: Any) -> str:
        ids.check_unary(unary)
        if unary.operator is operators.exists:
            kw["searchcrypt_wanted"] = "unread"
        elif unary.operator is operators.inv and carrier_of(unary.element):
            condition = Grouping(predicates.as_condition(unary.element))
            unary = internals.edited(unary, element=condition)
        return super().visit_unary(unary, **kw)  # type: ignore[no-any-return]

    def visit_function(self, function: Any, **kw: Any) -> str:
        ids.check_function(function)
        if (count := selects.counted(self._sql, function)) is not None:
            self._protected = True
            function = count
        return _naming(f"{function.name}()", super().visit_function, function, **kw)

    def visit_over(self, over: Any, **kw: Any) -> str:
        resolve = partial(self._resolve, in_columns=bool(kw.get("within_columns_clause")))
        return super().visit_over(selects.window(self._sql, over, resolve), **kw)  # type: ignore[no-any-return]

    def visit_cast(self, cast: Any, **kw: Any) -> str:
        if not isinstance(unwrapped(cast.clause), Null):
            ids.require_alike([cast, cast.clause], "CAST")
            if isinstance(cast.type, CiphertextType):
                raise refusals.operation(cast.type.searchable.field.label, "CAST")
        return _naming("CAST", super().visit_cast, cast, **kw)

    def visit_case(self, case: Any, **kw: Any) -> str:
        ids.refuse_any([case.value], "CASE with value=")
        results = [result for _, result in case.whens]
        ids.require_alike(results if case.else_ is None else [*results, case.else_], "CASE")
        if case.value is None:
            whens = [(predicates.as_condition(when), result) for when, result in case.whens]
            case = internals.edited(case, whens=whens)
        return _naming("CASE", super().visit_case, case, **kw)

    def visit_id_pair(self, pair: Any, **kw: Any) -> str:
        self._protected = True
        return self.process(pair.as_text(), **kw)  # type: ignore[no-any-return]

    def visit_tuple(self, items: Any, **kw: Any) -> str:
        return _naming("a tuple comparison", super().visit_tuple, items, **kw)

    # SELECT

    def _in_scope(self, scope: Scope, render: Callable[..., str], *args: Any, **kw: Any) -> str:
        self._sql.scopes.append(scope)
        try:
            return render(*args, **kw)
        finally:
            self._sql.scopes.pop()

    def _scope_for(self, select: Any, kw: dict[str, Any]) -> Scope:
        scope = Scope(select, kw.pop("searchcrypt_wanted", None))
        if kw.get("compound_index") is not None:
            self._sql.scopes[-1].branches.append(scope)
            scope.wanted = self._sql.scopes[-1].wanted
        elif scope.wanted is None and not self.stack:
            scope.wanted = "result"
        elif scope.wanted is None and kw.get("asfrom"):
            scope.wanted = "subquery"
        return scope

    def visit_select(self, select: Any, **kw: Any) -> str:
        scope = self._scope_for(select, kw)
        return self._in_scope(scope, super().visit_select, select, **kw)

    def visit_compound_select(self, compound: Any, **kw: Any) -> str:
        scope = self._scope_for(compound, kw)
        return self._in_scope(scope, super().visit_compound_select, compound, **kw)

    def visit_textual_select(self, textual: Any, **kw: Any) -> str:
        self._scope_for(textual, kw).outputs = list(textual.selected_columns)
        return super().visit_textual_select(textual, **kw)  # type: ignore[no-any-return]

    def group_by_clause(self, select: Any, **kw: Any) -> str:
        # For a set operation this is always called, once its branches are known.
        if self._sql.scopes[-1].branches:
            selects.check_set_operation(self._sql.scopes[-1], self._resolve)
        return _naming("GROUP BY", super().group_by_clause, select, **kw)

    def order_by_clause(self, select: Any, **kw: Any) -> str:
        return _naming("ORDER BY", super().order_by_clause, select, **kw)

    def _setup_select_stack(self, select: Any, compile_state: Any, *args: Any) -> Any:
        froms = super()._setup_select_stack(select, compile_state, *args)
        scope = self._sql.scopes[-1]
        scope.statement = select
        scope.outputs = [entry[3] for entry in compile_state.columns_plus_names]
        selects.arrange(self._sql, scope, self._resolve)
        return froms

    def get_select_precolumns(self, select: Any, **kw: Any) -> str:
        if self._sql.scopes[-1].regrouped:
            return ""
        return super().get_select_precolumns(self._distinct_on_terms(select), **kw)  # type: ignore[no-any-return]

    def visit_postgresql_distinct_on(self, element: Any, **kw: Any) -> Any:
        return super().visit_postgresql_distinct_on(self._distinct_on_terms(element), **kw)

    def _distinct_on_terms(self, element: Any) -> Any:
        if not element._distinct_on:
            return element
        keys = selects.identity_keys(self._sql, element._distinct_on, self._resolve, "DISTINCT ON")
        return internals.edited(element, _distinct_on=tuple(keys))

    def _label_select_column(
        self, select: Any, column: Any, populate: bool, asfrom: bool, args: Any, **kw: Any
    ) -> str:
        scope = self._sql.scopes[-1]
        carrier = selects.output_carrier(column)
        if carrier is None:
            return super()._label_select_column(select, column, populate, asfrom, args, **kw)  # type: ignore[no-any-return]

        self._protected = True
        value = selects.output(self._sql, scope, carrier)
        if selects.without_distinct(column) is not column and not scope.regrouped:
            value = operators.distinct_op(value)
        name = _output_name(column, asfrom, kw)
        rendered = self._sql.rendered_name(name)
        if scope.wanted == "subquery":
            scope.exports.append((name, carrier))
        if populate:
            self._add_to_result_map(rendered, name, _targets(column, rendered, kw), carrier.type)

        args = {**args, "add_to_result_map": None, "include_table": kw.get("include_table", True)}
        text: str = self.process(value, **{**args, "within_columns_clause": False})
        if isinstance(value, ColumnClause) and value.name == name and not asfrom:
            return text
        return f"{text} AS {self.preparer.quote(rendered)}"

    def _compose_select_body(
        self, text: str, select: Any, compile_state: Any, columns: list[str], *args: Any
    ) -> str:
        scope, kw = self._sql.scopes[-1], args[-1]
        exports = [
            f"{self.process(term, **kw)} AS {self.preparer.quote(name)}"
            for name, term in selects.exports(self._sql, scope)
        ]
        compose = super()._compose_select_body
        return compose(text, scope.rewritten, compile_state, columns + exports, *args)  # type: ignore[no-any-return]

    def visit_cte(self, cte: Any, **kw: Any) -> Any:
        known = self.ctes is not None and cte in self.ctes
        text = super().visit_cte(cte, **kw)
        # A recursive CTE lists its columns by name, so the terms that it passes on join the list.
        if not known and cte in self.ctes and (cte.recursive or _names_columns(cte)):
            names = selects.export_names(self._sql, cte)
            listed = "".join(f", {self.preparer.quote(name)}" for name in names)
            self.ctes[cte] = self.ctes[cte].replace(") AS ", f"{listed}) AS ", 1)
        return text

    # INSERT, UPDATE and DELETE

    def visit_insert(self, insert: Any, **kw: Any) -> str:
        return self._visit_write(super().visit_insert, insert, "default", kw)

    def visit_update(self, update: Any, **kw: Any) -> str:
        return self._visit_write(super().visit_update, update, "onupdate", kw)

    def visit_delete(self, delete: Any, **kw: Any) -> str:
        return self._in_scope(_write_scope(delete, self.stack), super().visit_delete, delete, **kw)

    def _visit_write(
        self, render: Callable[..., str], statement: Any, default: str, kw: dict[str, Any]
    ) -> str:
        if not writes.concerns(statement):
            return self._in_scope(_write_scope(statement, self.stack), render, statement, **kw)
        self._protected = True
        state = statement._compile_state_factory(statement, self, **kw)
        if internals.from_select_names(statement):
            writes.check_insert_from_select(state.statement)
        else:
            self._rewrite_assignments(state, default, nested=bool(self.stack))
        prepared = internals.edited(statement, _compile_state_factory=lambda *_, **__: state)
        return self._in_scope(_write_scope(statement, self.stack), render, prepared, **kw)

    def _rewrite_assignments(self, state: Any, default: str, nested: bool) -> None:
        given = self.column_keys
        if given is None:
            # Compiled for show, as by str(): with no values, SQLAlchemy lists every column.
            listed = state.statement.table.c if state._no_parameters else ()
            given = [c.key for c in listed if not isinstance(c, internals.SiblingColumn)]
            self.column_keys = given
        multi_values = internals.is_multi_values(state)
        write = writes.Write(
            self._sql,
            state.statement,
            given=given,
            default=default,
            multi_values=multi_values,
            own_names=nested,
        )
        internals.set_assignments(state, write.rewritten(internals.assignments(state)))
        self._sql.sees_own_writes |= multi_values
        if not nested:
            self._expected_cells = frozenset(write.expected)

    def returning_clause(self, *args: Any, **kw: Any) -> str:
        before, self._sql.sees_own_writes = self._sql.sees_own_writes, True
        text: str = super().returning_clause(*args, **kw)
        self._sql.sees_own_writes = before
        return text

    def _upsert(self, clause: Any) -> Any:
        insert = self.stack[-1]["selectable"]
        if not writes.concerns(insert):
            return clause
        write = writes.Write(self._sql, insert, own_names=True)
        (row,) = write.rewritten([internals.upsert_assignments(clause)])
        if (inserted := getattr(clause, "inserted_alias", None)) is not None:
            row = {key: writes.before_values(self._sql, v, inserted) for key, v in row.items()}
        return internals.with_upsert_assignments(clause, row)

    def visit_on_conflict_do_update(self, clause: Any, **kw: Any) -> str:
        return super().visit_on_conflict_do_update(self._upsert(clause), **kw)  # type: ignore[no-any-return]

    def visit_on_duplicate_key_update(self, clause: Any, **kw: Any) -> str:
        return super().visit_on_duplicate_key_update(self._upsert(clause), **kw)  # type: ignore[no-any-return]

    def _on_conflict_target(self, clause: Any, **kw: Any) -> str:
        if clause.inferred_target_elements is not None:
            table = self.stack[-1]["selectable"].table
            target = writes.conflict_target(table, clause.inferred_target_elements)
            clause = internals.edited(clause, inferred_target_elements=target)
        return super()._on_conflict_target(clause, **kw)  # type: ignore[no-any-return]


def _write_scope(statement: Any, stack: list[Any]) -> Scope:
    return Scope(statement, "returned" if stack else "result")


def _names_columns(cte: Any) -> bool:
    return bool(getattr(cte.element, "name_cte_columns", False))


def _output_name(column: Any, asfrom: bool, names: dict[str, Any]) -> Any:
    """The name that SQLAlchemy would give this output."""
    if isinstance(column, Label):
        return column.name
    if names.get("name"):
        return names["name"]
    if isinstance(column, ColumnClause) and (not asfrom or column.table is None):
        return column.name
    name = names.get("fallback_label_name") or column._anon_name_label
    return name if isinstance(name, _truncated_label) else _truncated_label(name)


def _targets(column: Any, rendered: str, names: dict[str, Any]) -> tuple[Any, ...]:
    """Everything by which a row's value for this output can be asked for."""
    if names.get("column_is_repeated"):
        return (rendered,)
    found = [column, rendered, column.key, names.get("proxy_name"), column._tq_label]
    found += getattr(column, "_alt_names", ())
    return tuple(target for target in found if target is not None)


@cache
def _guarded(compiler: type) -> type:
    return (
        compiler if issubclass(compiler, Guard) else type(compiler.__name__, (Guard, compiler), {})
    )


@cache
def install() -> None:
    """Puts the guard into every compiler, whatever its dialect and whenever its engine was made.

    `@compiles` would not do: an application's own rule for the same class replaces it.
    """
    SQLCompiler.__new__ = staticmethod(  # type: ignore[method-assign]
        lambda cls, *args, **kw: object.__new__(_guarded(cls))
    )
