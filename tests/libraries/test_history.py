"""History tables, which are made by copying a model's columns."""

from contextlib import contextmanager

import pytest
import sqlalchemy as sa
import sqlalchemy_continuum as continuum
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy.orm import DeclarativeBase, Session, configure_mappers, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    EncryptedString,
    ExternalUUID,
    OPEInteger,
    SearchCryptError,
    check_database,
)
from sqla_searchcrypt.columns.siblings import terms_of
from tests.support import databases

both = pytest.mark.parametrize("encrypted", [False, True], ids=["plain", "encrypted"])


def declare(encrypted, scheme="uuid8", mixins=()):
    class Base(DeclarativeBase):
        pass

    def key():
        return mapped_column(ExternalUUID(scheme) if encrypted else sa.Integer, primary_key=True)

    class Team(Base):
        __tablename__ = "team"
        id = key()

    class Member(*mixins, Base):
        __tablename__ = "member"
        id = key()
        team_id = mapped_column(sa.ForeignKey("team.id"))
        if encrypted:
            email = mapped_column(EncryptedString(40), BlindIndex(unique=True))
            name = mapped_column("full_name", EncryptedString(40))
            motto = mapped_column(EncryptedString(bind_to="team_id"))
            pay = mapped_column(OPEInteger())
            email_name = CompoundIndex("email", "name", unique=True)
        else:
            email = mapped_column(sa.String(40), unique=True)
            name = mapped_column("full_name", sa.String(40))
            motto = mapped_column(sa.Text)
            pay = mapped_column(sa.BigInteger)

    return Team, Member


class Versioned:
    __versioned__ = {}


@contextmanager
def versioning(encrypted, scheme="uuid8", native=False):
    manager = continuum.VersioningManager()
    continuum.make_versioned(manager=manager, user_cls=None, options={"native_versioning": native})
    try:
        models = declare(encrypted, scheme, [Versioned])
        configure_mappers()
        yield models
    finally:
        continuum.remove_versioning(manager=manager)
        models[0].registry.dispose()


def everything_in(engine):
    metadata = sa.MetaData()
    metadata.reflect(engine)
    with engine.connect() as connection:
        return repr([connection.execute(table.select()).all() for table in metadata.sorted_tables])


def assert_settled(engine, metadata):
    with engine.connect() as connection:
        differences = compare_metadata(MigrationContext.configure(connection), metadata)
    assert differences == []
    if any(map(terms_of, metadata.tables["member"].c)):
        check_database(engine, metadata)


def edit_twice(session, Team, Member):
    session.add(team := Team())
    session.flush()
    member = Member(team_id=team.id, email="ada@x.org", name="Lovelace", motto="on", pay=10)
    session.add(member)
    session.commit()
    for pay in (30, 20):
        member.pay = pay
        session.commit()
    return member


def check_history(session, History, member, pays):
    found = session.scalars(sa.select(History).filter_by(email="ada@x.org").order_by(History.pay))
    assert [(h.id, h.team_id, h.name, h.motto, h.pay) for h in found] == [
        (member.id, member.team_id, "Lovelace", "on", pay) for pay in pays
    ]


def check_continuum(engine, encrypted, Team, Member):
    Team.metadata.create_all(engine)
    with Session(engine) as session:
        member = edit_twice(session, Team, Member)
        check_history(session, continuum.version_class(Member), member, [10, 20, 30])
        first, second, _ = member.versions
        assert second.changeset == {"pay": [10, 30]}
        assert second.previous is first and first.version_parent is member
        first.revert()
        session.commit()
        assert member.pay == 10
        session.add(Member(email="ada@x.org"))
        with pytest.raises(sa.exc.IntegrityError):
            session.commit()
    assert ("Lovelace" in everything_in(engine)) is not encrypted


@pytest.mark.parametrize(("encrypted", "scheme"), [(False, None), (True, "uuid8"), (True, "uuid7")])
def test_continuum(engine, encrypted, scheme):
    with versioning(encrypted, scheme) as models:
        check_continuum(engine, encrypted, *models)
        assert_settled(engine, models[0].metadata)


@pytest.fixture
def postgresql(tmp_path):
    with databases.scratch("postgresql", tmp_path) as url, databases.connected(url) as engine:
        with engine.begin() as connection:
            connection.exec_driver_sql("CREATE EXTENSION hstore")
        yield engine


@both
def test_continuum_with_triggers(postgresql, encrypted):
    with versioning(encrypted, native=True) as models:
        check_continuum(postgresql, encrypted, *models)
        assert_settled(postgresql, models[0].metadata)


def test_history_from_before_the_triggers_still_opens(postgresql):
    with versioning(True) as (Team, Member), Session(postgresql) as session:
        Team.metadata.create_all(postgresql)
        edit_twice(session, Team, Member)
    with versioning(True, native=True) as (_, Member), Session(postgresql) as session:
        assert [h.pay for h in session.query(Member).one().versions] == [10, 30, 20]
        with pytest.raises(SearchCryptError, match="member_version"):
            check_database(postgresql, Member.metadata)


def test_a_copy_keeps_the_keys_of_its_own_name(engine):
    """As it always has, so that copies which are already filled still open."""
    with versioning(True) as (Team, Member), Session(engine) as session:
        Team.metadata.create_all(engine)
        edit_twice(session, Team, Member)
    alone = sa.Table("member_version", sa.MetaData(), sa.Column("full_name", EncryptedString()))
    with engine.connect() as connection:
        assert set(connection.scalars(sa.select(alone))) == {"Lovelace"}


def history_class(model):
    """Takes the steps of SQLAlchemy's versioned-history example."""
    mapper, table = sa.inspect(model), model.__table__
    history = table.to_metadata(table.metadata, name=f"{table.name}_history")
    for index in history.indexes:
        index.name += "_history"
        index.unique = False
    renamed = {}
    for column, copy in zip(table.c, history.c, strict=True):
        copy.unique = copy.autoincrement = False
        attribute = mapper.get_property_by_column(column)
        if attribute.key != attribute.columns[0].key:
            renamed[attribute.key] = history.c[attribute.columns[0].key]
    history.constraints -= {c for c in history.constraints if isinstance(c, sa.UniqueConstraint)}
    history.append_column(sa.Column("version", sa.Integer, primary_key=True, autoincrement=False))
    History = type("History", (), {})
    mapper.registry.map_imperatively(History, history, properties=renamed)
    return History


@both
def test_the_versioned_history_recipe(engine, encrypted):
    Team, Member = declare(encrypted)
    History, versions = history_class(Member), iter(range(9))
    Team.metadata.create_all(engine)

    def record(session, *rest):
        for changed in session.dirty:
            old, state = History(), sa.inspect(changed)
            old.version = next(versions)
            for column in Member.__table__.c:
                key = state.mapper.get_property_by_column(column).key
                setattr(old, key, state.attrs[key].load_history().non_added()[0])
            session.add(old)

    with Session(engine, expire_on_commit=False) as session:
        sa.event.listen(session, "before_flush", record)
        check_history(session, History, edit_twice(session, Team, Member), [10, 30])
    assert_settled(engine, Team.metadata)
    assert ("Lovelace" in everything_in(engine)) is not encrypted
