"""Finds the tables and aliases of which a statement takes only one owner's rows.

where(note.c.person_id == 7, note.c.pay > 5)      pay_ope > :term_under_the_ring_of_7

A SELECT is analysed before the subqueries in it are known. So each source counts as pinned until
its terms are needed and it turns out not to be, and the statement is then compiled again.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from sqlalchemy import BindParameter, ColumnClause, Dialect, Integer, Join, Table, bindparam
from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import BinaryExpression, BooleanClauseList
from sqlalchemy.sql.selectable import FromGrouping
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.terms import under_owner
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir import volatility
from sqla_searchcrypt.sql.ir.syntax import innermost, name_of, unwrapped
from sqla_searchcrypt.sql.runtime.parameters import Input, Row
from sqla_searchcrypt.sql.runtime.pinned_owner import PinNames, PinnedOwner
from sqla_searchcrypt.sql.runtime.plan import Plan
from sqla_searchcrypt.sql.types.bound_columns import bound_fields, columns_of


class Unpinned(Exception):
    """Has the statement compiled again, now that a source is known to have several owners."""

    def __init__(self, key: Hashable) -> None:
        self.key = key


class _SqlIfSet(TypeEngine[int]):
    """A flag that each execution writes into the statement as some constant SQL, or as nothing."""

    def __init__(self, sql: str) -> None:
        self.sql = sql

    def literal_processor(self, dialect: Dialect) -> Any:
        return lambda is_set: self.sql if is_set else ""


class Pin:
    """The owner of all the rows that one source contributes to a statement."""

    def __init__(self, pins: Pins, key: Hashable, field: Field, table: Table) -> None:
        self.pins, self.key, self.field, self.table = pins, key, field, table
        self.given: list[BindParameter[Any] | None] = []
        """What each SELECT or write that has the source requires of its owner's column."""
        self.names: PinNames | None = None

    def use(self) -> PinNames:
        """Notes that the statement relies on this pin."""
        fresh = self.pins.plan.fresh_name
        self.names = self.names or PinNames(fresh(), fresh(), fresh())
        self.verify()
        return self.names

    def verify(self) -> None:
        keys = {None if bind is None else bind.key for bind in self.given}
        if self.names and (None in keys or len(keys) > 1):
            raise Unpinned(self.key)

    def ring(self, row: Row | None) -> AbstractContextManager[None]:
        """Has terms computed, in a block, for the owner that a set of parameters names."""
        assert row is not None and self.names
        return under_owner(row[self.names.ring])

    def unless_erased(self, sql: Expression) -> Expression:
        """Returns a term or a cell, as NULL if the owner has been erased."""
        names = self.use()
        if self.pins.is_executemany:
            flag = self.pins.plan.placeholder(Integer(), names.before)
            flag = self.pins.plan.once(names.before, lambda: flag)
            return Fragment("CASE WHEN {} = 0 THEN {} END", flag, sql)
        # Only an erased owner gets the CASE, which would keep the database from using a B-tree.
        before, after = self.pins.plan.once(
            names.before,
            lambda: [
                bindparam(name, 0, _SqlIfSet(text), literal_execute=True)
                for name, text in ((names.before, "CASE WHEN 1 = 0 THEN "), (names.after, " END"))
            ],
        )
        return Fragment("{}{}{}", before, sql, after)


class Pins:
    """The pins of one pass of the compiler. `unpinned` is what earlier passes have found."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.unpinned: Collection[Hashable] = ()
        self.is_executemany = False
        self._pins: dict[Hashable, Pin] = {}

    def of(self, source: Any, field: Field) -> Pin | None:
        """Returns the pin for an owned column of a table or its alias, unless it has none."""
        table = innermost(source)
        if field.owner is None or not isinstance(table, Table):
            return None
        # The ORM makes its own aliases anew for each pass, so anonymous ones share their fate.
        name = None if str(source.name).startswith("%(") else source.name
        if (key := (table.fullname, field.owner, name)) in self.unpinned:
            return None
        return self._pins.setdefault((key, source.name), Pin(self, key, field, table))

    def note(self, sources: Sequence[Any], where: Sequence[Any]) -> None:
        """Records what a FROM clause and the conditions on all its rows say of their owners."""
        for source in sources:
            if isinstance(source, FromGrouping):
                self.note([source.element], where)
            elif isinstance(source, Join):
                self._note_join(source, where)
            elif isinstance(table := innermost(source), Table):
                owned = {f.owner: f for f in bound_fields(table).values() if f.owner}
                for owner, field in owned.items():
                    if pin := self.of(source, field):
                        pin.given.append(next(_required(source, owner.column, where), None))
                        pin.verify()

    def _note_join(self, join: Join, where: Sequence[Any]) -> None:
        """Notes what a join's ON pins, except on the side whose rows an outer join keeps."""
        both = [*where, join.onclause]
        self.note([join.left], where if join.isouter or join.full else both)
        self.note([join.right], where if join.full else both)

    def finish(self, dialect: Dialect) -> None:
        """Adds the step for each pin that the compiled statement relies on."""
        for pin in self._pins.values():
            if pin.names is None:
                continue
            if not pin.given or pin.given[0] is None:
                raise Unpinned(pin.key)
            assert pin.field.owner
            place = pin.field.row_columns.index(pin.field.owner.column)
            column = columns_of(pin.field, pin.table)[place]
            self.plan.use([given := Input(pin.given[0])])
            step = PinnedOwner(pin.field, column, given, pin.names, dialect)
            step.is_write = self.plan.is_write
            self.plan.checks.append(step.run)
            self.plan.unsent.add(pin.names.ring)


def _required(source: Any, name: str, where: Sequence[Any]) -> Iterator[BindParameter[Any]]:
    """Yields each parameter that the conditions require a source's column to equal."""
    tests = list(_conjuncts(where))
    # `id = 1 AND a OR b` also takes rows of other ids, and a lambda's OR gets no parentheses.
    is_bare_or = (
        private.resolved(clause) is not clause
        and getattr(unwrapped(clause), "operator", None) is operators.or_
        for clause in where
    )
    if any(map(volatility.may_spill, tests)) or any(is_bare_or):
        return
    for test in tests:
        if not isinstance(test, BinaryExpression) or test.operator is not operators.eq:
            continue
        sides = unwrapped(test.left), unwrapped(test.right)
        for side, value in (sides, sides[::-1]):
            is_column = isinstance(side, ColumnClause) and side.table is not None
            is_ours = is_column and (name_of(side.table), side.name) == (name_of(source), name)
            is_given = isinstance(value, BindParameter)
            if is_ours and is_given and not private.has_bind_expression(value.type):
                yield value


def _conjuncts(clauses: Sequence[Any]) -> Iterator[Any]:
    for clause in map(unwrapped, clauses):
        if isinstance(clause, BooleanClauseList) and clause.operator is operators.and_:
            yield from _conjuncts(clause.clauses)
        else:
            yield clause
