"""Statements in which decorators, prefixes, buckets or a database's own rules decide the answer."""

import enum
import uuid
from decimal import Decimal
from types import SimpleNamespace

import pytest
from sqlalchemy import (
    Column,
    Enum,
    Integer,
    MetaData,
    String,
    Table,
    TypeDecorator,
    Uuid,
    bindparam,
    case,
    cast,
    func,
    select,
    text,
)
from sqlalchemy.dialects import postgresql

from sqla_searchcrypt import Encrypted, RangeIndex, Scan, configure
from sqla_searchcrypt.fields.field import Field
from tests.support import databases
from tests.support.answers import exactly
from tests.support.rings import RING
from tests.support.twins import ExactText

ROWS = 2000


class Cents(TypeDecorator):
    impl, cache_ok = Integer, True

    def process_bind_param(self, value, dialect):
        return None if value is None else int(value * 100)

    def process_result_value(self, value, dialect):
        return None if value is None else Decimal(value) / 100


class Size(enum.Enum):
    small, medium, large = range(3)


def declare(encrypted):
    def secret(name, type_, index=Scan):
        return Column(name, Encrypted(type_), index()) if encrypted else Column(name, type_)

    return Table(
        "enc_item" if encrypted else "plain_item",
        MetaData(),
        Column("id", Integer, primary_key=True),
        Column("brand", Integer),
        secret("price", Cents()),
        secret("sale", Cents()),
        secret("country", ExactText(2)),
        secret("title", ExactText(20)),
        secret("token", Uuid()),
        secret("size", Enum(Size, name="plain_size")),
        secret("spare", Enum(Size, name="plain_size")),
        secret("age", Integer(), lambda: RangeIndex(bucket=10)),
    )


def row(n):
    return {
        "id": n + 1,
        "brand": n % 50,
        "price": [Decimal(10), None, Decimal("2.5")][n % 3],
        "sale": [None, None, Decimal(7), None][n % 4],
        "country": ["no", None, "pe"][n % 3],
        "title": ["Straße", "İz", "ǅ", "Ⱥⱥ", "ᲐᲑ", "ΣΑΣ", "ꭰ"][n % 7],
        "token": uuid.UUID(bytes=uuid.uuid5(uuid.NAMESPACE_OID, str(n)).bytes, version=n % 5 + 1),
        "size": [*Size, None][n % 4],
        "spare": list(Size)[n % 3],
        "age": n * 7 % 1000,
    }


@pytest.fixture(scope="module")
def shop(database_name, tmp_path_factory):
    configure(RING)
    folder = tmp_path_factory.mktemp("shop")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        tables = declare(False), declare(True)
        for table in tables:
            with engine.begin() as connection:
                table.metadata.create_all(connection)
                connection.execute(table.insert(), list(map(row, range(ROWS))))
        yield SimpleNamespace(engine=engine, tables=tables, encrypted=tables[1])


def same(shop, build):
    """Returns the encrypted twin's rows, once they have proved equal to the plain twin's."""
    with shop.engine.connect() as connection:
        plain, encrypted = (connection.execute(build(table.c)).all() for table in shop.tables)
    assert plain
    assert exactly(encrypted) == exactly(plain)
    return encrypted


def first(c, *outputs):
    return select(*outputs).where(c.id <= 28).order_by(c.id)


def require(shop, *names):
    if shop.engine.dialect.name not in names:
        pytest.skip(f"only {names} can run this")


@pytest.fixture
def decrypted(monkeypatch):
    """Lists the cells that are decrypted in batches."""
    cells, decrypt = [], Field.decrypt_many

    def counting(field, given, *rest, **options):
        cells.extend(cell for cell in given if cell is not None)
        return decrypt(field, given, *rest, **options)

    monkeypatch.setattr(Field, "decrypt_many", counting)
    return cells


def test_coalesce_converts_through_a_decorator_once(shop):
    found = same(
        shop, lambda c: first(c, func.coalesce(c.sale, c.price), func.coalesce(c.price, 300))
    )
    assert found[0] == (10, 10)
    same(shop, lambda c: first(c, c.id).where(func.coalesce(c.sale, c.price) == Decimal(10)))
    same(shop, lambda c: select(func.sum(func.coalesce(c.sale, c.price)), func.max(c.price + 1)))


def test_a_default_may_be_longer_than_the_column(shop):
    found = same(shop, lambda c: first(c, func.coalesce(c.country, "unknown")))
    assert found[:2] == [("no",), ("unknown",)]


def test_a_cast_to_a_longer_string(shop):
    assert same(shop, lambda c: first(c, cast(c.country, String(99))))[0] == ("no",)


def test_a_comment_as_a_prefix_drops_no_rows(shop):
    def build(c):
        return (
            select(c.country).prefix_with("/* not distinct */").where(c.id <= 9, c.country != "x")
        )

    assert len(same(shop, lambda c: build(c).order_by(c.id))) == 6
    assert (
        len(same(shop, lambda c: build(c).with_only_columns(func.upper(c.country)).order_by(c.id)))
        == 6
    )


@pytest.mark.parametrize("is_write", [False, True])
def test_a_plain_condition_in_text_narrows_a_scan(shop, decrypted, is_write):
    item = shop.encrypted
    conditions = text("brand = 1"), item.c.country == "no"
    with shop.engine.connect() as connection:
        if is_write:
            count = connection.execute(item.delete().where(*conditions)).rowcount
        else:
            count = len(connection.execute(select(item.c.id).where(*conditions)).all())
    assert count == sum(n % 50 == 1 and n % 3 == 0 for n in range(ROWS))
    assert 0 < len(decrypted) <= ROWS // 50


def test_uuids_sort_as_in_the_database(shop):
    same(shop, lambda c: select(c.token).where(c.id < 99).order_by(c.token))
    same(shop, lambda c: select(c.id).where(c.id < 99, c.token > row(5)["token"]).order_by(c.id))


def test_coalesce_of_an_enum_sorts_as_in_the_database(shop):
    same(
        shop, lambda c: select(c.id).where(c.id < 30).order_by(func.coalesce(c.size, c.spare), c.id)
    )
    same(shop, lambda c: select(c.id).where(c.id < 30).order_by(c.size, c.id))


def test_case_pairs_are_those_of_the_database(shop):
    same(shop, lambda c: first(c, func.lower(c.title), func.upper(c.title)))
    for title in ("ⱥⱥ", "აბ", "ǆ", "σας", "iz"):
        same(shop, lambda c, title=title: first(c, c.title.ilike(title)))


def test_a_sum_of_more_than_100_000_rows(shop):
    def build(c):
        other = c.id.table.alias()
        return select(func.sum(c.age)).join(other, other.c.id <= 51)

    assert same(shop, build) == [(51 * sum(row(n)["age"] for n in range(ROWS)),)]


def test_grouping_by_a_case_on_buckets(shop):
    def build(c):
        band = case((c.age < 15, "young"), (c.age < 655, "grown"), else_="old").label("band")
        return select(band, func.count()).group_by(band).order_by(band)

    assert same(shop, build) == [("grown", 1280), ("old", 690), ("young", 30)]


def test_distinct_on_a_case_on_buckets_with_a_limit(shop):
    require(shop, "postgresql")

    def build(c):
        band = case((c.age < 15, 0), (c.age < 655, 1), else_=2)
        found = select(band, c.id).order_by(band, c.id).limit(2)
        on = getattr(postgresql, "distinct_on", None)
        return found.ext(on(band)) if on else found.distinct(band)

    assert same(shop, build) == [(0, 1), (1, 4)]


def test_an_unlisted_aggregate_of_a_plain_column_beside_a_search(shop):
    require(shop, "postgresql", "mariadb", "mysql")
    same(shop, lambda c: select(func.bit_or(c.brand)).where(c.age < 15))
    same(shop, lambda c: select(func.bit_or(c.id)).where(c.country == "no", c.id < 30).limit(1))
    same(
        shop,
        lambda c: (
            select(c.country, func.bit_or(c.id))
            .where(c.id < 9)
            .group_by(c.country)
            .order_by(c.country)
        ),
    )


def test_distinct_sorted_by_an_expression_that_holds_a_search(shop):
    def build(c):
        rank = case((c.country == "no", 0), (c.age < 15, 1), else_=2)
        return select(rank, c.brand).where(c.brand < 3).distinct().order_by(rank.desc(), c.brand)

    same(shop, build)


def test_executemany_decrypts_each_row_of_a_scan_once(shop, decrypted):
    item = shop.encrypted
    change = item.update().where(item.c.token == bindparam("wanted")).values(brand=-1)
    with shop.engine.connect() as connection:
        connection.execute(change, [{"wanted": row(n)["token"]} for n in range(5)])
        assert 0 < len(decrypted) <= ROWS
        changed = select(item.c.id).where(item.c.brand == -1).order_by(item.c.id)
        assert connection.scalars(changed).all() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "build",
    [
        lambda c: select(func.max(c.age)),
        lambda c: select(func.min(c.age)),
        lambda c: select(c.age, c.title).order_by(c.age, c.id).limit(5),
        lambda c: select(c.age, c.title).order_by(c.age.desc(), c.id).limit(5),
        lambda c: select(c.age, c.title).where(c.age > 503).order_by(c.age, c.id).limit(5),
    ],
)
def test_an_extreme_or_a_page_on_buckets_reads_few_rows(shop, build):
    same(shop, build)
    if shop.engine.dialect.name not in ("mariadb", "mysql"):
        return
    with shop.engine.connect() as connection:

        def reads():
            counters = connection.exec_driver_sql("SHOW SESSION STATUS LIKE 'Handler_read%%'")
            return sum(int(count) for _, count in counters)

        connection.exec_driver_sql("ANALYZE TABLE enc_item")
        before = reads()
        connection.execute(build(shop.encrypted.c)).all()
        assert reads() - before < ROWS // 4


def test_partitions_of_a_streamed_page_have_the_size_asked_for(shop):
    c = shop.encrypted.c
    with shop.engine.connect() as connection:
        for page in (select(c.id).order_by(c.age), select(c.id).where(c.country == "no")):
            result = connection.execute(page.limit(25).execution_options(yield_per=10))
            assert list(map(len, result.partitions())) == [10, 10, 5]
