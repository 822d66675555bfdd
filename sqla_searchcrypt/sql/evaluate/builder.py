"""Turns SQLAlchemy's expressions into trees that Python computes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

from sqlalchemy import Column, Table, types
from sqlalchemy.engine import Dialect
from sqlalchemy.sql import elements, functions, operators, selectable
from sqlalchemy.sql.elements import BindParameter, ColumnElement
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.evaluate import (  # noqa: F401
    aggregates,
    catalog,
    comparisons,
    conditionals,
    plain,
    time_zones,
    values,
)
from sqla_searchcrypt.sql.evaluate.aggregates import Aggregate
from sqla_searchcrypt.sql.evaluate.conditionals import Choice, Junction, negation
from sqla_searchcrypt.sql.evaluate.decimals import shown
from sqla_searchcrypt.sql.evaluate.declared import database_of, sql_type
from sqla_searchcrypt.sql.evaluate.errors import without_values
from sqla_searchcrypt.sql.evaluate.expressions import Call, ClientExpr, Literal, Unsupported
from sqla_searchcrypt.sql.evaluate.functions import SYNTAX, Site, call, is_defined
from sqla_searchcrypt.sql.evaluate.parameters import Parameter, literal
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, INTEGER, NULL, TEXT, SqlType
from sqla_searchcrypt.sql.evaluate.values import Convert

_NEGATIONS: dict[Any, Any] = {
    operators.not_in_op: operators.in_op,
    operators.not_between_op: operators.between_op,
    operators.is_not: operators.is_,
}
_ASSOCIATIVE = (operators.add, operators.mul)
_COUNTING = ("count", "row_number", "rank", "dense_rank")


def _constant(element: Any) -> ClientExpr:
    if isinstance(element, elements.Null):
        return Literal(NULL, None)
    return Literal(BOOLEAN, isinstance(element, elements.True_))


def _unwrapped(element: Any) -> Any:
    """Takes off the labels, parentheses and lambdas around an expression."""
    while True:
        element = private.resolved(element)
        if hasattr(element, "__clause_element__") and not isinstance(
            element, elements.ClauseElement
        ):
            element = element.__clause_element__()
        elif isinstance(element, elements.Label | private.LabelReference) or (
            isinstance(element, elements.Grouping)
            and not isinstance(element, selectable.ScalarSelect)
        ):
            element = element.element
        else:
            return element


def _operands(element: Any, op: Any) -> list[Any]:
    """Lists what an operator joins. SQLAlchemy writes `a + (b + c)` without its parentheses."""
    parts = getattr(element, "clauses", None) or (element.left, element.right)
    if op not in _ASSOCIATIVE:
        return list(parts)
    last = parts[-1]
    is_open = isinstance(last, elements.OperatorExpression) and last.operator is op
    return [*parts[:-1], *(_operands(last, op) if is_open else [last])]


class Builder:
    """Builds the trees of one statement.

    `resolve` is asked first about each element, and returns its node or else None. `parameter`
    returns the function from a batch's parameters to the application's value of a bind. With
    `is_write`, MySQL's division by zero fails, as it does in its default, strict mode.
    """

    def __init__(
        self,
        dialect: Dialect,
        resolve: Callable[[Any], ClientExpr | None],
        parameter: Callable[[BindParameter[Any]], Convert],
        *,
        is_write: bool = False,
    ) -> None:
        self.dialect, self.database = dialect, database_of(dialect)
        self._resolve, self._parameter, self._is_write = resolve, parameter, is_write

    def build(self, element: Any) -> ClientExpr:
        """Returns the tree of an expression, or raises `Unsupported`."""
        element = _unwrapped(element)
        return self._resolve(element) or self.take_apart(element)

    def take_apart(self, element: Any) -> ClientExpr:
        """Builds an expression without asking `resolve` about the expression itself."""
        element = _unwrapped(element)
        match element:
            case BindParameter(expanding=False):
                return self._bind(element)
            case elements.Null() | elements.True_() | elements.False_():
                return _constant(element)
            case elements.ColumnClause(is_literal=True):
                return self._raw(element, element.name)
            case elements.TextClause():
                return self._raw(element, element.text)
            case elements.TypeCoerce():
                return self.build(element.typed_expression)
            case elements.Cast():
                target = sql_type(self.dialect, element.type)
                value = self.build(element.clause)
                return call(self._site(element), f"cast to {target.kind}", [value], target)
            case elements.Case():
                return self._case(element)
            case elements.Extract():
                field = Literal(replace(TEXT, literal=True), element.field.lower())
                return call(self._site(element), "extract", [field, self.build(element.expr)])
            case functions.Function(packagenames=()):
                return self._call(element, element.name.lower(), list(element.clauses))
            case elements.UnaryExpression(operator=op) if op is not None:
                return self._unary(element, op)
            case elements.BinaryExpression() | elements.ExpressionClauseList():
                return self._operator(element, element.operator)
        raise Unsupported(_described(element))

    def _bind(self, bind: BindParameter[Any]) -> ClientExpr:
        if bind.required and private.has_no_type(bind):
            raise Unsupported("a parameter without a type")
        return Parameter(self.dialect, bind.type).constant(self._parameter(bind))

    def _site(self, element: Any) -> Site:
        return Site(
            self.database, self.dialect, self._is_write, element, self.build, self._parameter
        )

    def _raw(self, element: Any, sql: str) -> ClientExpr:
        if syntax := SYNTAX.get((self.database, "raw SQL")):
            with suppress(Unsupported):
                return syntax(self._site(element))
        return literal(self.dialect, sql)

    def _call(self, element: Any, name: Any, operands: Sequence[Any]) -> ClientExpr:
        site = self._site(element)
        if syntax := SYNTAX.get((self.database, name)):
            try:
                return syntax(site)
            except Unsupported:
                if not is_defined(self.database, name):
                    raise
        if not is_defined(self.database, name):
            raise Unsupported(name)
        arguments = [self.build(operand) for operand in operands]
        if isinstance(element, elements.OperatorExpression) and len(arguments) > 2:
            return reduce(lambda left, right: call(site, name, [left, right]), arguments)
        return call(site, name, arguments)

    def _case(self, element: elements.Case[Any]) -> ClientExpr:
        subject = None if element.value is None else self.build(element.value)
        branches: list[tuple[ClientExpr | None, ClientExpr]] = []
        for when, then in element.whens:
            test = self.build(when)
            test = self.compare(operators.eq, subject, test) if subject else self.truth(test)
            branches.append((test, self.build(then)))
        if element.else_ is not None:
            branches.append((None, self.build(element.else_)))
        results = conditionals.alternatives(self._site(None), [value for _, value in branches])
        tests = (test for test, _ in branches)
        return Choice(self.database, list(zip(tests, results, strict=True)))

    def _unary(self, element: Any, op: Any) -> ClientExpr:
        if op is operators.inv:
            return negation(self.truth(self.build(element.element)))
        if op not in (operators.is_true, operators.is_false):
            return self._call(element, op, [element.element])
        value = self.build(element.element)
        if self.dialect.supports_native_boolean:
            return self.truth(value) if op is operators.is_true else negation(self.truth(value))
        return self.compare(operators.eq, value, Literal(INTEGER, int(op is operators.is_true)))

    def _operator(self, element: Any, op: Any) -> ClientExpr:
        if op in (operators.and_, operators.or_):
            members = [self.truth(self.build(clause)) for clause in element.clauses]
            return Junction(op is operators.or_, *members)
        if op in comparisons.COMPARISONS:
            return self.compare(op, self.build(element.left), self.build(element.right))
        tests = {
            operators.in_op: self._in,
            operators.between_op: self._between,
            operators.is_: self._is,
        }
        if test := tests.get(_NEGATIONS.get(op, op)):
            found = test(self.build(element.left), _unwrapped(element.right), element)
            return negation(found) if op in _NEGATIONS else found
        return self._call(element, getattr(op, "opstring", op), _operands(element, op))

    def _is(self, value: ClientExpr, right: Any, element: Any) -> ClientExpr:
        if isinstance(right, elements.Null):
            return Call(BOOLEAN, lambda found: found is None, value, strict=False)
        # SQLAlchemy writes IS 1 for SQLite, and IS true elsewhere.
        if isinstance(right, elements.True_ | elements.False_) and self.database != "sqlite":
            value = self.truth(value)
        return self.compare(operators.is_not_distinct_from, value, self.build(right))

    def _between(self, value: ClientExpr, right: Any, element: Any) -> ClientExpr:
        value, low, high = time_zones.aligned(
            self._site(None), value, *map(self.build, right.clauses)
        )
        found = conditionals.between(self.database, value, low, high)
        if element.modifiers.get("symmetric"):
            return Junction(True, found, conditionals.between(self.database, value, high, low))
        return found

    def _in(self, value: ClientExpr, right: Any, element: Any) -> ClientExpr:
        if isinstance(right, BindParameter):
            # SQLAlchemy types an empty list of intervals as the DateTime that stores them.
            type_ = types.Interval() if value.type.kind == "interval" else right.type
            member, get = Parameter(self.dialect, type_), self._parameter(right)
            self.comparable(value, member.constant(get))
            return conditionals.InList(
                self.database, value, lambda parameters: list(map(member.typed, get(parameters)))
            )
        if not isinstance(right, elements.ClauseList):
            raise Unsupported(operators.in_op)
        members = [self.build(clause) for clause in right.clauses]
        for each in members:
            self.comparable(value, each)
        if self.database == "sqlite":
            members = [values.retyped(replace(m.type, affinity=None), m) for m in members]
        return Junction(True, *(self.compare(operators.eq, value, each) for each in members))

    def type_of(self, element: Any) -> SqlType | None:
        """Returns the exact type of a plain expression that the database computes, if known."""
        typist = Builder(self.dialect, lambda part: self._typed_leaf(typist, part), self._parameter)
        with suppress(Unsupported):
            type_ = typist.build(element).type
            # The database would round a quotient before it sent it.
            if not type_.unrounded:
                return replace(
                    type_, collated=type_.collated or self._is_text(type_), literal=False
                )
        return None

    @staticmethod
    def _is_text(type_: SqlType) -> bool:
        return type_.kind == "text" and not isinstance(type_.declared, types.Uuid)

    def _typed_leaf(self, typist: Builder, element: Any) -> ClientExpr | None:
        """Returns a node that has only a type, for what `take_apart` does not know."""
        match element:
            case Column(table=Table()):
                return ClientExpr(plain.column_type(self.dialect, element.type))
            case elements.ColumnClause(is_literal=False):
                branches = [shown(typist.build(inner)) for inner in private.selected_as(element)]
                if not branches:
                    return ClientExpr(plain.column_type(self.dialect, element.type))
                return (
                    branches[0]
                    if len(branches) == 1
                    else ClientExpr(conditionals.unified(self.database, branches)[0])
                )
            case selectable.ScalarSelect(element=selectable.Select() as select):
                return shown(typist.build(private.outputs_of(select)[0]))
            case elements.Over() | elements.FunctionFilter():
                return typist.build(
                    element.element if isinstance(element, elements.Over) else element.func
                )
            case elements.UnaryExpression(operator=operators.distinct_op):
                return typist.build(element.element)
            case selectable.Exists():
                return ClientExpr(BOOLEAN)
            case elements.BinaryExpression(operator=op, type=types.Boolean()) if (
                operators.is_comparison(op)
            ):
                return ClientExpr(BOOLEAN)
            case functions.Function(packagenames=()):
                return self._typed_function(typist, element.name.lower(), list(element.clauses))
        return None

    def _typed_function(self, typist: Builder, name: str, operands: list[Any]) -> ClientExpr | None:
        if name in _COUNTING:
            return ClientExpr(INTEGER)
        if name == "current_setting":
            return ClientExpr(TEXT)
        if name in ("current_date", "now", "current_timestamp", "localtimestamp"):
            is_aware = self.database == "postgresql" and name != "localtimestamp"
            kind = "date" if name == "current_date" else "timestamptz" if is_aware else "timestamp"
            return ClientExpr(SqlType(kind))
        if name in aggregates.NAMES and len(operands) == 1:
            value = typist.build(operands[0])
            if name in ("min", "max") and value.type.collated:
                return ClientExpr(replace(value.type, affinity=None))
            return shown(self.aggregate(name, [value]))
        return None

    def from_held(self, values_: ClientExpr, plain_type: TypeEngine[Any]) -> ClientExpr:
        """Types and represents decrypted values, before any decorator, as a plain column's."""
        return values.from_held(self.dialect, values_, plain_type)

    def from_driver(self, values_: ClientExpr, type_: SqlType) -> ClientExpr:
        """Represents what a driver fetched for a plain expression of this type."""
        return values.from_driver(self.dialect, values_, type_)

    def as_text(self, element: Any, type_: SqlType) -> ColumnElement[str]:
        """Returns SQL that spells a plain value as text with no loss, and is NULL for NULL."""
        return plain.as_text(self.dialect, element, type_)

    def from_text(self, text: str, type_: SqlType) -> Any:
        """Reads what `as_text` spelled, as a value that `from_driver` accepts."""
        return without_values(plain.from_text, self.dialect, text, type_)

    def to_result(self, expression: ClientExpr, type_: TypeEngine[Any]) -> ClientExpr:
        """Returns what the application would get for an output of this SQLAlchemy type."""
        return values.to_result(self.dialect, expression, type_)

    def sort_key(self, expression: ClientExpr) -> ClientExpr:
        """Returns values that are hashable, and equal and ordered as the database's are."""
        return comparisons.sort_key(self.database, expression)

    def truth(self, expression: ClientExpr) -> ClientExpr:
        """Returns True, False or None for each row, as WHERE sees the expression."""
        return comparisons.truth(self.database, expression)

    def compare(self, op: Any, left: ClientExpr, right: ClientExpr) -> ClientExpr:
        """Returns a comparison, given one of SQLAlchemy's operators."""
        sides = time_zones.aligned(self._site(None), left, right)
        return comparisons.compare(self.database, op, *sides)

    def comparable(self, left: ClientExpr, right: ClientExpr) -> tuple[Convert, Convert]:
        """Returns functions from each side's values to keys that are equal where the values are."""
        if left.type.unrounded or right.type.unrounded:
            raise Unsupported("looking for a quotient among values")
        return comparisons.keys(self.database, left.type, right.type)

    def aggregate(
        self, name: str, arguments: Sequence[ClientExpr], *, distinct: bool = False
    ) -> Aggregate:
        """Returns an aggregate. Its `children`, not `arguments`, give the columns for its `add`."""
        with suppress(Unsupported):
            found = call(self._site(None), aggregates.entry_name(name), arguments)
            if isinstance(found, Aggregate):
                return aggregates.Distinct(self.database, found) if distinct else found
        raise Unsupported(name)


def _described(element: Any) -> str:
    if isinstance(element, elements.ColumnClause):
        return "a bare name" if element.table is None else f"the type of the column {element.name}"
    return getattr(element, "name", None) or type(element).__name__
