"""Turns a statement's expressions into trees for the evaluator, and chooses their leaves.

Each expression can be had in four forms: its typed `value` to compute with, its `raw` form as the
driver would return it, its `cell` if it is an encrypted column's value, and a `key` to sort by.
Whatever the database can compute becomes a leaf.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

from sqlalchemy import JSON, BindParameter, Case, case, null
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import ColumnClause, Grouping, Over

from sqla_searchcrypt.dialects.base import number
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Fragment
from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.conditionals import negation
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.leaves import Decrypted, Present
from sqla_searchcrypt.sql.evaluate.searches import Search
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, OPAQUE, TEXT
from sqla_searchcrypt.sql.evaluate.time_zones import SESSION_ZONE
from sqla_searchcrypt.sql.finish import keys, selected
from sqla_searchcrypt.sql.ir import analysis, ids, volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.syntax import has_columns, operands, parts_of, signature, unwrapped
from sqla_searchcrypt.sql.runtime.fetching import CandidateLimit
from sqla_searchcrypt.sql.runtime.parameters import Input
from sqla_searchcrypt.sql.types import refusals

_MOST_LABELS = 30


class _Integer(Fragment):
    """An integer that the database is to compute, although it is made only of parameters."""

    inherit_cache = True


class RowTranslator:
    """Translates expressions on one row. Subclasses add subqueries, groups and windows."""

    def __init__(self, ctx: Context) -> None:
        self.ctx = ctx
        self.builder = Builder(
            ctx.dialect, self._resolve, self.parameter, is_write=ctx.plan.is_write
        )
        self.labels: dict[str, None] = {}
        """The names of the columns that are decrypted."""
        self.limits: list[CandidateLimit] = []
        self.is_cautious = False
        """Whether the database computes leaves for rows that plaintext would have left out."""
        self.in_outputs = False
        """Whether a comparison is only returned, so that no limit on candidates applies."""
        self._made: dict[Hashable, ClientExpr] = {}

    @property
    def label(self) -> str:
        return ", ".join(self.labels) or analysis.label_of(self.ctx)

    def parameter(self, bind: BindParameter[Any]) -> Callable[[Any], Any]:
        """Returns the function that finds a bind's value, which is then not sent for this use."""
        self.ctx.plan.use([source := Input(bind)])
        return source.value

    def allow(self, limit: CandidateLimit | Exception) -> None:
        """Notes a limit on the rows that may be decrypted, or raises the refusal in its place."""
        if isinstance(limit, Exception):
            raise limit
        self.limits.append(limit)

    def is_above_rows(self, element: Any) -> bool:
        """Returns whether an expression needs an aggregate or a window that Python computes."""
        return False

    def is_local(self, element: Any) -> bool:
        """Returns whether the database is to compute an expression, as a leaf."""
        if self.is_above_rows(element) or analysis.needs_python(self.ctx, element):
            return False
        is_strict = self.ctx.database.fails_on_bad_operands
        return not (self.is_cautious and volatility.is_unsafe(element, is_strict))

    def once(self, form: Hashable, element: Any, make: Callable[[], ClientExpr]) -> ClientExpr:
        """Makes one node for an expression that is written twice, so that it is computed once."""
        key = form, signature(element), self.ctx.scope.sees_groups
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def value(self, element: Any) -> ClientExpr:
        """Returns the typed value of an expression."""
        return self.builder.build(element)

    def _resolve(self, element: Any) -> ClientExpr:
        return self.once("value", element, lambda: self.make_value(element))

    def make_value(self, element: Any) -> ClientExpr:
        ctx, builder = self.ctx, self.builder
        if isinstance(element, ClientPredicate):
            return self.predicate(element)
        if element is SESSION_ZONE:
            return selected.typed_leaf(ctx, builder, element, TEXT)
        if ids.type_of(element):
            raise Unsupported("computing with an ExternalUUID")
        if (column := ctx.encrypted(element)) and not column.is_choice:
            values = self.held(column)
            if column.field.codec.kind == "json":
                values = Call(OPAQUE, _document, values, self.present(column), strict=False)
            return builder.from_held(values, column.type.plain_type)
        if not column and self.is_local(element) and (leaf := self._plain(element)):
            return leaf
        if ctx.is_concerned(element) and not column and (test := comparison_of(ctx, element)):
            found = ctx.condition(replace(test, in_python=True))
            if found is not None:
                return self.value(found)
        return self.take_apart(element)

    def take_apart(self, element: Any) -> ClientExpr:
        """Computes an expression from its operands. A parameter beside a secret is one too."""
        ctx, parts = self.ctx, list(operands(element))
        parts = [p for part in parts for p in getattr(unwrapped(part), "clauses", [part])]
        if secrets := [part for part in parts if analysis.is_secret(ctx, part)]:
            constants = (part for part in parts if not has_columns(part))
            binds = (
                p for part in constants for p in parts_of(part) if isinstance(p, BindParameter)
            )
            ctx.plan.keep_secret(map(Input, binds), analysis.label_of(ctx, *secrets))
        return self.builder.take_apart(element)

    def _plain(self, element: Any) -> ClientExpr | None:
        """Returns a leaf, unless the expression is made of parameters or has no known type."""
        ctx, builder = self.ctx, self.builder
        if isinstance(element, _Integer):
            return selected.integer_leaf(ctx, element)
        if isinstance(element, Fragment) or (_is_comparison(element) and has_columns(element)):
            return self.truth_leaf(element)
        is_of_rows = isinstance(element, Over) or volatility.is_aggregate(element)
        is_sql = is_of_rows or has_columns(element) or _is_call_without_arguments(element)
        if (type_ := builder.type_of(element) if is_sql else None) is None:
            return None
        leaf = selected.typed_leaf(ctx, builder, element, type_)
        leaf.is_volatile = volatility.may_summarise(element)
        return builder.from_driver(leaf, type_)

    def truth_leaf(self, condition: Any) -> ClientExpr:
        """Returns a condition that the database tests, as True, False or None."""
        condition = Grouping(condition)
        flag = Fragment(self.ctx.database.truth, condition)
        leaf = selected.integer_leaf(self.ctx, flag)
        leaf.is_volatile = volatility.may_summarise(condition)
        return Call(BOOLEAN, bool, leaf)

    def predicate(self, predicate: ClientPredicate) -> ClientExpr:
        """Returns a predicate's verdict on each row, without the help of its indexes."""
        if predicate.limit and not self.in_outputs:
            self.allow(predicate.limit)
        if predicate.search is None:
            found = self.builder.truth(self.take_apart(predicate.test.positive()))
        else:
            if predicate.searched:
                inputs = self.ctx.plan.use_operand(predicate.searched).inputs
                self.ctx.plan.keep_secret(inputs, predicate.columns[0].label)
            form = self.present if predicate.tests_presence else self.held
            found = Search(predicate.search, *map(form, predicate.columns))
        return negation(found) if predicate.test.negated else found

    def held(self, column: EncryptedExpr) -> ClientExpr:
        """Returns an encrypted expression's values, as its column's codec decodes them."""
        self.labels[column.label] = None
        return self.once("held", column.element, lambda: Decrypted(column.field, self.cell(column)))

    def present(self, column: EncryptedExpr) -> ClientExpr:
        """Returns values that are NULL just where an encrypted expression's are."""
        self.labels[column.label] = None
        return Present(column.field, self.cell(column))

    def cell(self, column: EncryptedExpr) -> ClientExpr:
        """Returns an encrypted expression's cells."""
        return self.once("cell", column.element, lambda: self.make_cell(column))

    def make_cell(self, column: EncryptedExpr) -> ClientExpr:
        leaf = selected.stored_leaf(self.ctx, column.ciphertext(), column.is_text)
        leaf.column = column
        return leaf

    def raw(self, element: Any) -> ClientExpr:
        """Returns a cell or a plain value untouched, as the driver would return it."""
        element = unwrapped(element)
        column = self.ctx.encrypted(element)
        if column and not column.is_choice:
            return self.cell(column)
        return self.once("raw", element, lambda: self.make_raw(element))

    def make_raw(self, element: Any) -> ClientExpr:
        if self.ctx.encrypted(element) or not self.is_local(element):
            raise Unsupported("passing on a computed value")
        return selected.Selected(self.ctx, element.self_group(operators.as_))

    def key(
        self, element: Any, what: str, sorts: bool = True, compares: bool = False
    ) -> ClientExpr:
        """Returns values that Python can group by, and if `sorts` also order."""
        element = unwrapped(element)
        form = "key", sorts, compares
        return self.once(form, element, lambda: self.make_key(element, what, sorts, compares))

    def make_key(self, element: Any, what: str, sorts: bool, compares: bool) -> ClientExpr:
        ctx = self.ctx
        if (column := ctx.encrypted(element)) and (self.is_local(element) or column.home):
            return self._column_key(column, what, sorts, compares)
        if column or analysis.is_computed(ctx, element):
            if not column:
                self.value(element)  # To add Scan() is no advice for what cannot be computed.
            self.allow(analysis.candidate_limit(ctx, element, what))
            if column and not column.is_choice:
                return self.held_key(column, what, column.searchable.scan, compares)
        elif self.is_local(element):
            return self._plain_key(element)
        value = self.value(element)
        if value.type.collated and isinstance(element, Case):
            value = self.builder.take_apart(_with_ranked_labels(element))
        return self.builder.sort_key(value)

    def _column_key(
        self, column: EncryptedExpr, what: str, sorts: bool, compares: bool
    ) -> ClientExpr:
        searchable = column.searchable
        index: Terms | None = searchable.order if sorts else searchable.grouping
        if index and self.is_local(column.element):
            return self.term(column, index)
        scan = searchable.scan if sorts else searchable.identity_scan
        scan = scan or (searchable.within_buckets if compares else None)
        if not (index or scan):
            if sorts:
                raise refusals.needs_order(searchable, what)
            raise refusals.needs_equality(searchable, what, refusals.exact_index(searchable))
        if not index:
            self.limits.append(keys.sorting_limit(column, scan))
        return self.held_key(column, what, scan if sorts and not index else None, compares)

    def term(self, column: EncryptedExpr, index: Terms) -> ClientExpr:
        """Returns a column's terms, as values that Python can sort and hash."""
        leaf = selected.stored_leaf(self.ctx, column.term(index), index.is_text)
        return leaf if index.is_text else Call(OPAQUE, bytes, leaf)

    def held_key(
        self, column: EncryptedExpr, what: str, scan: Scanning | None, compares: bool = False
    ) -> ClientExpr:
        """Returns a sort key that is made from a column's decrypted values."""
        key, values = keys.sort_key(self.ctx, column, what, scan, compares), self.held(column)
        return values if key is None else Call(OPAQUE, key, values)

    def _plain_key(self, element: Any) -> ClientExpr:
        """Has the database rank what Python cannot compare, such as text under a collation."""
        ctx, id_type = self.ctx, ids.type_of(element)
        if id_type and isinstance(element, ColumnClause) and not id_type.ids.stores_uuid:
            return selected.integer_leaf(ctx, element)
        try:
            return self.builder.sort_key(self.value(element))
        except Unsupported:
            if any(isinstance(part, Over) for part in parts_of(element)):
                raise
        grouped = Grouping(element)
        rank = "CASE WHEN {} IS NOT NULL THEN dense_rank() OVER (ORDER BY {}) END"
        leaf = selected.integer_leaf(ctx, Fragment(rank, grouped, grouped))
        leaf.is_window = True
        return leaf


def _document(held: Any, cell: Any) -> Any:
    """Tells JSON's null, which the codec decodes as None, from SQL's NULL."""
    return JSON.NULL if held is None and cell is not None else held


def _is_comparison(element: Any) -> bool:
    op = getattr(element, "operator", None)
    is_logic = op in (operators.and_, operators.or_, operators.inv, operators.exists)
    return op is not None and (is_logic or operators.is_comparison(op))


def _is_call_without_arguments(element: Any) -> bool:
    return hasattr(element, "clauses") and hasattr(element, "name") and not len(element.clauses)


def _with_ranked_labels(choice: Case[Any]) -> Any:
    """Returns a CASE that gives each constant text's rank under the database's collation."""
    labels = [*(result for _, result in choice.whens), choice.else_]
    given = [label for label in labels if label is not None]
    if len(given) > _MOST_LABELS or any(map(has_columns, given)):
        raise Unsupported("sorting or grouping by plain text that a secret chooses")

    def rank(label: Any) -> Any:
        if label is None:
            return null()
        smaller = [
            case((Grouping(label) > Grouping(other), number(1)), else_=number(0)) for other in given
        ]
        return _Integer("{}", case((Grouping(label).is_not(None), sum(smaller[1:], smaller[0]))))

    ranks = list(map(rank, labels))
    whens = [(when, result) for (when, _), result in zip(choice.whens, ranks, strict=False)]
    return private.edited(choice, whens=whens, else_=ranks[-1])
