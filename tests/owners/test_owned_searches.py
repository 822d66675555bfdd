"""Which index serves a statement on owned columns, and what an erasure leaves of it."""

import pytest
from sqlalchemy import (
    JSON,
    CheckConstraint,
    Column,
    Integer,
    MetaData,
    String,
    Table,
    bindparam,
    create_engine,
    delete,
    distinct,
    func,
    or_,
    select,
    text,
    tuple_,
    union_all,
    update,
)
from sqlalchemy.exc import IntegrityError
from sqlalchemy.schema import AddConstraint

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    InvalidValue,
    KeyStore,
    KeyUnavailable,
    OPEInteger,
    TextIndex,
    UnsupportedQuery,
    configure,
    tenant,
    transforms,
)
from tests.support.databases import captured
from tests.support.rings import RING

OWNER = ("person", "person_id")
metadata = MetaData()
town_pay = CompoundIndex("town", "pay")
note = Table(
    "note",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("person_id", Integer),
    Column("email", EncryptedString(owner=OWNER), BlindIndex(bits=256, shared="email")),
    Column(
        "code", EncryptedString(owner=OWNER), BlindIndex(unique=True, transform=transforms.casefold)
    ),
    Column("town", EncryptedString(owner=OWNER), TextIndex()),
    Column("pay", OPEInteger(32, owner=OWNER)),
    Column("doc", Encrypted(JSON, owner=OWNER, coerce=True)),
    town_pay,
)
invite = Table(
    "invite",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("email", EncryptedString(), BlindIndex(bits=256, shared="email")),
)
c, other = note.c, note.alias("other")
ROWS = [
    (1, 1, "a@x", "K1", "oxford", 10, {"a": 1}),
    (2, 1, "b@x", "K2", "bedford", 20, JSON.NULL),
    (3, 2, "a@x", "K1", "oxford", 10, [1]),
    (4, 3, "a@x", "K1", "oxford", 30, [2]),
    (5, 3, "c@x", "K2", "york", 5, [3]),
]


@pytest.fixture
def connection(engine, store):
    """Person 3, who owns rows 4 and 5, has been erased."""
    metadata.create_all(engine)
    with engine.connect() as found:
        found.execute(note.insert(), [dict(zip(c.keys(), row, strict=False)) for row in ROWS])
        found.execute(invite.insert(), [{"id": 1, "email": "a@x"}, {"id": 2, "email": "c@x"}])
        store.erase("person", 3)
        yield found


def ids(connection, *where):
    return connection.scalars(select(c.id).where(*where).order_by(c.id)).all()


def test_a_shared_index_serves_everywhere_and_forgets_the_erased(connection):
    def rows(statement):
        return sorted(map(tuple, connection.execute(statement)), key=repr)

    with captured(connection.engine) as sent:
        assert ids(connection, c.email == "a@x") == [1, 3]
    assert "email_bidx =" in sent[0][0]
    assert ids(connection, c.email != "a@x") == [2]
    assert ids(connection, c.email.not_in(["b@x"])) == [1, 3]
    assert ids(connection, c.email.is_distinct_from("a@x")) == [2, 4, 5]
    assert ids(connection, c.email.is_(None)) == ids(connection, c.doc.is_(None)) == [4, 5]
    counts = select(func.count(c.email), func.count(distinct(c.email)), func.count(c.doc))
    assert rows(counts) == [(3, 2, 3)]
    assert rows(select(func.sum(c.pay), func.min(c.pay), func.max(c.pay))) == [(40, 10, 20)]
    groups = select(c.email, func.count()).group_by(c.email)
    assert rows(groups) == [("a@x", 2), ("b@x", 1), (None, 2)]
    assert rows(select(c.email).distinct()) == [("a@x",), ("b@x",), (None,)]
    assert rows(select(func.coalesce(c.email, "?")).where(c.id > 2)) == [("?",), ("?",), ("a@x",)]
    pairs, alike = select(invite.c.id, c.id).select_from(invite), invite.c.email == c.email
    assert rows(pairs.join(note, alike)) == [(1, 1), (1, 3)]
    assert rows(pairs.outerjoin(note, alike)) == [(1, 1), (1, 3), (2, None)]
    assert rows(select(invite.c.id).where(invite.c.email.in_(select(c.email)))) == [(1,)]
    assert ids(connection, c.email.in_(select(invite.c.email))) == [1, 3]
    both = union_all(select(invite.c.email), select(c.email)).subquery()
    assert rows(select(func.count(both.c.email))) == [(5,)]
    assert connection.execute(delete(note).where(c.email == "a@x")).rowcount == 2
    with tenant(RING), pytest.raises(UnsupportedQuery, match="tenant"):
        rows(pairs.join(note, alike))


def test_each_kind_of_index_serves_a_pinned_owner(connection):
    searches = [
        c.code == "k1",
        func.lower(c.code) == "k1",
        c.town.like("oxf%"),
        c.pay.between(6, 15),
        town_pay == ("oxford", 10),
        tuple_(c.pay, c.id).in_([(10, 1), (10, 3), (30, 4)]),
    ]
    for search in searches:
        found = [ids(connection, c.person_id == person, search) for person in (1, 2, 3, 4)]
        assert found == [[1], [3], [], []]
        with pytest.raises(UnsupportedQuery, match="person_id == "):
            ids(connection, search)
    with captured(connection.engine) as sent:
        ids(connection, c.person_id == 1, c.code == "k1")
    assert len(sent) == 1
    assert "AND (note.code_bidx =" in sent[0][0]


def test_only_a_condition_on_every_row_pins(connection):
    pin, alike = c.person_id == 1, c.id == other.c.id
    rich = select(c.id).where(c.pay > 5)
    for statement in (
        rich.where(or_(pin, c.id == 3)),
        rich.where(pin, text("1 = 0 OR 1 = 1")),
        rich.where(c.person_id.in_([1, 2])),
        rich.where(other.c.person_id == 1, alike),
        rich.outerjoin(other, alike & pin),
        union_all(rich.where(pin), rich.where(c.person_id == 2)),
        select(c.id).order_by(c.pay),
        select(c.code).group_by(c.code),
        select(c.id).where(pin, other.c.person_id == 2, c.code == other.c.code),
    ):
        with pytest.raises(UnsupportedQuery, match=r"across owners|with OR"):
            connection.execute(statement)
    theirs = select(c.id, other.c.id).where(pin, other.c.person_id == 2, c.id < other.c.id)
    assert connection.execute(theirs.where(c.pay == 20, other.c.pay == 10)).all() == [(2, 3)]
    assert connection.execute(theirs.where(c.pay == other.c.pay)).all() == [(1, 3)]


def test_each_set_of_parameters_pins_its_own_owner(connection):
    statement = update(note).where(c.person_id == bindparam("who"), c.pay < bindparam("most"))
    rows = [{"who": who, "most": 15} for who in (1, 2, 3, 9)]
    connection.execute(statement.values(id=c.id + 10), rows)
    assert ids(connection) == [2, 4, 5, 11, 13]


def test_a_unique_index_is_unique_within_an_owner(connection):
    with pytest.raises(IntegrityError):
        connection.execute(note.insert(), {"id": 6, "person_id": 2, "code": "k1"})


def test_a_check_tests_what_is_stored():
    check = CheckConstraint(note.to_metadata(MetaData()).c.email.is_not(None))
    assert "CHECK (email IS NOT NULL)" in str(AddConstraint(check))


def test_a_wrong_store_never_looks_like_an_erasure(connection, tmp_path):
    wrong = KeyStore(keys := create_engine(f"sqlite:///{tmp_path / 'wrong.db'}"))
    wrong.create()
    configure(RING, owners=wrong)
    for where in ([c.person_id == 1, c.pay > 5], [c.email.is_(None)], [c.email == "a@x"]):
        with pytest.raises(KeyUnavailable, match="no key for person"):
            ids(connection, *where)
    keys.dispose()


def test_owners_that_a_collation_confuses_are_not_searched_as_one(engine, store):
    collation = {"sqlite": "NOCASE"}.get(engine.name)
    table = Table(
        "t",
        MetaData(),
        Column("firm", String(9, collation=collation)),
        Column("pay", OPEInteger(owner=("firm", "firm"))),
    )
    table.create(engine)
    search = select(table.c.pay).where(table.c.firm == "acme", table.c.pay > 0)
    with engine.begin() as connection:
        connection.execute(table.insert(), {"firm": "acme", "pay": 1})
        assert connection.scalars(search).all() == [1]
        connection.execute(table.insert(), {"firm": "ACME", "pay": 2})
        if engine.name == "postgresql":
            assert connection.scalars(search).all() == [1]
        else:
            with pytest.raises(InvalidValue, match="spelled"):
                connection.execute(search)
