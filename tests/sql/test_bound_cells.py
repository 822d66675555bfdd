"""`bind_to`: a cell decrypts only in the row that it was written for."""

import asyncio
import uuid
from types import SimpleNamespace

import pytest
from sqlalchemy import (
    CHAR,
    UUID,
    Column,
    Float,
    ForeignKey,
    Integer,
    MetaData,
    Sequence,
    String,
    Table,
    Uuid,
    bindparam,
    event,
    func,
    insert,
    literal,
    literal_column,
    select,
    text,
    tuple_,
    type_coerce,
    union_all,
    update,
)
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Session, aliased, mapped_column, relationship
from sqlalchemy.orm.exc import StaleDataError

from sqla_searchcrypt import (
    BlindIndex,
    DecryptionError,
    EncryptedString,
    ExternalUUID,
    InvalidValue,
    Keyring,
    OPEInteger,
    Scan,
    SchemaError,
    UnsupportedQuery,
    tenant,
)
from tests.support import databases
from tests.support.rings import KEY_2


def declare(key=Integer, backend="gcm", **key_options):
    class Base(DeclarativeBase):
        pass

    class Owner(Base):
        __tablename__ = "owner"
        id = mapped_column(key, primary_key=True, **key_options)
        cards = relationship(lambda: Card, order_by=lambda: Card.id)

    class Card(Base):
        __tablename__ = "card"
        pin = mapped_column(
            EncryptedString(bind_to="id", backend=backend),
            BlindIndex(bits=1),
            Scan(),
            nullable=False,
        )
        id = mapped_column(key, primary_key=True, **key_options)
        owner_id = mapped_column(ForeignKey(Owner.id))
        limit = mapped_column(OPEInteger(bind_to="owner_id", backend=backend))
        edits = mapped_column(Integer, default=0, onupdate=literal_column("edits + 1"))

    return SimpleNamespace(Base=Base, Owner=Owner, Card=Card, card=Card.__table__)


@pytest.fixture
def m(engine):
    """Cards 1 to 4, of which owner 1 has the odd ones and owner 2 the even ones."""
    m = declare()
    m.Base.metadata.create_all(engine)
    with Session(engine) as m.session:
        m.session.execute(insert(m.Owner), [{"id": 1}, {"id": 2}])
        cards = [{"id": n, "owner_id": 2 - n % 2, "pin": f"p{n}", "limit": n} for n in (1, 2, 3, 4)]
        m.session.execute(insert(m.Card), cards)
        m.session.commit()
        m.rows = lambda: [
            tuple(row)
            for row in m.session.execute(select(m.Card.pin, m.Card.limit).order_by(m.Card.id))
        ]
        yield m


UNCHANGED = [(f"p{n}", n) for n in (1, 2, 3, 4)]
KEYS = {
    "autoincrement": (Integer, {}),
    "external": (ExternalUUID(), {}),
    "uuid7": (ExternalUUID("uuid7"), {}),
    "uuid": (Uuid, {"default": uuid.uuid4}),
    "uuid as text": (Uuid(as_uuid=False), {"default": lambda: str(uuid.uuid4())}),
    "text": (String(50), {"default": lambda: f"Zo\u00eb,{uuid.uuid4()}"}),
}


@pytest.mark.parametrize(
    ("key", "backend"),
    [*((key, "gcm") for key in KEYS), ("autoincrement", "boring"), ("uuid", "fips")],
)
def test_the_orm_inserts_updates_and_moves_rows(key, backend, engine):
    m = declare(KEYS[key][0], backend, **KEYS[key][1])
    m.Base.metadata.create_all(engine)
    with Session(engine) as session:
        cards = [m.Card(pin=f"p{n}", limit=n or None) for n in range(5)]
        first, second = m.Owner(cards=cards), m.Owner()
        session.add_all([first, second])
        session.commit()
        session.add(m.Card(pin="alone", limit=9))
        session.commit()
        assert [(c.pin, c.limit, c.edits) for c in cards] == [
            (f"p{n}", n or None, 0) for n in range(5)
        ]

        cards[0].owner_id = cards[1].owner_id = second.id
        cards[2].pin, cards[2].limit = "new", 20
        cards[3].owner_id, cards[3].limit = second.id, 30
        first.cards.remove(cards[4])
        session.commit()
        found = session.execute(select(m.Card.pin, m.Card.limit, m.Card.owner_id))
        assert set(map(tuple, found)) == {
            ("p0", None, second.id),
            ("p1", 1, second.id),
            ("new", 20, first.id),
            ("p3", 30, second.id),
            ("p4", 4, None),
            ("alone", 9, None),
        }
        assert session.scalars(select(m.Card).where(m.Card.pin == "new")).one() is cards[2]


def test_a_new_primary_key_takes_the_value_along(m):
    m.session.get(m.Card, 4).id = 40
    m.session.commit()
    assert m.rows() == UNCHANGED


def _through_subqueries(C):
    inner = select(C.pin).subquery()
    return select(select(inner.c.pin).cte().c.pin)


def _joined(C):
    other = aliased(C)
    return select(other.pin).select_from(C).outerjoin(other, other.id == C.id + 1)


ALL = ["p1", "p2", "p3", "p4"]
READS = {
    "alone": (lambda C: select(C.pin), ALL),
    "subqueries": (_through_subqueries, ALL),
    "outer join": (_joined, [*ALL[1:], None]),
    "union": (lambda C: union_all(select(C.pin), select(C.pin)), ALL * 2),
    "scalar": (lambda C: select(select(C.pin).where(C.id == 2).scalar_subquery()), ["p2"]),
    "look-up": (lambda C: select(C.id).where(C.pin == "p1"), [1]),
    "scan": (lambda C: select(C.id).where(C.pin.like("%3")), [3]),
    "sorted": (lambda C: select(C.id).order_by(C.pin.desc()).limit(1), [4]),
    "distinct": (lambda C: select(C.pin).distinct(), ALL),
    "by key": (lambda C: select(C.pin).group_by(C.id), ALL),
    "min": (lambda C: select(func.min(C.limit)).group_by(C.owner_id), [1, 2]),
    "groups": (lambda C: select(C.limit).group_by(C.limit), [1, 2, 3, 4]),
    "sum": (lambda C: select(func.sum(C.limit)), [10]),
}


def move(m):
    """As a writer to the database would: card 1's cells and terms go into card 2."""
    quote = m.session.bind.dialect.identifier_preparer.quote
    for name in map(quote, ("pin", "pin_bidx", "limit", "limit_ope")):
        cell = m.session.scalar(text(f"SELECT {name} FROM card WHERE id = 1"))
        m.session.execute(text(f"UPDATE card SET {name} = :cell WHERE id = 2"), {"cell": cell})


def test_every_way_of_reading_is_right_and_notices_a_moved_cell(m):
    for name, (build, expected) in READS.items():
        found = m.session.scalars(build(m.Card)).all()
        assert sorted(found, key=str) == sorted(expected, key=str), name
    move(m)
    for name, (build, _) in {**READS, "objects": (select, None)}.items():
        if name != "groups":  # It decrypts one cell of each group.
            with pytest.raises(DecryptionError, match=r"card\.\w+: .*this row's"):
                m.session.scalars(build(m.Card)).all()
                pytest.fail(name)


def test_no_cell_passes_by_being_unbound_or_by_bringing_its_own_values(m):
    field = m.card.c.pin.type.searchable.field
    first = bytes(m.session.scalar(text("SELECT pin FROM card WHERE id = 1")))
    for cell in (field.cipher().encrypt(b"unbound"), first + b",31"):
        m.session.execute(text("UPDATE card SET pin = :cell WHERE id = 2"), {"cell": cell})
        with pytest.raises(DecryptionError):
            m.rows()
    raw = "SELECT * FROM card WHERE id = 2"
    typed = text("SELECT pin FROM card WHERE id = 2").columns(m.card.c.pin)
    for statement in (
        select(m.Card).from_statement(text(raw)),
        typed,
        select(typed.subquery()),
        select(type_coerce(literal_column("pin"), m.card.c.pin.type)).select_from(m.card),
    ):
        with pytest.raises(UnsupportedQuery):
            m.session.execute(statement).all()


def test_a_new_owner_does_not_launder_a_moved_cell(m):
    card = m.session.get(m.Card, 2)
    move(m)
    card.owner_id = 1
    with pytest.raises(DecryptionError):
        m.session.flush()


def test_a_row_that_appears_after_it_was_read_is_left_alone(m):
    def appear(connection, cursor, statement, *_):
        if statement.startswith("UPDATE card"):
            cursor.execute("UPDATE card SET id = 4 WHERE id = 40")

    m.session.execute(text("UPDATE card SET id = 40 WHERE id = 4"))
    event.listen(m.session.connection(), "before_cursor_execute", appear)
    with pytest.raises(StaleDataError):
        m.session.execute(update(m.Card), [{"id": 4, "owner_id": 1}])


def test_statements_that_give_or_pin_the_bound_values(m):
    C, run = m.Card, m.session.execute
    for n in (1, 2):  # The second time from the cache.
        run(update(C).where(C.id == n).values(pin=f"q{n}"))
        run(update(m.card).where(C.edits >= 0, n == m.card.c.owner_id).values(limit=10 * n))
    assert m.rows() == [("q1", 10), ("q2", 20), ("p3", 10), ("p4", 20)]
    run(update(m.card).where(C.id == bindparam("k")), [{"k": n, "pin": f"r{n}"} for n in (1, 2)])
    run(update(C).where(C.id > 2).values(owner_id=None, limit=7))
    run(update(C).where(C.owner_id.is_(None), C.id == 4).values(limit=8))
    run(update(C), [{"id": 1, "owner_id": 2}, {"id": 2, "limit": 21}])
    run(
        insert(C).values(
            [{"id": n, "pin": f"s{n}", "limit": n, "owner_id": literal(1)} for n in (5, 6)]
        )
    )
    run(insert(m.card).values(id=bindparam("n"), pin="t", limit=0), {"n": 7})
    run(update(C).where(C.id > 5, C.id < 7).values(limit=None, pin=C.pin))
    assert m.rows() == [
        ("r1", 10),
        ("r2", 21),
        ("p3", 7),
        ("p4", 8),
        ("s5", 5),
        ("s6", None),
        ("t", 0),
    ]
    if m.session.bind.dialect.insert_returning:
        assert run(insert(C).values(id=8, pin="u").returning(C.pin)).scalar() == "u"


def test_other_writes_are_refused_and_change_nothing(m):
    C, other = m.Card, m.card.alias()
    for statement, *rows in [
        (insert(C).values(pin="x"),),
        (insert(C), [{"pin": "x"}, {"pin": "y"}]),
        (insert(m.card), [{"id": 9, "pin": "x"}, {"id": None, "pin": "y"}]),
        (insert(C).values(id=literal_column("9"), pin="x"),),
        (insert(C).values(id=9.0, pin="x"),),
        (insert(C).values(id="09", pin="x"),),
        (update(m.card).values({tuple_(C.owner_id, C.edits): text("(2, 2)")}),),
        (update(C).where(C.id == 1).values(id=C.id + 10, pin="x"),),
        (update(m.card).where(other.c.id == 1, other.c.edits == C.edits).values(pin="x"),),
        (update(m.card).where(C.id == 1, other.c.id == 2).values(pin=other.c.pin),),
        (update(m.Owner).where(m.Owner.id == C.owner_id).values({m.card.c.owner_id: 1}),),
    ]:
        with pytest.raises((UnsupportedQuery, InvalidValue), match=r"card\.(pin|limit)"):
            m.session.execute(statement, *rows)
            pytest.fail(str(statement))
    assert m.rows() == UNCHANGED


def test_an_update_reads_the_bound_values_that_it_does_not_pin(m):
    C = m.Card
    for number, (where, changed) in enumerate(
        [
            ([], [1, 2, 3, 4]),
            ([C.id.in_([1, 2])], [1, 2]),
            ([(C.id == 1) | (C.id == 3)], [1, 3]),
            ([C.id == 1, text("edits = 99 OR id = 4")], [4]),
            ([C.id == 1, C.edits == literal_column("99 or id = 2")], [2]),
        ]
    ):
        m.session.execute(update(m.card).where(*where).values(pin=f"x{number}"))
        assert [n for n, (pin, _) in enumerate(m.rows(), 1) if pin == f"x{number}"] == changed
    m.session.execute(update(C).where(C.id == 1).values(limit=9))
    m.session.execute(update(C).where(C.id < 3).values(owner_id=2))
    m.session.execute(update(C).where(C.id == 3).values(owner_id=2, limit=C.limit))
    assert [limit for _, limit in m.rows()] == [9, 2, 3, 4]


def test_upserts(m):
    name = m.session.bind.dialect.name
    dialect = {"sqlite": sqlite, "postgresql": postgresql}.get(name, mysql)

    def upsert(changes, *ids):
        rows = [{"id": n, "pin": f"u{n}", "limit": -n, "owner_id": 2} for n in ids]
        statement = dialect.insert(m.card).values(rows if len(rows) > 1 else rows[0])
        if dialect is mysql:
            statement = statement.on_duplicate_key_update(changes(statement.inserted))
        else:
            statement = statement.on_conflict_do_update(
                index_elements=["id"], set_=changes(statement.excluded)
            )
        m.session.execute(statement)

    for refused in (
        lambda new: {"limit": new.limit},
        lambda new: {"owner_id": new.owner_id},
        lambda new: {"owner_id": 1, "limit": new.limit},
        lambda new: {"id": 9},
        lambda new: {"pin": "one for both"},
    ):
        with pytest.raises(UnsupportedQuery, match=r"card\.(pin|limit)"):
            upsert(refused, 1, 2)
    assert m.rows() == UNCHANGED
    upsert(lambda new: {"pin": new.pin}, 1, 5)
    upsert(lambda new: {"id": new.id, "owner_id": new.owner_id, "limit": new.limit}, 3)
    upsert(lambda new: {"pin": "given"}, 4)
    assert m.rows() == [("u1", 1), ("p2", 2), ("p3", -3), ("given", 4), ("u5", -5)]


def test_text_that_the_database_would_not_keep_or_match_exactly_is_refused(engine):
    collation = {"sqlite": "NOCASE"}.get(engine.dialect.name)
    note = Table(
        "note",
        MetaData(),
        Column("author", String(5, collation=collation), primary_key=True),
        Column("page", Integer, primary_key=True, autoincrement=False),
        Column("body", EncryptedString(bind_to=("author", "page"))),
    )
    note.create(engine)

    def write(author):
        return update(note).where(note.c.author == author, note.c.page == 1).values(body=author)

    with engine.begin() as connection:
        connection.execute(insert(note).values(author="Ada", page=1, body="x"))
        connection.execute(write("Ada"))
        with pytest.raises(InvalidValue, match=r"note\.body"):
            connection.execute(insert(note).values(author="Ada       ", page=2, body="x"))
        assert connection.scalars(select(note.c.body)).all() == ["Ada"]
        if engine.dialect.name != "postgresql":
            connection.execute(write("ADA"))  # It is encrypted for the row's own spelling.
            assert connection.scalars(select(note.c.body)).all() == ["ADA"]
            with pytest.raises(InvalidValue, match="spelled"):
                connection.execute(write("aDA").where(note.alias().c.page == note.c.page))


def test_a_number_that_the_database_would_clip_is_refused(m):
    if m.session.bind.dialect.name not in ("mysql", "mariadb"):
        pytest.skip("only they clip numbers")
    ignoring = insert(m.card).prefix_with("IGNORE")
    with pytest.raises(InvalidValue, match=r"card\.pin.*fits"):
        m.session.execute(ignoring.values(id=2**31, pin="x"))
    m.session.execute(ignoring.values(id=2**31 - 1, pin="x"))
    assert m.rows() == [*UNCHANGED, ("x", None)]


def test_a_char_that_hides_in_a_variant_must_be_filled(engine):
    code = String(3).with_variant(CHAR(3), "postgresql", "mysql", "mariadb")
    body = Column("body", EncryptedString(bind_to="code"))
    note = Table("note", MetaData(), Column("code", code), body)
    note.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(note).values(code="abc", body="x"))
        for padded in ("ab", "ab ") * (engine.name != "sqlite"):
            with pytest.raises(InvalidValue, match="fills its CHAR"):
                connection.execute(insert(note).values(code=padded, body="y"))
        assert connection.scalars(select(body)).all() == ["x"]


def test_a_model_need_not_give_the_length_of_a_bound_string(engine):
    def table(code):
        body = Column("body", EncryptedString(bind_to="code"))
        return Table("note", MetaData(), Column("code", code), body)

    table(String(5)).create(engine)
    note = table(String())
    with engine.begin() as connection:
        connection.execute(insert(note).values(code="abc", body="x"))
        assert connection.scalar(select(note.c.body)) == "x"


def test_sqlite_has_no_native_uuid_under_any_name():
    body = Column("body", EncryptedString(bind_to="id", backend="fips"))
    note = Table("note", MetaData(), Column("id", UUID), body)
    with databases.connected("sqlite://") as engine, engine.begin() as connection:
        note.create(connection)
        connection.execute(insert(note).values(id=uuid.UUID("abcd" * 8), body="x"))
        assert connection.scalar(select(body)) == "x"


def test_returning_reads_a_value_that_is_bound_to_null(m):
    if not m.session.bind.dialect.insert_returning:
        pytest.skip("it has no RETURNING")
    statement = insert(m.card).values(id=5, pin="x", limit=5).returning(m.card.c.limit)
    assert m.session.scalar(statement) == 5


def test_only_the_first_of_several_values_says_which_columns_are_written(m):
    rows = [{"id": 5, "pin": "a", "limit": 5}, {"id": 6, "pin": "b", "limit": 6, "owner_id": 1}]
    m.session.execute(insert(m.card).values(rows))
    assert m.rows()[4:] == [("a", 5), ("b", 6)]


def test_inheritance_versions_sequences_and_odd_names(engine):
    class Base(DeclarativeBase):
        pass

    class Party(Base):
        __tablename__ = "party"
        number = mapped_column("the id", Integer, Sequence("party_ids"), primary_key=True)
        version = mapped_column(Integer, nullable=False)
        name = mapped_column("the name", EncryptedString(bind_to="the id"), default="nobody")
        __mapper_args__ = {"version_id_col": version}

    class Firm(Party):
        __tablename__ = "firm"
        id = mapped_column(ForeignKey(Party.number), primary_key=True)
        branch = mapped_column(Integer, default=1)
        iban = mapped_column(EncryptedString(bind_to=("id", "branch")))

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        firms = [Firm(iban="a"), Firm(name="B", iban="b")]
        session.add_all(firms)
        session.commit()
        firms[0].branch, firms[1].name = 2, "C"
        session.commit()
        assert [(f.name, f.iban, f.version) for f in firms] == [("nobody", "a", 2), ("C", "b", 2)]


def test_external_ids_pin_and_tenants_stay_apart(engine):
    m = declare(ExternalUUID())
    m.Base.metadata.create_all(engine)
    with Session(engine) as session:
        with tenant(Keyring({1: KEY_2})):
            session.add(card := m.Card(pin="old"))
            session.flush()
            for id_, count in ((card.id, 1), (uuid.uuid4(), 0)):
                change = update(m.card).where(m.card.c.id == id_).values(pin="new")
                assert session.execute(change).rowcount == count
            assert session.scalar(select(m.Card.pin).where(m.Card.pin == "new")) == "new"
        with pytest.raises(DecryptionError):
            session.scalar(select(m.Card.pin))


def test_an_async_flush_binds_generated_keys(engine):
    driver = {"sqlite": "aiosqlite", "postgresql": "asyncpg"}.get(engine.dialect.name)
    if driver is None:
        pytest.skip("no async driver is installed for it")
    m = declare()
    m.Base.metadata.create_all(engine)

    async def main():
        other = create_async_engine(engine.url.set(drivername=f"{engine.dialect.name}+{driver}"))
        async with AsyncSession(other) as session:
            session.add_all(
                [owner := m.Owner(), *(cards := [m.Card(pin=p, limit=1) for p in "ab"])]
            )
            await session.flush()
            cards[0].owner_id = owner.id
            found = (await session.execute(select(m.Card.pin, m.Card.limit))).all()
        await other.dispose()
        return sorted(map(tuple, found))

    assert asyncio.run(main()) == [("a", 1), ("b", 1)]


def test_a_generated_key_needs_a_transaction(m, engine):
    with Session(engine.execution_options(isolation_level="AUTOCOMMIT")) as session:
        session.add(m.Card(pin="x"))
        with pytest.raises(UnsupportedQuery, match="AUTOCOMMIT"):
            session.flush()
    assert m.rows() == UNCHANGED


@pytest.mark.parametrize(
    "other",
    [
        lambda: Column("another", Integer),
        lambda: Column("x", Float),
        lambda: Column("x", CHAR(5)),
        lambda: Column("x", Integer().with_variant(mysql.INTEGER(5, zerofill=True), "mysql")),
        lambda: Column("x", mysql.SET("a", "b")),
        lambda: Column("x", EncryptedString()),
        lambda: Column("x", Integer, onupdate=1),
        lambda: Column("x", ForeignKey("u.id", onupdate="cascade")),
        lambda: Column("x", ForeignKey("u.id", ondelete="SET NULL")),
    ],
)
def test_a_column_that_cannot_be_relied_on_is_refused_as_it_is_declared(other):
    with pytest.raises(SchemaError, match=r"t\.secret cannot be bound to x"):
        Table("t", MetaData(), Column("secret", EncryptedString(bind_to="x")), other())


@pytest.mark.parametrize("bind_to", [(), 1, ("a", "a"), ("a", "b")])
def test_bad_arguments(bind_to):
    with pytest.raises(SchemaError):
        EncryptedString(bind_to=bind_to, backend="boring")
