"""A WHERE, an ON or a HAVING as a tree of AND and OR, with each NOT pushed down to a leaf.

In such a tree a comparison only selects rows. So any part of it can be replaced by something that
holds more often, and the result still holds for every row that matters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import ClauseElement, ColumnClause, Function, TextClause, and_, not_, or_, true
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.elements import BinaryExpression, BooleanClauseList, Grouping, UnaryExpression
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.ir.syntax import origins, parts_of, unwrapped

_NOT = (operators.inv, operators.is_false)


@dataclass(eq=False)
class Condition:
    """Either a leaf, which has an `element`, or the AND or the OR of `parts`."""

    element: Any = None
    negated: bool = False
    origin: Any = None
    """The application's own expression that a leaf was made from."""
    is_or: bool = False
    parts: Sequence[Condition] = ()

    def conjuncts(self) -> list[Condition]:
        if self.element is not None or (self.is_or and len(self.parts) > 1):
            return [self]
        return [conjunct for part in self.parts for conjunct in part.conjuncts()]

    def leaves(self) -> list[Condition]:
        if self.element is not None:
            return [self]
        return [leaf for part in self.parts for leaf in part.leaves()]

    def as_sql(self) -> Expression:
        if self.element is None:
            parts = [part.as_sql() for part in self.parts] or [true()]
            return Grouping((or_ if self.is_or else and_)(*parts))
        whole: Expression = Grouping(self.element.self_group(operators.and_))
        return Grouping(not_(whole)) if self.negated else whole

    @property
    def description(self) -> str:
        """Names its columns and functions, and never a value or any raw SQL, which may hold one."""
        written = (leaf.origin for leaf in self.leaves())
        names = (_name_in_log(part) for origin in written for part in parts_of(origin))
        kind = "an OR" if self.is_or else "a condition"
        return f"{kind} on {', '.join(dict.fromkeys(filter(None, names))) or 'constants'}"

    @property
    def is_semijoin(self) -> bool:
        """Whether it is a leaf that fewer rows in any of its subqueries can only make fail."""
        leaf = self.element
        if isinstance(leaf, BinaryExpression) and leaf.operator is operators.in_op:
            has_other = any(isinstance(part, ScalarSelect) for part in visitors.iterate(leaf.left))
            return isinstance(leaf.right, ScalarSelect) and not has_other and not self.negated
        return getattr(leaf, "operator", None) is operators.exists and not self.negated


def _name_in_log(part: Any) -> str:
    if isinstance(part, TextClause) or getattr(part, "is_literal", False):
        return "raw SQL"
    if isinstance(part, ColumnClause):
        routes = origins(part)
        return f"{routes[0][-2].name}.{routes[0][-1]}" if routes else "a derived or bare column"
    if isinstance(part, Function):
        return f"{part.name}()"
    return "a subquery" if isinstance(part, ScalarSelect) else ""


def condition_of(
    ctx: Context, clauses: Sequence[ClauseElement], in_python: Callable[[Any], bool] | None = None
) -> Condition:
    """Returns the AND of `clauses`, with each comparison as the rules have rewritten it."""

    def tree(clause: ClauseElement, negated: bool, origin: Any) -> Condition:
        inner = unwrapped(clause)
        if isinstance(inner, BooleanClauseList):
            parts = [tree(part, negated, origin) for part in inner.clauses]
            # SQLAlchemy leaves an empty AND or OR out.
            parts = [part for part in parts if part.leaves()]
            return Condition(is_or=(inner.operator is operators.or_) != negated, parts=parts)
        is_truth = isinstance(inner, UnaryExpression) and inner.operator in (
            *_NOT,
            operators.is_true,
        )
        if is_truth and not spills([inner.element]) and _has_parts(ctx, inner.element):
            return tree(inner.element, negated != (inner.operator in _NOT), origin)
        origin = inner if origin is None else origin
        if ctx.is_concerned(inner) and (test := comparison_of(ctx, inner)):
            test = replace(test, negated=test.negated != negated, filtering=True)
            found = ctx.condition(replace(test, in_python=bool(in_python and in_python(inner))))
            if found is not None:
                return tree(found, False, origin)
        return Condition(inner, negated, origin)

    parts = [tree(clause, False, None) for clause in clauses]
    return Condition(parts=[part for part in parts if part.leaves()])


def _has_parts(ctx: Context, element: Any) -> bool:
    """Returns whether something that the rules or the evaluator must see may be inside."""
    is_subquery = any(isinstance(part, ScalarSelect) for part in visitors.iterate(element))
    is_condition = isinstance(unwrapped(element), (BooleanClauseList, UnaryExpression))
    return ctx.is_concerned(element) or (is_subquery and is_condition)


def spills(clauses: Sequence[ClauseElement]) -> bool:
    """Returns whether an OR that SQLAlchemy puts in no parentheses takes in its neighbours."""
    for clause in clauses:
        inner = unwrapped(clause)
        is_lambda = private.resolved(clause) is not clause
        if len(clauses) > 1 and is_lambda and getattr(inner, "operator", None) is operators.or_:
            return True
        if isinstance(inner, BooleanClauseList):
            if any(spills([part]) for part in inner.clauses):
                return True
        elif volatility.may_spill(inner):
            return True
    return False
