"""Puts a database's answer beside the evaluator's, on a plain table of awkward values.

    with sample(engine, n=(Integer, [0, -7, 2**31 - 1]), s=(String(9), ["", "a"])) as rows:
        rows.check(rows.c.n + 1, func.length(rows.c.s))

The evaluator is given each column's values as if it had decrypted them.
"""

import math
import random
import warnings
from contextlib import contextmanager, suppress
from decimal import Decimal
from itertools import count

from sqlalchemy import Column, Integer, MetaData, String, Table, exc, select
from sqlalchemy.sql import functions, operators

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery
from sqla_searchcrypt.sql.evaluate.aggregates import NAMES
from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.declared import database_of
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from sqla_searchcrypt.sql.evaluate.values import decorators_with

FAILS = "<fails>"
REFUSED = "<refused>"
GROUPS = 12
_BINARY = {"postgresql": "C", "mariadb": "utf8mb4_nopad_bin", "mysql": "utf8mb4_0900_bin"}
_numbers = count()


def or_refused(their, our):
    """A `same` for operations that refuse some values."""
    return our is REFUSED


@contextmanager
def sample(engine, size=60, **columns):
    """Yields a `Sample`. Each column is a type and its values, to which NULL is added."""
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        rows = Sample(connection, size, columns)
        try:
            yield rows
        finally:
            rows.table.drop(connection)


class Sample:
    """A table whose rows are seeded draws of each column's values, with every value in some row."""

    def __init__(self, connection, size, columns):
        self.connection, self.dialect = connection, connection.dialect
        self.database = database_of(self.dialect)
        self.table = Table(
            f"sample_{next(_numbers)}",
            MetaData(),
            Column("id", Integer, primary_key=True, autoincrement=False),
            Column("part", Integer),
            *(Column(name, self._binary(type_)) for name, (type_, _) in columns.items()),
        )
        self.c = self.table.c
        size = max(size, *(len(values) + 1 for _, values in columns.values()))
        self.values = {"id": list(range(size))}
        self.values["part"] = sorted(random.Random(0).choices(range(GROUPS), k=size))
        for name, (_, values) in columns.items():
            self.values[name] = ([*values, None] * size)[:size]
            random.Random(name).shuffle(self.values[name])
        if self.database == "sqlite":
            # SQLAlchemy's own floor() fails on NULL, where SQLite's and the evaluator's give NULL.
            floor = lambda value: None if value is None else math.floor(value)  # noqa: E731
            connection.connection.create_function("floor", 1, floor)
        self.table.create(connection)
        connection.execute(self.table.insert(), [self.row(at) for at in range(size)])
        self._leaves = {name: ClientExpr(OPAQUE) for name in self.values}
        self._held = {leaf: self._stored(name) for name, leaf in self._leaves.items()}
        self._aggregates = []
        self.builder = Builder(self.dialect, self._resolve, lambda b: lambda _: b.effective_value)

    def _binary(self, type_):
        """Encrypted text compares by code point."""
        type_ = type_() if isinstance(type_, type) else type_
        if isinstance(type_, String) and not hasattr(type_, "enums"):
            return type(type_)(type_.length, collation=_BINARY.get(self.database))
        return type_

    def _stored(self, name):
        values = self.values[name]
        for decorator in decorators_with("process_bind_param", self.dialect, self.c[name].type):
            values = [decorator.process_bind_param(value, self.dialect) for value in values]
        return values

    def row(self, at):
        return {name: values[at] for name, values in self.values.items()}

    def _resolve(self, element):
        if isinstance(element, Column):
            return self.builder.from_held(self._leaves[element.name], element.type)
        if found := self._aggregate(element):
            self._aggregates.append(found)
        return found

    def _aggregate(self, element):
        within = (
            list(element.order_by)
            if hasattr(element, "order_by") and hasattr(element, "element")
            else []
        )
        function = element.element if within else element
        if not isinstance(function, functions.Function) or function.name.lower() not in NAMES:
            return None
        operands = [*within, *(c for c in function.clauses if getattr(c, "name", None) != "*")]
        if function.name in ("min", "max") and len(operands) > 1:
            return None
        distinct = (
            bool(operands) and getattr(operands[0], "operator", None) is operators.distinct_op
        )
        if distinct:
            operands[0] = operands[0].element
        arguments = [self.builder.build(operand) for operand in operands]
        found = self.builder.aggregate(function.name.lower(), arguments, distinct=distinct)
        found.sorted_by = self.builder.sort_key(arguments[0]) if within else None
        return found

    def batch(self, rows=None):
        whole = Batch(len(self.values["id"]), self._held, None)
        return whole if rows is None else whole.take(rows)

    def supports(self, expression):
        try:
            self.builder.to_result(self.builder.build(expression), expression.type)
        except Unsupported:
            return False
        return True

    def check(self, *expressions, same=None):
        """Asserts that each row has the database's value and class, or fails as it does there."""
        groups = [[at] for at in self.values["id"]]
        self._compare(expressions, groups, self.c.id, same)

    def check_groups(self, *expressions, same=None):
        """The same for expressions of aggregates, in some groups and in an empty one."""
        parts = self.values["part"]
        groups = [[at for at, p in enumerate(parts) if p == part] for part in range(GROUPS + 1)]
        self._compare(expressions, groups, self.c.part, same)

    def _compare(self, expressions, groups, key, same):
        problems, compared = [], 0
        for expression in expressions:
            self._aggregates = []
            node = self.builder.to_result(self.builder.build(expression), expression.type)
            ours = self._all_rows(node) or [self._ours(node, rows) for rows in groups]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Datatype .* does not support CAST")
                theirs = self._theirs(expression, key, ours)
            wrong = [
                (rows, their, our)
                for rows, their, our in zip(groups, theirs, ours, strict=True)
                if self._spelled(their) != self._spelled(our) and not (same and same(their, our))
            ]
            problems += [self._described(expression, len(wrong), *each) for each in wrong[:2]]
            compared += sum(our not in (FAILS, REFUSED) for our in ours)
        assert not problems, "\n".join(problems)
        assert compared, "every row failed, so no value was compared"

    def _spelled(self, value):
        """MariaDB drops the sign of a float's zero, and leaves one on some decimal zeros."""
        is_zero = isinstance(value, float | Decimal) and not value
        if isinstance(value, Decimal) and self.dialect.driver == "asyncpg":
            value = Decimal(format(value, "f"))  # It spells 30000 as 3E+4.
        return repr(abs(value) if is_zero and self.database == "mariadb" else value)

    def _described(self, expression, total, rows, their, our):
        compiled = expression.compile(dialect=self.dialect)
        sql = str(compiled).replace(f"{self.table.name}.", "")
        used = [name for name in self.values if f"{self.table.name}.{name}" in str(compiled)]
        given = {name: [self.values[name][at] for at in rows] for name in used}
        return f"{sql} {[*compiled.params.values()]} on {given}: {their!r}, not {our!r} ({total})"

    def _all_rows(self, node):
        with suppress(InvalidValue, UnsupportedQuery):
            return None if self._aggregates else self.batch()[node]
        return None

    def _ours(self, node, rows):
        batch = self.batch(rows)
        try:
            if self._aggregates:
                results = {each: [self._folded(each, batch)] for each in self._aggregates}
                batch = Batch(1, results, None)
            return batch[node][0]
        except InvalidValue:
            return FAILS
        except UnsupportedQuery:
            return REFUSED

    def _folded(self, aggregate, batch):
        rows = list(range(batch.size))
        if aggregate.sorted_by:
            keys = batch[aggregate.sorted_by]
            rows.sort(key=lambda at: (keys[at] is None, keys[at]))
        state = aggregate.start()
        for some in (rows[:2], rows[2:]):
            part = batch.take(some)
            state = aggregate.add(state, *([part[c] for c in aggregate.children] or [some]))
            aggregate.result(state)
        return aggregate.result(state)

    def _theirs(self, expression, key, ours):
        """Asks for all rows that should not fail at once, and for the others one by one."""
        # A cached statement would keep the result processors of another parameter's type.
        self.connection.execution_options(compiled_cache={})
        statement = select(expression).select_from(self.table)
        found = {}
        if not self._aggregates:
            fine = [at for at, our in enumerate(ours) if our not in (FAILS, REFUSED)]
            keyed = statement.add_columns(key)
            rows = self._fetched(keyed if len(fine) == len(ours) else keyed.where(key.in_(fine)))
            found = {at: value for value, at in rows or ()}
        failing = [at for at, our in enumerate(ours) if our is FAILS]
        # Each failure takes a statement of its own, so only a few of them are tried.
        found |= dict.fromkeys(random.Random(0).sample(failing, max(len(failing) - 4, 0)), FAILS)
        for at in set(range(len(ours))) - set(found):
            rows = self._fetched(statement.where(key == at))
            found[at] = FAILS if rows is None else rows[0][0]
        return [found[at] for at in range(len(ours))]

    def _fetched(self, statement):
        try:
            return self.connection.execute(statement).all()
        except (exc.StatementError, ValueError, OverflowError):
            return None
