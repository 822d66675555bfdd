"""SQLAlchemy's ShardedSession over two databases."""

import pytest
from sqlalchemy import select, text
from sqlalchemy.ext.horizontal_shard import ShardedSession

from tests.integration import accounts
from tests.support.databases import connected, scratch

# Each database has its own sequence, so only ids that the application makes differ between them.
Base, Plain, Sealed = accounts.declare(id_scheme="uuid7")
ROWS = 150


@pytest.fixture
def shards(engine, database_name, tmp_path):
    with scratch(database_name, tmp_path) as url, connected(url) as second:
        yield {"even": engine, "odd": second}


@pytest.fixture
def session(shards):
    for engine in shards.values():
        Base.metadata.create_all(engine)
    with ShardedSession(
        shards=shards,
        shard_chooser=lambda mapper, account, **_: "odd" if account.number % 2 else "even",
        identity_chooser=lambda *_, **__: list(shards),
        execute_chooser=lambda _: list(shards),
    ) as session:
        session.add_all(A(**accounts.row(n)) for A in (Plain, Sealed) for n in range(ROWS))
        session.commit()
        yield session


def test_each_database_holds_half_of_the_rows(session, shards):
    for engine in shards.values():
        with engine.connect() as connection:
            assert connection.scalar(text("SELECT count(*) FROM sealed_account")) == ROWS / 2


def test_reads_match_the_plain_twin(session):
    accounts.assert_same_answers(session, Plain, Sealed)


def test_writes_match_the_plain_twin(session):
    accounts.assert_same_after_writes(session, Plain, Sealed)


def test_an_external_id_finds_its_row_in_either_database(session):
    ids = session.execute(select(Sealed.id, Sealed.number).where(Sealed.number < 4)).all()
    session.expunge_all()
    assert len(ids) == 4
    for id, number in ids:
        assert session.get(Sealed, id).email == accounts.row(number)["email"]
