"""The operators of protected columns.

They build ordinary expressions, which SQLAlchemy caches, adapts to aliases and evaluates as
usual. The compiler turns them into comparisons of terms.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set, ValuesView
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Boolean, ScalarSelect, TypeCoerce, column, true, tuple_, type_coerce
from sqlalchemy.exc import ArgumentError
from sqlalchemy.orm import QueryableAttribute
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import BinaryExpression, BindParameter, ColumnElement, Null
from sqlalchemy.types import Concatenable, TypeDecorator

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.fields.id_field import IdField, as_uuid
from sqla_searchcrypt.indexes.composite import CompoundTerms
from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types import refusals

EQUALITY = (operators.eq, operators.ne)
MEMBERSHIP = (operators.in_op, operators.not_in_op)
ORDERING = (operators.lt, operators.le, operators.gt, operators.ge)
NULL_SAFE = (
    operators.is_not_distinct_from,
    operators.is_distinct_from,
    operators.is_,
    operators.is_not,
)
NEGATIVE = (operators.ne, operators.not_in_op, operators.is_distinct_from, operators.is_not)
_COMPUTING = (
    operators.add,
    operators.sub,
    operators.mul,
    operators.truediv,
    operators.floordiv,
    operators.mod,
    operators.neg,
    operators.concat_op,
    operators.getitem,
)
# Only SQLite has `x IS y` for any y.
PORTABLE = {
    operators.is_: operators.is_not_distinct_from,
    operators.is_not: operators.is_distinct_from,
}


class Redefined(operators.custom_op[bool]):
    """`plain`, with a meaning that Python's own operator lacks.

    `synchronize_session` compares the objects in memory too, and must do it as the database does.
    """

    __slots__ = ("plain",)

    def __init__(self, plain: Any, name: str, evaluate: Callable[..., bool | None] | None) -> None:
        super().__init__(
            name, precedence=5, is_comparison=True, return_type=Boolean, python_impl=evaluate
        )
        self.plain = plain


class ThroughIndex(Redefined):
    """`==` and its kin, as one blind index and its transform define them."""

    __slots__ = ("index",)

    def __init__(self, plain: Any, index: HashedTerms, evaluable: bool = True) -> None:
        # Objects hold the application's values, which only a dialect can turn into the column's.
        evaluable = evaluable and not any(f.conversion.changes_values for f in index.fields)
        evaluate = self._evaluate if evaluable and plain not in NULL_SAFE else None
        super().__init__(plain, f"{plain.__name__}:{index.column}", evaluate)
        self.index = index

    def _evaluate(self, stored: Any, operand: Any) -> bool | None:
        wanted = operand if self.plain in MEMBERSHIP else [operand]
        messages = [None if value is None else self.index.message(value) for value in wanted]
        found = self.index.message(stored) in filter(lambda m: m is not None, messages)
        if not found and any(value is None for value in wanted):
            return None
        return found != (self.plain in NEGATIVE)


def _through(expression: Any, index: HashedTerms, evaluable: bool = True) -> ColumnElement[bool]:
    if not isinstance(expression, BinaryExpression):
        return expression  # type: ignore[no-any-return]
    if expression.operator not in (*EQUALITY, *MEMBERSHIP, *NULL_SAFE):
        return expression
    return _with_operator(expression, lambda plain: ThroughIndex(plain, index, evaluable))


def _with_operator(expression: Any, wrap: Callable[[Any], Any]) -> ColumnElement[bool]:
    negate = expression.negate and wrap(expression.negate)
    operator = wrap(expression.operator)
    return BinaryExpression(expression.left, expression.right, operator, Boolean(), negate)


def _not_a_value(label: str) -> InvalidValue:
    """Stands in for SQLAlchemy's ArgumentError, which quotes what it was given."""
    return InvalidValue(f"{label}: compare it with one value, or pass in_() a list of values")


def _is_encrypted(operand: Any) -> bool:
    if not isinstance(operand, ColumnElement | QueryableAttribute) or isinstance(
        operand, BindParameter
    ):
        return False
    return isinstance(operand.expression.comparator, EncryptedComparator)


def _plain_parameter(bind: Any, op: Any) -> Any:
    """Retypes a value that stands left of a mapped attribute, which gave it its own type."""
    plain = private.edited(bind, type=bind.type.plain_type.coerce_compared_value(op, bind.value))
    private.forget_type(plain)
    return plain


def _as_on_plaintext(
    build: Callable[..., Any], *operands: Any, **kwargs: Any
) -> ColumnElement[Any]:
    """Builds what plain columns would, and then puts the encrypted ones in their places."""
    given = {id(operand) for operand in operands}

    def restored(element: Any, **kw: Any) -> Any:
        inner: Any = element.clause if isinstance(element, TypeCoerce) else None
        if _is_encrypted(inner) and element.type is inner.type.plain_type:
            return inner
        is_kept = id(element) in given or isinstance(element, BindParameter | ScalarSelect)
        return element if is_kept else None

    plain = [type_coerce(o, o.type.plain_type) if _is_encrypted(o) else o for o in operands]
    with suppress(ArgumentError):
        built: ColumnElement[Any] = visitors.replacement_traverse(
            build(*plain, **kwargs), {}, restored
        )
        return built
    # SQLAlchemy's own error quotes what it was given.
    labels = [operand.type.searchable.field.label for operand in filter(_is_encrypted, operands)]
    raise InvalidValue(f"{', '.join(labels)}: the operator takes one value or one expression")


class EncryptedComparator(TypeDecorator.Comparator[Any]):
    __slots__ = ()

    @property
    def _searchable(self) -> Searchable:
        return self.type.searchable  # type: ignore[attr-defined,no-any-return]

    @property
    def _plain_comparator(self) -> Any:
        return column("plain", self.type.plain_type).comparator  # type: ignore[attr-defined]

    def __getattr__(self, name: str) -> Any:
        """Offers the methods that the plain type adds, such as `has_key` of JSONB."""
        if name.startswith("_") or name in ("expr", "type"):
            raise AttributeError(name)
        if not callable(getattr(type(self._plain_comparator), name)):
            raise AttributeError(name)
        return partial(
            _as_on_plaintext, lambda plain, *a, **kw: getattr(plain, name)(*a, **kw), self.expr
        )

    def reverse_operate(self, op: Any, other: Any, **kwargs: Any) -> ColumnElement[Any]:
        def reverse(plain: Any, operand: Any) -> Any:
            return plain.reverse_operate(op, operand, **kwargs)

        return _as_on_plaintext(reverse, self.expr, other)

    def operate(self, op: Any, *other: Any, **kwargs: Any) -> ColumnElement[Any]:
        if op in _COMPUTING or (
            # For JSONB and arrays, contains() is not LIKE.
            op is operators.contains_op
            and type(self._plain_comparator).contains is not operators.ColumnOperators.contains
        ):
            if isinstance(self.expr, BindParameter):
                return _as_on_plaintext(op, _plain_parameter(self.expr, op), *other, **kwargs)
            return _as_on_plaintext(op, self.expr, *other, **kwargs)
        searchable = self.type.bound  # type: ignore[attr-defined]
        if op is operators.inv and searchable and searchable.field.codec.python_type is bool:
            op, other = operators.ne, (true(),)
        expression = self.operate_verbatim(op, *other, **kwargs)
        if op in ORDERING and searchable and searchable.scan and searchable.scan.order:
            return _with_operator(expression, lambda plain: Redefined(plain, plain.__name__, None))
        index = searchable and searchable.equality
        # Only against values: SQLAlchemy itself relies on `column == column` staying as it is.
        against_value = isinstance(getattr(expression, "right", None), BindParameter)
        if against_value and getattr(index, "transform", None):
            return _through(expression, index)
        return expression

    def operate_verbatim(self, op: Any, *other: Any, **kwargs: Any) -> ColumnElement[Any]:
        if op in PORTABLE and other[0] is not None and not isinstance(other[0], Null):
            op = PORTABLE[op]  # SQLAlchemy cannot negate IS when a parameter follows it
        try:
            return super().operate(op, *other, **kwargs)
        except ArgumentError:
            pass
        raise _not_a_value(self._searchable.field.label)

    def by(self, name: str) -> IndexOperators:
        """Compares through the named BlindIndex: `transform(column) == transform(value)`."""
        index = self._searchable.named(name)
        if index is None:
            raise UnsupportedQuery(
                f"{self._searchable.field.label} has no BlindIndex named {name!r} to search by;"
                " declare one"
            )
        return _ByName(self, index)


class EncryptedTextComparator(EncryptedComparator, Concatenable.Comparator[Any]):
    """By this base class, a plain text knows that `+` with an encrypted one concatenates."""

    __slots__ = ()


class IndexOperators(operators.ColumnOperators):
    """`==`, `!=`, `in_` and `not_in` through one index."""

    __slots__ = ()
    _OPERATORS = (*EQUALITY, *MEMBERSHIP, *NULL_SAFE)

    if TYPE_CHECKING:

        def __eq__(self, other: Any) -> ColumnElement[bool]: ...  # type: ignore[override]
        def __ne__(self, other: Any) -> ColumnElement[bool]: ...  # type: ignore[override]
        def in_(self, other: Any) -> ColumnElement[bool]: ...
        def not_in(self, other: Any) -> ColumnElement[bool]: ...

    def _refuse(self, index: HashedTerms, op: Any) -> UnsupportedQuery:
        return UnsupportedQuery(
            f"{index.label}: {refusals.name_of(op)} cannot use the blind index"
            f" {index.name!r}, which serves only ==, !=, in_() and not_in()"
        )


class _ByName(IndexOperators):
    __slots__ = ("_column", "_index")

    def __init__(self, column: EncryptedComparator, index: HashedTerms) -> None:
        self._column = column
        self._index = index

    def operate(self, op: Any, *other: Any, **kwargs: Any) -> ColumnElement[bool]:
        if op not in self._OPERATORS:
            raise self._refuse(self._index, op)
        expression = self._column.operate_verbatim(op, *other, **kwargs)
        return expression if other[0] is None else _through(expression, self._index)


class CompoundOperators(IndexOperators):
    """A CompoundIndex on the columns of one table, class or alias."""

    __slots__ = ("_index", "_members")

    def __init__(self, members: Sequence[Any], index: CompoundTerms) -> None:
        self._members = members
        self._index = index

    def __clause_element__(self) -> ColumnElement[Any]:
        """Returns an element that ON CONFLICT can name, and whose other uses are refused."""
        return tuple_(*self._members)

    def adapt_to_entity(self, alias: Any) -> Self:
        """Returns this attribute for an entity that `aliased()` has made."""
        members = [getattr(alias.entity, member.key) for member in self._members]
        return type(self)(members, self._index)

    def operate(self, op: Any, *other: Any, **kwargs: Any) -> ColumnElement[bool]:
        if op not in (*EQUALITY, *MEMBERSHIP):
            raise self._refuse(self._index, op)
        (operand,) = other
        if op in EQUALITY and not (
            isinstance(operand, (tuple, list)) and len(operand) == len(self._members)
        ):
            raise InvalidValue(
                f"{self._index.label}: give a tuple of {len(self._members)} values,"
                " one for each column"
            )
        expression = None
        with suppress(ArgumentError):
            # tuple_() knows a lambda's variables, and a bare tuple does not.
            expression = op(tuple_(*self._members), tuple_(*operand) if op in EQUALITY else operand)
        if expression is None:
            raise _not_a_value(self._index.label)
        # In memory SQLAlchemy gives up on a tuple that holds None, so the database must decide.
        evaluable = op is operators.eq and not any(value is None for value in operand)
        return _through(expression, self._index, evaluable)


class ByStoredId(Redefined):
    """`<` and its kin on ids, which `synchronize_session` must not take from the UUIDs' order."""

    __slots__ = ("ids",)

    def __init__(self, plain: Any, ids: IdField) -> None:
        super().__init__(plain, plain.__name__, self._evaluate)
        self.ids = ids

    def _evaluate(self, left: Any, right: Any) -> bool | None:
        stored = self.ids.find(left), self.ids.find(right)
        return None if None in stored else bool(self.plain(*stored))


class IdComparator(TypeDecorator.Comparator[Any]):
    __slots__ = ()

    def operate(self, op: Any, *other: Any, **kwargs: Any) -> ColumnElement[Any]:
        # `synchronize_session` compares in memory, where a UUID does not equal its text.
        if op in MEMBERSHIP and isinstance(other[0], (list, tuple, Set, ValuesView)):
            other = ([as_uuid(value) for value in other[0]],)
        elif op in EQUALITY:
            other = (as_uuid(other[0]),)
        expression: Any = super().operate(op, *other, **kwargs)
        if op not in ORDERING:
            return expression  # type: ignore[no-any-return]
        ids = self.type.ids  # type: ignore[attr-defined]
        return _with_operator(expression, lambda plain: ByStoredId(plain, ids))
