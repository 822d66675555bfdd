"""Values of every type pass through conditions, compare and sort as they do in each database."""

import enum
import operator
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from ipaddress import ip_address, ip_interface
from itertools import product
from uuid import UUID

import pytest
import sqlalchemy as sa
from sqlalchemy import and_, case, func, literal, not_, null, or_, select
from sqlalchemy.dialects import postgresql

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.sql.evaluate.builder import Builder
from sqla_searchcrypt.sql.evaluate.expressions import Batch, ClientExpr, Unsupported
from sqla_searchcrypt.sql.evaluate.sql_types import OPAQUE
from tests.sql.evaluate.harness import sample

COMPARISONS = [operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge]
Level = enum.Enum("Level", ["low", "mid", "high"])
EAST = timezone(timedelta(hours=5))
UUIDS = [
    UUID(f"{first * 8}-0000-{version}000-{variant}000-{last * 12}")
    for first, last in ("0f", "f0", "77")
    for version, variant in ("18", "4b", "78", "40", "08", "4c", "90")
]


class Cents(sa.TypeDecorator):
    impl = sa.Integer
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return None if value is None else int(value * 100)

    def process_result_value(self, value, dialect):
        return None if value is None else Decimal(value) / 100


TYPES = {
    "boolean": (sa.Boolean, [True, False]),
    "integer": (sa.BigInteger, [0, -1, 7, 2**53 + 1, 2**53]),
    "decimal": (sa.Numeric(9, 2), [Decimal(n) for n in ("0.00", "7.00", "-1.50", "0.10")]),
    "float": (sa.Double, [0.1, 7.0, -1.5, 2.0**53, 1e-300]),
    "text": (sa.String(9), ["a", "", "A", "a ", "é", "10", "9", "\U0001f600", "\uffee"]),
    "bytes": (sa.LargeBinary, [b"a", b"", b"\0", b"a\0", b"\xff"]),
    "enum": (sa.Enum(Level), list(Level)),
    "label": (sa.Enum(Level, native_enum=False), list(Level)),
    "uuid": (sa.Uuid, UUIDS),
    "uuid_text": (sa.Uuid(as_uuid=False), [str(each) for each in UUIDS[:5]]),
    "date": (sa.Date, [date(2024, 2, 29), date(1000, 1, 1), date(9999, 12, 31)]),
    "timestamp": (
        sa.DateTime,
        [datetime(2024, 2, 29), datetime(2024, 2, 29, 0, 0, 1), datetime(1969, 1, 1)],
    ),
    "time": (sa.Time, [time(0), time(9, 30), time(23, 59, 59)]),
    "interval": (sa.Interval, [timedelta(0), timedelta(days=-1, seconds=5), timedelta(hours=30)]),
    "cents": (Cents, [Decimal(10), Decimal("0.25"), Decimal(-3)]),
}
ON_POSTGRESQL = {
    "nan": (sa.Double, [float("nan"), float("inf"), -float("inf"), 1.0]),
    "aware": (
        sa.DateTime(timezone=True),
        [datetime(2024, 1, 1, h, tzinfo=z) for h in (0, 5) for z in (UTC, EAST)],
    ),
    "aware_time": (
        sa.Time(timezone=True),
        [time(h, tzinfo=z) for h in (1, 6) for z in (UTC, EAST)],
    ),
    "inet": (
        postgresql.INET,
        [ip_address("10.0.0.9"), ip_interface("10.0.0.10/8"), ip_address("::1")],
    ),
    "array": (sa.ARRAY(sa.Integer), [[1, 2], [], [1], [1, None], [0, 9, 9]]),
}


@pytest.fixture(scope="module")
def rows(server):
    kinds = {**TYPES, **(ON_POSTGRESQL if server.dialect.name == "postgresql" else {})}
    if getattr(server.dialect, "is_mariadb", False):
        kinds["native_uuid"] = (sa.UUID, UUIDS)
    columns = {f"{name}_{side}": kind for name, kind in kinds.items() for side in "ab"}
    with sample(server, **columns) as found:
        found.kinds = kinds
        yield found


def pairs(rows):
    for name, (type_, values) in rows.kinds.items():
        yield (
            name,
            rows.c[f"{name}_a"],
            rows.c[f"{name}_b"],
            [literal(v, type_) for v in values[:2]],
        )


def same_moment(theirs, ours):
    """An encrypted column keeps its offset, where PostgreSQL answers in the session's zone.

    A date or a time also stays one where MySQL gives its text.
    """
    if isinstance(ours, date | time) and theirs == str(ours):
        return True
    return isinstance(theirs, datetime) and theirs.tzinfo and theirs == ours


def test_comparisons(rows):
    for _, a, b, values in pairs(rows):
        rows.check(*(op(a, other) for op in COMPARISONS for other in (b, values[0])))
        rows.check(a.is_distinct_from(b), a.is_not_distinct_from(b), a.is_(None), a.is_not(None))
        rows.check(a.between(b, values[0]), ~a.between(values[1], b))


def test_lists(rows):
    for name, a, b, _ in pairs(rows):
        some = rows.kinds[name][1][:2]
        if name != "array":
            rows.check(
                a.in_(some), a.not_in(some), a.in_([some[0], None]), a.not_in([some[0], None])
            )
            rows.check(a.in_([]), a.not_in([]), a.in_([b, some[0]]))


def test_choices(rows):
    on_sqlite = rows.database == "sqlite"
    least, greatest = (func.min, func.max) if on_sqlite else (func.least, func.greatest)
    for name, a, b, values in pairs(rows):
        if name in ("time", "interval") and rows.database in ("mariadb", "mysql"):
            # These come back as text, which SQLAlchemy fails to read from a plain column.
            rows.check(func.coalesce(a, b), case((a < b, a), else_=b), greatest(a, b, type_=a.type))
            continue
        rows.check(
            func.coalesce(a, b),
            func.coalesce(a, values[0]),
            func.nullif(a, b, type_=a.type),
            least(a, b, type_=a.type),
            greatest(a, b, values[0], type_=a.type),
            case((a < b, a), (a > b, null()), else_=b),
            case((values[0], 1), (b, 2), value=a),
            same=same_moment,
        )


def test_numbers_of_different_kinds(rows):
    names = ["integer", "decimal", "float", *(["boolean"] if rows.database != "postgresql" else [])]
    for left, right in product(names, repeat=2):
        a, b = rows.c[f"{left}_a"], rows.c[f"{right}_b"]
        rows.check(a == b, a < b, func.coalesce(a, b, type_=sa.types.NullType()), func.nullif(a, b))


def test_dates_beside_timestamps_and_text(rows):
    day, moment = rows.c.date_a, rows.c.timestamp_a
    rows.check(
        day == moment, day < moment, moment >= date(2024, 2, 29), day < datetime(2024, 2, 29, 1)
    )
    rows.check(day >= sa.literal_column("'2024-02-29'"), rows.c.enum_a == "mid")


def test_logic(rows):
    a, b = rows.c.boolean_a, rows.c.boolean_b
    rows.check(
        and_(a, b), or_(a, b), ~a, not_(and_(a, ~b)), a.is_(True), a.is_not(False), a == sa.true()
    )
    rows.check(sa.cast(a, sa.Integer), or_(a, b, rows.c.integer_a > 0))


def test_a_branch_is_computed_only_where_it_is_reached(rows):
    n = rows.c.integer_a
    rows.check(
        case((n != 0, 10 // n), else_=0), func.coalesce(n, 1 // (n - n)), and_(n != 0, 10 // n > 0)
    )


def test_each_database_has_its_own_conditionals(rows):
    a, b = rows.c.decimal_a, rows.c.integer_b
    if rows.database == "postgresql":
        assert not rows.supports(func.ifnull(a, b))
    else:
        choose = func.iif if rows.database == "sqlite" else func.IF
        rows.check(func.ifnull(a, b), choose(a, b, 3))


def test_decorators_convert_where_sqlalchemy_has_them_convert(rows):
    a, b = rows.c.cents_a, rows.c.cents_b
    rows.check(func.coalesce(a, 300), a + 1, a * 2, a - b, a > Decimal("0.3"), func.abs(a))
    rows.check(sa.type_coerce(a, sa.Integer) + 1, a + sa.type_coerce(2, Cents))


def test_sort_keys(rows):
    for name, a, b, _ in pairs(rows):
        for expression in (a, func.coalesce(a, b)):
            keys = rows.batch()[rows.builder.sort_key(rows.builder.build(expression))]
            ranks = select(rows.c.id, func.dense_rank().over(order_by=expression))
            theirs = dict(rows.connection.execute(ranks.where(expression.is_not(None))).all())
            ours = sorted({key for key in keys if key is not None})
            assert theirs == {
                at: ours.index(k) + 1 for at, k in enumerate(keys) if k is not None
            }, name


def test_extremes_and_counts(rows):
    for name, a, _, _ in pairs(rows):
        rows.check_groups(func.count(a), func.count(a.distinct()))
        if rows.database != "postgresql" or name not in ("boolean", "bytes", "uuid", "uuid_text"):
            rows.check_groups(func.min(a), func.max(a), same=same_moment)


@pytest.mark.parametrize("name", ["aware", "aware_time", "inet", "array"])
def test_types_that_only_postgresql_has_pass_through_and_sort_everywhere(rows, name):
    type_, values = ON_POSTGRESQL[name]
    leaf, column = ClientExpr(OPAQUE), sa.column("held", sa.types.to_instance(type_))

    def resolve(element):
        return builder.from_held(leaf, column.type) if element is column else None

    builder = Builder(rows.dialect, resolve, lambda bind: lambda _: bind.value)
    filled = builder.build(func.coalesce(column, literal(values[0], type_)))
    batch = Batch(len(values) + 1, {leaf: [*values, None]}, None)
    assert batch[builder.to_result(filled, column.type)] == [*values, values[0]]
    keys = batch[builder.sort_key(filled)]
    equal = batch[builder.compare(operator.eq, filled, builder.build(literal(values[0], type_)))]
    assert equal == [key == keys[0] for key in keys]
    assert min(keys) < max(keys)


def test_plain_values_arrive_whole_from_the_driver_and_as_text(rows):
    builder, leaf, known = rows.builder, ClientExpr(OPAQUE), set()
    for name, a, _, _ in pairs(rows):
        if (type_ := builder.type_of(a)) is None:
            continue
        known.add(name)
        both = select(sa.type_coerce(a, sa.types.NullType()), builder.as_text(a, type_))
        fetched, texts = zip(*rows.connection.execute(both.order_by(rows.c.id)), strict=True)
        parsed = [None if text is None else builder.from_text(text, type_) for text in texts]
        for values in (fetched, parsed):
            ours = Batch(len(values), {leaf: values}, None)[builder.from_driver(leaf, type_)]
            for our, held in zip(ours, rows.batch()[builder.build(a)], strict=True):
                assert our == held or (our != our and held != held), name
    assert set(rows.kinds) - known <= {"interval", "aware_time", "inet", "array"}


def test_types_of_plain_expressions(rows):
    c, type_of = rows.c, rows.builder.type_of
    inner = select(func.max(c.decimal_a).label("top"), func.count().label("n")).subquery()
    assert type_of(inner.c.top * 2).kind == "decimal"
    assert type_of(select(inner.c.n).scalar_subquery()).kind == "integer"
    assert type_of(rows.table.alias().c.date_a).kind == type_of(func.current_date()).kind == "date"
    assert type_of(c.text_a.like("a%")).kind == "boolean"
    assert type_of(func.coalesce(c.text_a, "x")).collated
    assert type_of(func.unheard_of(c.integer_a, type_=sa.Integer)) is None


def test_what_is_not_known_is_refused_by_name(rows):
    with pytest.raises(Unsupported) as refusal:
        rows.builder.build(func.unheard_of(rows.c.integer_a))
    assert refusal.value.what == "unheard_of"
    assert not rows.supports(literal("a") == literal("A"))
    assert not rows.supports(rows.c.integer_a + sa.literal_column("1 + 1"))


@pytest.mark.parametrize("name", ["integer", "decimal", "date", "uuid", "cents", "boolean"])
def test_an_error_holds_no_value(rows, name):
    column = rows.c[f"{name}_a"]
    node = rows.builder.build(column == sa.bindparam("p", "SECRET", type_=column.type))
    with pytest.raises(InvalidValue) as failure:
        rows.batch()[node]
    assert "SECRET" not in repr(failure.value)
    assert failure.value.__context__ is failure.value.__cause__ is None
