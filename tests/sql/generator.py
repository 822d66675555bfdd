"""Seeded statements, each built twice: on plain tables and on their encrypted twins.

The same seed makes the same draws for both. Every statement has one right answer: a LIMIT always
comes with a total order.
"""

import operator
import random

from sqlalchemy import (
    Boolean,
    Integer,
    String,
    and_,
    bindparam,
    case,
    cast,
    delete,
    except_,
    exists,
    extract,
    func,
    intersect,
    literal,
    literal_column,
    not_,
    null,
    or_,
    select,
    tuple_,
    union,
    union_all,
    update,
)
from sqlalchemy.orm import aliased, joinedload

from tests.sql.generated_tables import BOUND, OTHER_TYPES, ROWS, SORTABLE, TEXTS, VALUES

PATTERNS = ["a%", "%a%", "_d_", "%", "ada", "ADA", "%o_", "%d%m", "a/_b", "50/%", "z%Ë", "", "% "]
ORDERS = [operator.lt, operator.le, operator.gt, operator.ge]


class Statements:
    def __init__(self, twin, seed, dialect, variant=0):
        """Another `variant` has the same SQL with other values, and so comes from the cache."""
        self.vary = random.Random(f"{seed} {variant}").choice
        self.twin, self.dialect = twin, dialect
        self.random = random.Random(seed)
        self.draw = self.random.choice
        self.sorted_rows = None
        """The first source of the last SELECT that was given a total order."""

    def maybe(self, chance=0.5):
        return self.random.random() < chance

    def value(self, name):
        return self.vary([v for v in VALUES[name] if v is not None])

    def name(self):
        """A column that can be sorted."""
        return self.draw(list(OTHER_TYPES) if self.maybe(0.3) else SORTABLE)

    def number(self, rows, depth=1):
        """A computed number. None overflows, and none divides by zero."""
        c, constant = rows.c, self.vary([2, 3, 7])
        left = self.number(rows, 0) if depth and self.maybe(0.3) else None
        left = c[self.draw(["size", "pay", "age", "rate", "weight"])] if left is None else left
        right = c[self.draw(["size", "pay", "age", "n", "k"])]
        forms = [
            lambda: left + right,
            lambda: right - left,
            lambda: left * constant,
            lambda: -left,
            lambda: c.size % constant,
            lambda: c.age // constant,
            lambda: left / 4,
            lambda: func.abs(left),
            lambda: func.round(c.rate),
            lambda: func.nullif(left, right),
            lambda: func.coalesce(left, right, constant),
            lambda: case((self.simple_comparison(rows), left), else_=right),
            lambda: cast(left, Integer) + 1,
            lambda: func.char_length(c[self.draw(TEXTS)]),
            lambda: extract(self.draw(["year", "month"]), c[self.draw(["born", "seen"])]),
            lambda: c.doc["a"].as_integer(),
            lambda: func.coalesce(c.price, self.value("price")),
        ]
        return self.draw(forms)()

    def aggregate(self, rows):
        """A computed aggregate, or one of a computed number."""
        function = self.draw([func.sum, func.sum, func.min, func.max, func.count])
        found = function(self.number(rows) if self.maybe() else rows.c.size)
        return self.draw([found, found, found + func.count(), func.coalesce(found, 0) * 2])

    def simple_comparison(self, rows):
        name = self.name()
        return self.draw([operator.eq, operator.ne, *ORDERS])(rows.c[name], self.value(name))

    def computed_comparison(self, rows, other=None):
        compare, other = (
            self.draw([operator.eq, operator.ne, *ORDERS]),
            rows if other is None else other,
        )
        right = self.draw([self.vary([0, 1, 7]), other.c.n, other.c.size, self.number(other, 0)])
        return compare(self.number(rows), right)

    def source(self, table, depth=1):
        """The table's rows, or some of them, with all its columns."""
        kind = self.draw(["alias"] * 4 + ["subquery", "cte", "page", "union"] * (depth > 0))
        rows = table.alias()
        if kind == "alias":
            return rows
        query = select(rows).where(self.condition(rows, depth - 1))
        if kind == "union":
            other = table.alias()
            rest = select(other).where(other.c.n % 2 == 0, self.condition(other, 0))
            return union_all(query.where(rows.c.n % 2 == 1), rest).subquery()
        if kind == "page":
            query = query.order_by(*self.order(rows)).limit(self.vary([3, 12]))
        return query.cte() if kind == "cte" else query.subquery()

    def text_of(self, rows):
        column = rows.c[self.draw(TEXTS)]
        forms = [
            func.lower,
            func.upper,
            func.trim,
            lambda c: func.coalesce(c, "bob"),
            lambda c: c.concat("x"),
            lambda c: func.replace(c, "a", "o"),
            lambda c: func.substr(c, 2, 2),
        ]
        return self.draw(forms)(column) if self.maybe(0.4) else column

    def comparison(self, rows):
        if self.maybe(0.15):
            return self.computed_comparison(rows)
        kind = self.draw(["equal", "equal", "in", "order", "like", "plain", "plain", "other"])
        if kind == "plain":
            n, k = rows.c.n, rows.c.k
            listed, constant = self.vary([[], [1, 2, 8, 18]]), literal(1) == self.vary([0, 1])
            return self.draw(
                [
                    k == self.vary([1, 2]),
                    k != 2,
                    k.is_(None),
                    n > self.vary([3, 9]),
                    n % 3 == 1,
                    n.in_(listed),
                    constant,
                ]
            )
        if kind == "like":
            form = self.draw(["like", "ilike", "not_like", "contains", "istartswith", "endswith"])
            return getattr(self.text_of(rows), form)(self.vary(PATTERNS), escape="/")
        name = "flag" if kind != "order" and self.maybe(0.1) else self.name()
        column = self.text_of(rows) if name in TEXTS and self.maybe(0.3) else rows.c[name]
        if kind == "equal":
            form = self.draw(
                ["__eq__", "__eq__", "__ne__", "is_distinct_from", "is_not_distinct_from"]
            )
            return getattr(column, form)(self.draw(VALUES[name]))
        if kind == "in":
            listed = self.random.sample(VALUES[name], self.draw([0, 1, 2, 3]))
            return self.draw([column.in_, column.not_in])(listed)
        order = self.draw(ORDERS)
        if kind == "order":
            if self.maybe(0.3):
                return column.between(self.value(name), self.value(name))
            return order(column, self.value(name))
        pair, first = tuple_(rows.c.pay, rows.c.n), self.draw(SORTABLE)
        return self.draw(
            [
                rows.c.flag,
                ~rows.c.flag,
                order(
                    tuple_(rows.c[first], rows.c.n), tuple_(literal(self.value(first)), literal(20))
                ),
                pair.in_([(self.value("pay"), n) for n in range(1, 20)]),
                func.lower(rows.c.mail) == func.lower(self.value("mail")),
                func.coalesce(rows.c.pay, 5) > 1,
                case((rows.c.name == self.value("name"), 1), else_=0) == self.draw([0, 1]),
                rows.c.n < func.sign(1) * 30,
                literal_column("(1 = 1)", Boolean),
            ]
        )

    def condition(self, rows, depth=1):
        kind = self.draw(["one"] * 3 + ["and", "and", "or", "not", "subquery"] * (depth >= 0))
        if kind == "one":
            return self.comparison(rows)
        if kind == "not":
            return not_(and_(self.condition(rows, depth - 1), self.comparison(rows)))
        if kind != "subquery":
            parts = self.condition(rows, depth - 1), self.condition(rows, depth - 1)
            return (and_ if kind == "and" else or_)(*parts)
        other = self.twin.owner.alias()
        inner = self.condition(other, depth - 1)
        link = self.draw([other.c.k == rows.c.k, other.c.code == rows.c.code, other.c.n < rows.c.n])
        name = self.draw(["name", "pay", "tag"])
        first = select(other.c[name]).where(inner, link).order_by(*self.order(other)).limit(1)
        found = self.draw(
            [
                exists().where(link, inner),
                exists().where(inner).select_from(other),
                rows.c.k.in_(select(other.c.k).where(inner)),
                exists().where(link, or_(inner, self.comparison(rows))).correlate_except(other),
                rows.c.code.in_(select(other.c.code).where(inner)),
                first.scalar_subquery() == self.value(name),
                select(func.count()).where(link, inner).select_from(other).scalar_subquery() > 1,
                rows.c.size < select(self.aggregate(other)).where(inner).scalar_subquery(),
                rows.c.size >= select(func.avg(other.c.size)).where(link).scalar_subquery(),
                exists().where(link, self.computed_comparison(other, rows)).correlate_except(other),
            ]
        )
        return not_(found) if self.maybe(0.3) else found

    def order(self, rows):
        names = self.random.sample([*SORTABLE, "k", "k"], self.draw([0, 1, 1, 2]))
        keys = [self.text_of(rows) if n in TEXTS and self.maybe(0.3) else rows.c[n] for n in names]
        if self.maybe(0.3):
            keys.insert(0, self.number(rows) if self.maybe() else rows.c[self.name()])
        return [key.desc() if self.maybe(0.4) else key for key in (*keys, rows.c.n)]

    def paged(self, query, *sources):
        query = query.order_by(*(key for rows in sources for key in self.order(rows)))
        if self.maybe(0.6):
            query = query.limit(self.vary([1, 2, 5])).offset(self.draw([None, None, 2]))
        self.sorted_rows = sources[0]
        return query

    def read(self):
        """A statement, and whether its rows are in order."""
        shapes = [self.rows, self.rows, self.joined, self.joined, self.groups, self.distinct]
        rarer = [self.values, self.combined, self.recursive, self.nested, self.shared, self.totals]
        shape = self.draw([*shapes, *rarer, self.lateral, self.report, self.derived])
        statement, is_ordered = shape()
        if shape not in (self.rows, self.joined, self.nested, self.values, self.report):
            self.sorted_rows = None
        if self.maybe(0.1) and hasattr(statement, "prefix_with"):
            statement = statement.prefix_with("/* not distinct */")
        return statement, is_ordered

    def counted(self):
        """The same as `read()`, wrapped as `Query.count()` wraps it."""
        rows = self.read()[0].subquery().alias()
        return select(func.count(literal_column("*"))).select_from(rows), True

    def as_subquery(self):
        return select(self.read()[0].subquery()), False

    def under_joined_load(self):
        """The same as `read()`, with a LIMIT and an entity whose collection is joined."""
        statement, twin = self.read()[0], self.twin
        if (rows := self.sorted_rows) is None:
            return None, False  # Its rows are no entity's.
        entity = aliased(twin.Item if "owner_id" in rows.c else twin.Owner, rows)
        if "owner_id" in rows.c:
            load = joinedload(entity.owner).joinedload(twin.Owner.items)
        else:
            load = joinedload(entity.items)
        return statement.add_columns(entity).options(load).limit(3), True

    def report(self):
        """Aggregates for each owner, in the outputs, HAVING and ORDER BY."""
        owner, item = self.twin.owner.alias(), self.twin.item.alias()
        joined = owner.join(item, item.c.owner_id == owner.c.id, isouter=self.maybe(0.3))
        total = self.aggregate(item).label("total")
        query = select(owner.c.n, total).select_from(joined).group_by(owner.c.id)
        if self.maybe():
            query = query.where(self.condition(self.draw([owner, item]), 0))
        if self.maybe(0.4):
            query = query.having(self.aggregate(item) > self.vary([0, 7]))
        if self.maybe(0.6):
            query = query.order_by(self.draw([total, total.desc(), self.aggregate(item)]))
        return self.paged(query, owner), True

    def derived(self):
        """A computed column of a subquery or CTE, which the SELECT around it uses."""
        owner, item = self.twin.owner.alias(), self.twin.item.alias()
        if self.maybe():
            query = select(item.c.k.label("n"), self.aggregate(item).label("x")).group_by(item.c.k)
        else:
            query = select(item.c.n, self.number(item).label("x"))
        query = query.where(self.comparison(item))
        rows = query.cte() if self.maybe() else query.subquery()
        query = select(rows.c.n, self.draw([rows.c.x, rows.c.x + 1]))
        if self.maybe():
            query = query.add_columns(owner.c.name).join_from(rows, owner, owner.c.n == rows.c.n)
        if self.maybe():
            query = query.where(rows.c.x > self.vary([0, 7]))
        if self.maybe(0.2):
            return query.with_only_columns(func.max(rows.c.x), func.count()), False
        return (
            (query.order_by(rows.c.x, rows.c.n).limit(4), True) if self.maybe() else (query, False)
        )

    def rows(self):
        rows = self.source(self.twin.item)
        conditions = [self.condition(rows) for _ in range(self.draw([0, 1, 2, 3]))]
        return self.paged(select(rows).where(*conditions), rows), True

    def joined(self):
        owner, item = self.source(self.twin.owner), self.source(self.twin.item)
        on = [self.draw([item.c.owner_id == owner.c.id] * 2 + [item.c.code == owner.c.code])]
        on += [self.condition(self.draw([owner, item]), 0) for _ in range(self.draw([0, 1, 2]))]
        on += [self.computed_comparison(owner, item)] * self.maybe(0.15)
        kind = self.draw(["inner", "inner", "left", "left", "full"])
        full = kind == "full" and self.dialect == "sqlite"
        joined = owner.join(item, and_(*on), isouter=kind != "inner", full=full)
        query = select(owner.c.id, owner.c.name, item.c.id, item.c.tag).select_from(joined)
        for _ in range(self.draw([0, 1, 2])):
            either = or_(self.comparison(owner), self.comparison(item))
            query = query.where(
                self.draw([self.condition(owner, 0), self.condition(item, 0), either])
            )
        return self.paged(query, *self.random.sample([owner, item], 2)), True

    def nested(self):
        """Three sources, with either pair joined first."""
        a, b, c = (self.source(t, 0) for t in (self.twin.owner, self.twin.item, self.twin.owner))

        def join(left, right, link, *seen):
            tests = [self.comparison(self.draw(seen)) for _ in range(self.draw([0, 1, 2]))]
            on = and_(link, or_(*tests)) if tests and self.maybe(0.3) else and_(link, *tests)
            full = self.maybe(0.15) and self.dialect in ("sqlite", "postgresql")
            return left.join(right, on, isouter=self.maybe(0.6), full=full)

        first, second = a.c.id == b.c.owner_id, b.c.k == c.c.k
        if self.maybe():
            joined = join(join(a, b, first, a, b), c, second, a, b, c)
        else:
            joined = join(a, join(b, c, second, b, c), first, a, b, c)
        tests = [self.condition(self.draw([a, b, c]), 0) for _ in range(self.draw([0, 1, 2]))]
        query = select(a.c.n, b.c.n, c.c.n, b.c.name).select_from(joined).where(*tests)
        return self.paged(query, *self.random.sample([a, b, c], 3)), True

    def shared(self):
        """One CTE or subquery, under different conditions in two places."""
        item = self.twin.item.alias()
        query = select(item).where(self.condition(item, 0))
        rows = query.cte() if self.maybe(0.7) else query.subquery()
        parts = [select(rows.c.n).where(self.condition(rows, 0)) for _ in range(2)]
        whole = self.draw([union_all, intersect, except_])(*parts)
        return (
            select(exists(whole)) if self.maybe(0.2) and self.dialect == "sqlite" else whole
        ), False

    def totals(self):
        """Subqueries beside an aggregate, which has a row even if WHERE leaves none."""
        owner, item = self.twin.owner.alias(), self.twin.item.alias()
        count = select(func.count()).select_from(item).where(self.condition(item, 0))
        query = select(func.count()).select_from(owner).where(self.condition(owner, 0))
        if self.maybe():
            return query.add_columns(count.scalar_subquery()), False
        alike = count.where(item.c.k == owner.c.k).scalar_subquery()
        return query.group_by(owner.c.k).add_columns(owner.c.k).having(alike > 2), False

    def lateral(self):
        if self.dialect != "postgresql":
            return self.nested()
        owner, item = self.source(self.twin.owner), self.twin.item.alias()
        mine = select(item).where(
            item.c.k == owner.c.k, self.condition(self.draw([item, owner]), 0)
        )
        rows = self.paged(mine, item).lateral()
        joined = owner.join(rows, self.comparison(rows), isouter=self.maybe())
        query = select(owner.c.n, rows.c.n).select_from(joined).where(self.condition(owner, 0))
        return self.paged(query, owner, rows), True

    def groups(self):
        rows = self.source(self.twin.item)
        name = self.name()
        key = self.draw(
            [
                rows.c[name],
                rows.c[name],
                rows.c.k,
                ~rows.c.flag,
                rows.c.owner_id,
                func.lower(rows.c.tag),
                self.number(rows).label("computed"),
                case((rows.c.age < 10, 1), else_=0).label("chosen"),
            ]
        )
        other = rows.c[self.name()]
        aggregates = [
            func.count(),
            func.count(other),
            func.count(other.distinct()),
            func.min(other),
            func.max(other),
            func.sum(rows.c.pay),
            func.coalesce(func.sum(rows.c.size), 0),
            func.avg(rows.c.size),
            func.count(case((self.comparison(rows), 1))),
            func.max(rows.c.id),
            self.aggregate(rows),
            self.aggregate(rows),
            func.sum(rows.c.price),
        ]
        query = select(key, *self.random.sample(aggregates, 3)).where(self.condition(rows, 0))
        query = query.group_by(key)
        if key is rows.c[name] and self.maybe():
            query = query.having(
                self.draw([operator.eq, operator.ne, operator.gt])(key, self.value(name))
            )
        elif self.maybe(0.3):
            query = query.having(func.max(rows.c[name]) > self.value(name))
        return (query.order_by(key), True) if self.maybe() else (query, False)

    def distinct(self):
        rows = self.source(self.twin.item)
        columns = [rows.c[name] for name in self.random.sample([*SORTABLE, "k", "n", "id"], 2)]
        if self.maybe(0.4):
            other = rows.c[self.draw(list(OTHER_TYPES))]
            columns[0] = self.number(rows).label("computed") if self.maybe() else other
        query = select(*columns).where(self.condition(rows, 0)).distinct()
        return (query.order_by(*columns).limit(7), True) if self.maybe() else (query, False)

    def values(self):
        rows, other = self.source(self.twin.item), self.twin.owner.alias()
        name = self.draw(SORTABLE)
        mine = select(other.c[name]).where(other.c.k == rows.c.k, self.comparison(other))
        outputs = [
            case((test := self.comparison(rows), 1), (not_(test.self_group()), 0)),
            self.text_of(rows),
            rows.c.name.concat(" ").concat(rows.c.tag),
            func.coalesce(rows.c.size, self.value("size")),
            func.coalesce(rows.c.name, rows.c.tag),
            func.lag(rows.c.id).over(order_by=self.order(rows)),
            func.lead(rows.c.name).over(partition_by=rows.c[name], order_by=self.order(rows)),
            func.dense_rank().over(order_by=rows.c[name]),
            func.nullif(rows.c.owner_id, null()),
            mine.order_by(*self.order(other)).limit(1).scalar_subquery(),
            select(func.sum(other.c.pay)).where(other.c.k == rows.c.k).scalar_subquery(),
            ~rows.c.flag,
            self.number(rows),
            self.number(rows),
            cast(rows.c.size, String(99)),
            rows.c.doc["b"].as_string(),
            func.coalesce(rows.c[(typed := self.name())], self.value(typed)),
            func.sum(self.number(rows)).over(partition_by=rows.c.k, order_by=self.order(rows)),
            func.rank().over(order_by=self.number(rows)),
            select(self.aggregate(other)).where(other.c.k == rows.c.k).scalar_subquery(),
        ]
        query = select(rows.c.n, *self.random.sample(outputs, 2)).where(self.condition(rows, 0))
        return self.paged(query, rows), True

    def combined(self):
        a, b = self.twin.item.alias(), self.twin.item.alias()
        if self.maybe():
            combine = self.draw([union, union_all, intersect, except_])
            parts = (select(r.c.id, r.c.name, r.c.pay).where(self.condition(r, 0)) for r in (a, b))
            return combine(*parts), False
        owner = self.twin.owner.alias()
        parts = [
            select(a.c.n, a.c.name.label("word"), a.c.owner_id.label("who")).where(
                a.c.name != self.value("name")
            ),
            select(owner.c.n, owner.c.code.label("word"), owner.c.id.label("who")).where(
                owner.c.pay > 0
            ),
            select(b.c.n, null().label("word"), null().label("who")).where(b.c.n < 3),
        ]
        self.random.shuffle(parts)
        whole = union_all(*parts)
        if self.maybe():
            return whole, False
        rows = whole.subquery()
        return select(rows).where(self.draw([rows.c.word.like("%a%"), rows.c.word != "bob"])), False

    def recursive(self):
        item = self.twin.item
        start = select(item.c.n, item.c.name, item.c.pay).where(item.c.n < 9, self.comparison(item))
        chain, step = start.cte(recursive=True), item.alias()
        more = select(step.c.n, step.c.name, step.c.pay).join(chain, step.c.n == chain.c.n + 8)
        chain = chain.union_all(more.where(self.comparison(step)))
        test = self.draw(
            [chain.c.name != self.value("name"), chain.c.pay > 0, chain.c.name.like("%a%")]
        )
        return select(chain).where(test).order_by(chain.c.pay, chain.c.name, chain.c.n), True

    def write(self):
        """A statement and its parameters."""
        item, other = self.twin.item, self.twin.item.alias()
        changes = {name: self.draw(VALUES[name]) for name in self.random.sample(list(VALUES), 2)}
        conditions = [self.condition(item) for _ in range(self.draw([1, 2]))]
        kind = self.draw(["update", "update", "delete", "copy", "coalesce", "many", "move", "add"])
        if kind == "add":
            changes = {"size": item.c.size + item.c.n, "pay": func.coalesce(item.c.age, 0) * 2}
        if kind == "delete":
            return delete(item).where(*conditions), None
        if kind == "many":
            statement = update(item).where(item.c.n == bindparam("which"), item.c.name != "bob")
            return statement.values(n=item.c.n + 1, pay=5), [{"which": n} for n in (3, 4, 5, 6)]
        name = self.draw([name for name in SORTABLE if name not in BOUND])
        if kind == "move":
            changes = {name: self.draw(VALUES[name]) for name in BOUND} | {
                "k": self.draw([1, None])
            }
        if kind in ("update", "move"):
            conditions = self.pinned(conditions, changes)
        elif kind == "coalesce":
            changes = {name: func.coalesce(item.c[name], self.value(name))}
        elif kind == "copy":
            first = select(other.c[name]).where(other.c[name] == self.value(name))
            first = first.order_by(*self.draw([[], [other.c.k]])).limit(1).scalar_subquery()
            if self.maybe():
                first = (
                    select(other.c[name]).order_by(*self.order(other)).limit(1).scalar_subquery()
                )
            keys = item.alias()
            feed = select(keys.c.id, first.label("value")).limit(1000).subquery()
            changes, conditions = {name: feed.c.value}, [*conditions, feed.c.id == item.c.id]
        return update(item).where(*conditions).values(changes), None

    def pinned(self, conditions, changes):
        """A bound cell can only be set where the statement gives what it is bound to."""
        item = self.twin.item
        if "mail" in changes:
            row = item.c.id == self.twin.external(item, self.random.randint(1, ROWS))
            conditions = [row, or_(*conditions, item.c.n % 2 == 0)]
        if "k" not in changes and BOUND.keys() & changes:
            conditions = [*conditions, item.c.k == self.draw([1, 2, 3, None])]
        return conditions
