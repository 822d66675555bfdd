"""The check that an application runs at start-up. The full check is tested with the command."""

import asyncio
from uuid import UUID

import pytest
from sqlalchemy import (
    BigInteger,
    Column,
    Integer,
    MetaData,
    Table,
    UniqueConstraint,
    insert,
    select,
    text,
)
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    DecryptionError,
    EncryptedString,
    ExternalUUID,
    InvalidValue,
    Keyring,
    KeyUnavailable,
    NoncedUUID,
    SchemaError,
    SearchCryptError,
    check_database,
    configure,
    tenant,
)
from sqla_searchcrypt.maintenance.drift import find_drift
from sqla_searchcrypt.maintenance.inventory import protected_tables
from tests.support import databases
from tests.support.rings import KEY_2


class Base(DeclarativeBase):
    pass


class Member(Base):
    __tablename__ = "member"
    id: Mapped[UUID] = mapped_column(ExternalUUID(), primary_key=True)
    org: Mapped[int]
    name: Mapped[str] = mapped_column(EncryptedString(), BlindIndex(bits=32))


@pytest.fixture
def filled(engine):
    Base.metadata.create_all(engine)
    with engine.begin() as connection:
        connection.execute(insert(Member), [{"org": 1, "name": f"n{n}"} for n in range(30)])
    return engine


def test_it_passes_and_leaves_the_connection_as_it_was(filled):
    with databases.captured(filled) as sent, filled.connect() as connection:
        check_database(connection, Base)
        assert not connection.in_transaction()
        connection.execute(insert(Member), {"org": 1, "name": "uncommitted"})
        check_database(connection, [Member, Base.metadata])
        assert len(connection.execute(select(Member)).all()) == 31
        connection.rollback()
        assert len(connection.execute(select(Member)).all()) == 30
    assert not any("UPDATE" in statement for statement, _ in sent)


def test_a_wrong_key_does_not_look_like_an_empty_table(filled):
    configure(Keyring({1: KEY_2}))
    with filled.connect() as connection:
        assert connection.execute(select(Member).where(Member.name == "n1")).all() == []
    with pytest.raises(DecryptionError, match=r"member\.name: no key decrypts 10 of 10 rows"):
        check_database(filled, Base, sample=10)


def test_the_sample_includes_the_newest_rows(filled):
    with filled.begin() as connection:
        connection.exec_driver_sql("UPDATE member SET name_bidx = NULL WHERE id = 30")
    with pytest.raises(SearchCryptError, match=r"member\.name_bidx: no term in 1 of 2 rows"):
        check_database(filled, Base, sample=2)


def test_a_changed_index_is_noticed(filled):
    name = Column("name", EncryptedString(), BlindIndex(bits=8))
    changed = Table("member", MetaData(), Column("id", Integer, primary_key=True), name)
    with pytest.raises(SchemaError, match="built with other settings"):
        check_database(filled, changed)


def test_a_tenant_selects_its_own_rows(filled):
    with tenant(Keyring({1: KEY_2})), filled.begin() as connection:
        own = connection.execute(insert(Member), {"org": 2, "name": "x"}).inserted_primary_key[0]
        check_database(connection, Member, where=Member.org == 2)
        check_database(connection, Member, where=Member.id == own)
        with pytest.raises(DecryptionError, match="30 of 31"):
            check_database(connection, Member)
        with pytest.raises(DecryptionError, match="30 of 30"):
            check_database(connection, Member, where=Member.id != own)


@pytest.mark.parametrize("database_name", ["sqlite", "postgresql"], indirect=True)
def test_from_async_code(filled, url):
    driver = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+asyncpg"}[filled.name]

    async def start_up():
        engine = create_async_engine(url.set(drivername=driver))
        try:
            with pytest.raises(InvalidValue, match="run_sync"):
                check_database(engine, Base)
            async with engine.connect() as connection:
                await connection.run_sync(check_database, Base)
        finally:
            await engine.dispose()

    asyncio.run(start_up())
    configure(Keyring({1: KEY_2}))
    with pytest.raises(DecryptionError):
        asyncio.run(start_up())


def test_the_key_of_a_nonced_id_is_needed_too(engine):
    class Other(DeclarativeBase):
        pass

    class Ticket(Other):
        __tablename__ = "ticket"
        id: Mapped[int] = mapped_column(primary_key=True)
        nonce: Mapped[int] = mapped_column(BigInteger)
        public_id = NoncedUUID("id", "nonce", key_id=5)

    Other.metadata.create_all(engine)
    with pytest.raises(KeyUnavailable, match=r"ticket\.nonce: Key 5"):
        check_database(engine, Other)


def test_a_unique_constraint_on_a_sibling_is_looked_for(engine):
    def accounts(name, *constraints):
        email = Column("email", EncryptedString(), BlindIndex(bits=256))
        key = Column("id", Integer, primary_key=True)
        return Table(name, MetaData(), key, Column("org", Integer), email, *constraints)

    accounts("loose").create(engine)
    accounts("strict", UniqueConstraint("org", "email")).create(engine)
    models = protected_tables(
        [accounts(name, UniqueConstraint("org", "email")) for name in ("loose", "strict")]
    )
    with engine.connect() as connection:
        found = [str(p) for model in models for p in find_drift(connection, model).problems]
    assert found == [
        "loose: nothing keeps (email_bidx, org) unique; if the URL and the models are the right"
        " ones, run `alembic upgrade head`, and generate a migration if that is not enough"
    ]


def test_models_with_nothing_to_check_do_not_pass():
    with databases.connected("sqlite://") as engine, pytest.raises(SchemaError, match="import"):
        check_database(engine, MetaData())


@pytest.mark.parametrize("database_name", ["postgresql"], indirect=True)
def test_rows_that_row_security_may_hide_are_not_vouched_for(filled):
    with filled.connect() as connection:
        connection.exec_driver_sql("ALTER TABLE member ENABLE ROW LEVEL SECURITY")
        connection.exec_driver_sql("SET LOCAL ROLE pg_read_all_data")
        check_database(connection, Base)
        (problem,) = find_drift(connection, *protected_tables(Base)).problems
    assert "row security may hide rows" in str(problem)


@pytest.mark.parametrize("keyed", [True, False])
def test_a_sound_view_passes(filled, keyed):
    with filled.begin() as connection:
        connection.exec_driver_sql("CREATE VIEW seen AS SELECT id, name, name_bidx FROM member")
        connection.exec_driver_sql("CREATE VIEW narrow AS SELECT id, name FROM member")

    def view(name):
        cell = Column("name", EncryptedString(key_name=("member", "name")), BlindIndex(bits=32))
        return Table(name, MetaData(), Column("id", Integer, primary_key=keyed), cell)

    seen = view("seen")
    check_database(filled, seen)
    with pytest.raises(SchemaError, match=r"narrow\.name_bidx: .* have the view select"):
        check_database(filled, view("narrow"))
    configure(Keyring({1: KEY_2}))
    with pytest.raises(DecryptionError, match="4 of 4 rows"):
        check_database(filled, seen, where=seen.c.id < 5)


@pytest.mark.parametrize("backend", ["gcm", "boring"])
def test_a_condition_narrows_only_the_table_that_it_is_about(filled, backend):
    body = Column("body", EncryptedString(backend=backend), BlindIndex(bits=32))
    note = Table("note", MetaData(), Column("id", Integer, primary_key=True), body)
    note.create(filled)
    with filled.begin() as connection:
        connection.execute(insert(note), {"id": 1, "body": "another tenant's"})
    with tenant(Keyring({1: KEY_2})), filled.begin() as connection:
        connection.execute(insert(Member), {"org": 2, "name": "x"})
        connection.execute(insert(note), {"id": 2, "body": "ours"})
        check_database(connection, [Base, note], where=Member.org == 2)
        for both in (Member.org == 2) | (note.c.id == 2), (Member.org == 2) & (note.c.id == 2):
            check_database(connection, [Base, note], where=both)
        with pytest.raises(DecryptionError, match=r"note\.body: no key decrypts 1 of 1"):
            check_database(connection, [Base, note], where=(Member.org == 2) | (note.c.id == 1))
        with pytest.raises(InvalidValue, match="about none"):
            check_database(connection, note, where=Member.org == 2)
        connection.exec_driver_sql("UPDATE note SET body_bidx = NULL")
        with pytest.raises(SearchCryptError, match=r"note\.body_bidx: no term in 1 of 2"):
            check_database(connection, [Base, note], where=Member.org == 2)


@pytest.mark.parametrize("spelling", [str, text])
def test_a_condition_may_be_raw_sql(filled, spelling):
    with tenant(Keyring({1: KEY_2})), filled.begin() as connection:
        connection.execute(insert(Member), {"org": 2, "name": "x"})
        check_database(connection, Base, where=spelling("org = 2 OR 'a%' = ''"))
        with pytest.raises(DecryptionError, match="30 of 30"):
            check_database(connection, Base, where=spelling("org = 1"))
        with pytest.raises(InvalidValue, match="not dict"):
            check_database(connection, Base, where={"org": 2})
