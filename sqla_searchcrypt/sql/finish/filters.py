"""Splits a WHERE or a HAVING into what the database tests and what Python does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Select, and_, or_
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import BooleanClauseList, Grouping
from sqlalchemy.sql.selectable import ScalarSelect

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment, Selecting
from sqla_searchcrypt.sql.evaluate.conditionals import Junction, negation
from sqla_searchcrypt.sql.evaluate.expressions import ClientExpr
from sqla_searchcrypt.sql.evaluate.leaves import Lenient, leaves_in
from sqla_searchcrypt.sql.evaluate.searches import UNSURE, Recheck
from sqla_searchcrypt.sql.finish import selected
from sqla_searchcrypt.sql.finish.aggregates import Translator
from sqla_searchcrypt.sql.ir import analysis, volatility
from sqla_searchcrypt.sql.ir.conditions import Condition, condition_of
from sqla_searchcrypt.sql.ir.predicates import ClientPredicate
from sqla_searchcrypt.sql.ir.scope import Wanted
from sqla_searchcrypt.sql.ir.syntax import unwrapped


class Filters:
    """`may_lose_rows` allows a row that the tenant's keys do not open to count as no match."""

    def __init__(self, translator: Translator, may_lose_rows: bool) -> None:
        self.translator, self.ctx = translator, translator.ctx
        self.may_lose_rows = may_lose_rows

    def split(self, clauses: Sequence[Any]) -> tuple[list[Expression], list[Condition]]:
        """Returns SQL that holds for every row that passes, and the conditions left for Python."""
        sql: list[Expression] = []
        left: list[Condition] = []
        for clause in _conjuncts(clauses):
            parts = condition_of(self.ctx, [clause], self.translator.is_above_rows).conjuncts()
            if all(map(self._is_local, parts)):
                sql.append(clause)
                continue
            for part in parts:
                is_local = self._is_local(part)
                implied = part.as_sql() if is_local else self._implied(part)
                if implied is None:
                    self.ctx.plan.unnarrowed.add(part.description)
                else:
                    sql.append(implied)
                left += [] if is_local else [part]
        return sql, left

    def tests(self, clauses: Sequence[Any]) -> list[ClientExpr]:
        """Returns the tests for conditions of which the database applies no part."""
        whole = condition_of(self.ctx, clauses, self.translator.is_above_rows)
        return [self.test(part) for part in whole.conjuncts()]

    def _is_local(self, condition: Condition) -> bool:
        return all(self.translator.is_local(leaf.element) for leaf in condition.leaves())

    def _implied(self, condition: Condition) -> Expression | None:
        """Returns SQL that holds wherever the condition does, or None for always."""
        if condition.element is None:
            parts = list(map(self._implied, condition.parts))
            known = [part for part in parts if part is not None]
            if not known or (condition.is_or and len(known) < len(parts)):
                return None
            return Grouping((or_ if condition.is_or else and_)(*known))
        if isinstance(condition.element, ClientPredicate):
            return condition.element.implied if self._can_narrow(condition.element) else None
        if self._is_local(condition):
            # Python gets it as a leaf too, and the two must agree.
            return None if volatility.may_pick_differently(condition.origin) else condition.as_sql()
        return None if condition.negated else self._among_candidates(condition.element)

    def _can_narrow(self, predicate: ClientPredicate) -> bool:
        return all(self.translator.is_local(column.element) for column in predicate.columns)

    def _among_candidates(self, test: Any) -> Expression | None:
        """Narrows EXISTS, IN or `=` with a packed subquery by that subquery's own candidates."""
        op = getattr(test, "operator", None)
        if op not in (operators.exists, operators.in_op, operators.eq):
            return None
        subquery = unwrapped(test.element if op is operators.exists else test.right)
        select: Any = subquery.element if isinstance(subquery, ScalarSelect) else None
        if not isinstance(select, Select) or volatility.is_random(select):
            return None
        clauses, outputs = private.select_clauses(select), private.outputs_of(select)
        has_totals = any(map(volatility.may_summarise, (*outputs, *clauses["group_by"])))
        has_subquery = analysis.sole_subquery(private.named_sources(select)) is not None
        if has_totals or has_subquery or (clauses["having"] and not clauses["group_by"]):
            return None
        if private.suffixes(select) or not analysis.is_packed(self.ctx, select):
            return None
        candidates = Selecting(select, Wanted.CANDIDATES)
        if op is operators.exists:
            return Fragment("EXISTS {}", candidates)
        sides = (test.left, *outputs)
        is_plain = all(self.translator.is_local(s) and not self.ctx.encrypted(s) for s in sides)
        return Fragment("{} IN {}", Grouping(test.left), candidates) if is_plain else None

    def test(self, condition: Condition, is_narrowed: bool = False) -> ClientExpr:
        """Returns a condition's verdicts. `is_narrowed` says that its implied SQL holds."""
        translator, element = self.translator, condition.element
        if self._is_local(condition):
            return translator.truth_leaf(condition.as_sql())
        if element is None:
            return Junction(condition.is_or, *map(self.test, condition.parts))
        if isinstance(element, ClientPredicate):
            return self._predicate(element, is_narrowed)
        if analysis.is_secret(self.ctx, element):
            translator.allow(analysis.candidate_limit(self.ctx, element, "a condition"))
        found = translator.builder.truth(translator.value(element))
        for leaf in leaves_in([found]) if condition.is_semijoin and self.may_lose_rows else ():
            leaf.is_monotone = True  # type: ignore[attr-defined]
        return negation(found) if condition.negated else found

    def _predicate(self, predicate: ClientPredicate, is_narrowed: bool) -> ClientExpr:
        found = self.translator.predicate(predicate)
        if predicate.refusal:
            raise predicate.refusal
        if self.may_lose_rows:
            found = Lenient(found)
        if predicate.narrowing is None or not self._can_narrow(predicate):
            return found
        bound, unsure = predicate.narrowing
        if unsure is None or (is_narrowed and unsure is bound and not predicate.test.negated):
            return found
        passes, fails = (0, 1) if predicate.test.negated else (1, 0)
        within = f"CASE WHEN {{}} THEN {UNSURE} ELSE {passes} END"
        template = f"CASE WHEN {{}} THEN {within} WHEN NOT {{}} THEN {fails} END"
        by_index = Fragment(template, Grouping(bound), Grouping(unsure), Grouping(bound))
        return Recheck(selected.integer_leaf(self.ctx, by_index), found)


def _conjuncts(clauses: Sequence[Any]) -> list[Any]:
    found = []
    for clause in clauses:
        inner = unwrapped(clause)
        is_and = isinstance(inner, BooleanClauseList) and inner.operator is operators.and_
        found += _conjuncts(inner.clauses) if is_and else [clause]
    return found
