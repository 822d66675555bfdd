"""Seeded statements, each built twice: on plain tables and on their encrypted twins.

The same seed makes the same draws for both. Every statement has one right answer: a LIMIT always
comes with a total order.
"""

import operator
import random
from datetime import date, timedelta

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Date,
    ForeignKey,
    Integer,
    MetaData,
    Table,
    and_,
    bindparam,
    case,
    delete,
    except_,
    exists,
    func,
    insert,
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

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    ExternalUUID,
    OPEInteger,
    RangeIndex,
    Scan,
    TextIndex,
    transforms,
)
from tests.support.twins import TEXT

WORDS = ["ada", "Ada", "ADAM", "bob", "a_b", "50%", "", " cy ", "zoë", "ZOË", None]
NUMBERS = [-40, -1, 0, 1, 7, 50, 900, None]
VALUES = {
    **dict.fromkeys(["name", "tag", "code", "mail"], WORDS),
    **dict.fromkeys(["pay", "size"], NUMBERS),
    "born": [date(1969, 12, 31), date(1990, 1, 2), date(2024, 2, 29), None],
    "flag": [True, False, None],
}
TEXTS = ["name", "tag", "code", "mail"]
SORTABLE = [*TEXTS, "pay", "size", "born"]
PATTERNS = ["a%", "%a%", "_d_", "%", "ada", "ADA", "%o_", "%d%m", "a/_b", "50/%", "z%Ë", "", "% "]
ROWS = 40
BOUND = {"mail": ("id", "k"), "tag": "k"}


class Twin:
    def __init__(self, encrypted):
        def secret(name, plain, type_, *indexes):
            return Column(name, type_, *indexes) if encrypted else Column(name, plain)

        def columns():
            folded = BlindIndex("folded", bits=2, transform=transforms.casefold)
            decades = RangeIndex(bucket=timedelta(days=11_000))
            return [
                Column(
                    "id",
                    ExternalUUID() if encrypted else BigInteger,
                    primary_key=True,
                    autoincrement=False,
                ),
                Column("n", Integer),
                Column("k", Integer),
                secret("name", TEXT, EncryptedString(), BlindIndex(bits=1), TextIndex(), Scan()),
                secret(
                    "tag", TEXT, EncryptedString(backend="boring", bind_to=BOUND["tag"]), Scan()
                ),
                secret(
                    "code", TEXT, EncryptedString(), BlindIndex(bits=256, shared="code"), Scan()
                ),
                secret("mail", TEXT, EncryptedString(bind_to=BOUND["mail"]), folded, Scan()),
                secret("pay", BigInteger, OPEInteger(32)),
                secret("size", Integer, Encrypted(Integer), Scan()),
                secret("born", Date, Encrypted(Date), BlindIndex(bits=1), decades, Scan()),
                secret("flag", Boolean, Encrypted(Boolean), BlindIndex(bits=1)),
            ]

        self.encrypted, self.metadata = encrypted, MetaData()
        prefix = "enc_" if encrypted else "plain_"
        self.owner = Table(prefix + "owner", self.metadata, *columns())
        reference = Column("owner_id", ForeignKey(self.owner.c.id))
        self.item = Table(prefix + "item", self.metadata, *columns(), reference)

    def external(self, table, number):
        return table.c.id.type.ids.to_external(number) if self.encrypted else number

    def internal(self, uuid):
        found = (table.c.id.type.ids.find(uuid) for table in (self.owner, self.item))
        return next(number for number in found if number is not None)

    def fill(self, connection):
        draw = random.Random(3).choice
        self.metadata.create_all(connection)
        for table, count in ((self.owner, 8), (self.item, ROWS)):
            rows = []
            for number in range(1, count + 1):
                row = {name: draw(values) for name, values in VALUES.items()}
                row |= {"id": self.external(table, number), "n": number, "k": draw([1, 2, 3, None])}
                if table is self.item:
                    row["owner_id"] = self.external(self.owner, draw([1, 2, 3, 4, 5, None]))
                rows.append(row)
            connection.execute(insert(table), rows)
        # These rows now share one ciphertext.
        connection.execute(
            update(self.item).where(self.item.c.n % 9 == 0).values(name="bob", size=7)
        )


class Statements:
    def __init__(self, twin, seed, dialect, variant=0):
        """Another `variant` has the same SQL with other values, and so comes from the cache."""
        self.vary = random.Random(f"{seed} {variant}").choice
        self.twin, self.dialect = twin, dialect
        self.random = random.Random(seed)
        self.draw = self.random.choice

    def maybe(self, chance=0.5):
        return self.random.random() < chance

    def value(self, name):
        return self.vary([v for v in VALUES[name] if v is not None])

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
        ]
        return self.draw(forms)(column) if self.maybe(0.4) else column

    def comparison(self, rows):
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
        name = self.draw(SORTABLE if kind == "order" else list(VALUES))
        column = self.text_of(rows) if name in TEXTS and self.maybe(0.3) else rows.c[name]
        if kind == "equal":
            form = self.draw(
                ["__eq__", "__eq__", "__ne__", "is_distinct_from", "is_not_distinct_from"]
            )
            return getattr(column, form)(self.draw(VALUES[name]))
        if kind == "in":
            listed = self.random.sample(VALUES[name], self.draw([0, 1, 2, 3]))
            return self.draw([column.in_, column.not_in])(listed)
        order = self.draw([operator.lt, operator.le, operator.gt, operator.ge])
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
            ]
        )
        return not_(found) if self.maybe(0.3) else found

    def order(self, rows):
        names = self.random.sample([*SORTABLE, "k", "k"], self.draw([0, 1, 1, 2]))
        keys = [self.text_of(rows) if n in TEXTS and self.maybe(0.3) else rows.c[n] for n in names]
        return [key.desc() if self.maybe(0.4) else key for key in (*keys, rows.c.n)]

    def paged(self, query, *sources):
        query = query.order_by(*(key for rows in sources for key in self.order(rows)))
        if self.maybe(0.6):
            query = query.limit(self.vary([1, 2, 5])).offset(self.draw([None, None, 2]))
        return query

    def read(self):
        """A statement, and whether its rows are in order."""
        shapes = [self.rows, self.rows, self.joined, self.joined, self.groups, self.distinct]
        rarer = [self.values, self.combined, self.recursive, self.nested, self.shared, self.totals]
        return self.draw([*shapes, *rarer, self.lateral])()

    def rows(self):
        rows = self.source(self.twin.item)
        conditions = [self.condition(rows) for _ in range(self.draw([0, 1, 2, 3]))]
        return self.paged(select(rows).where(*conditions), rows), True

    def joined(self):
        owner, item = self.source(self.twin.owner), self.source(self.twin.item)
        on = [self.draw([item.c.owner_id == owner.c.id] * 2 + [item.c.code == owner.c.code])]
        on += [self.condition(self.draw([owner, item]), 0) for _ in range(self.draw([0, 1, 2]))]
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
        name = self.draw(SORTABLE)
        key = self.draw(
            [
                rows.c[name],
                rows.c[name],
                rows.c.k,
                ~rows.c.flag,
                rows.c.owner_id,
                func.lower(rows.c.tag),
            ]
        )
        other = rows.c[self.draw(SORTABLE)]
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
        kind = self.draw(["update", "update", "delete", "copy", "coalesce", "many", "move"])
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
