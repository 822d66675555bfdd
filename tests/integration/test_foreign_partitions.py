"""A partitioned PostgreSQL table whose partitions live on two other servers."""

import re

import pytest
from sqlalchemy import insert, select, text
from sqlalchemy.orm import Session

from tests.integration import accounts
from tests.integration.clusters import clusters
from tests.support.databases import captured, connected

Base, Plain, Sealed = accounts.declare()
ROWS = 150


@pytest.fixture(scope="module")
def servers():
    """The coordinator's URL, then those of the servers that hold the rows."""
    with clusters(3) as urls:
        for url in urls[1:]:
            with connected(url) as engine:
                Base.metadata.create_all(engine)
        with connected(urls[0]) as engine, engine.begin() as connection:
            for sql in coordinator_schema(urls[1:]):
                connection.exec_driver_sql(sql)
        yield urls


def coordinator_schema(shards):
    yield "CREATE EXTENSION postgres_fdw"
    for n, url in enumerate(shards):
        yield (
            f"CREATE SERVER server{n} FOREIGN DATA WRAPPER postgres_fdw"
            f" OPTIONS (host '{url.host}', port '{url.port}', dbname '{url.database}')"
        )
        yield (
            f"CREATE USER MAPPING FOR CURRENT_USER SERVER server{n}"
            f" OPTIONS (user '{url.username}', password '{url.password}')"
        )
        yield f"CREATE SCHEMA shard{n}"
        yield f"IMPORT FOREIGN SCHEMA public FROM SERVER server{n} INTO shard{n}"
    for table in Base.metadata.tables:
        yield f"CREATE TABLE {table} (LIKE shard0.{table}) PARTITION BY HASH (id)"
        yield f"CREATE SEQUENCE {table}_ids"
        yield f"ALTER TABLE {table} ALTER id SET DEFAULT nextval('{table}_ids')"
        for n in range(len(shards)):
            bounds = f"FOR VALUES WITH (MODULUS {len(shards)}, REMAINDER {n})"
            yield f"ALTER TABLE {table} ATTACH PARTITION shard{n}.{table} {bounds}"


@pytest.fixture
def session(servers):
    with connected(servers[0]) as engine, Session(engine) as session:
        for A in (Plain, Sealed):
            session.execute(text(f"TRUNCATE {A.__tablename__}"))
            session.execute(insert(A), [accounts.row(number) for number in range(20, ROWS)])
            session.add_all(A(**accounts.row(number)) for number in range(20))
        session.commit()
        yield session


def remote_sql(session, statement):
    """What the coordinator sends to the other servers for `statement`."""
    with captured(session.bind) as sent:
        session.execute(statement).all()
    sql, parameters = sent[-1]
    plan = session.connection().exec_driver_sql(f"EXPLAIN VERBOSE {sql}", parameters).scalars()
    return [line.partition("Remote SQL: ")[2] for line in plan if "Remote SQL: " in line]


def test_each_server_holds_a_share_of_the_rows_and_no_plaintext(session, servers):
    shares = []
    for url in servers[1:]:
        with connected(url) as engine, engine.connect() as connection:
            shares.append(connection.scalars(text("SELECT email FROM sealed_account")).all())
    assert all(shares)
    assert sum(map(len, shares)) == ROWS
    assert not any(b"example.org" in email for share in shares for email in share)


def test_reads_match_the_plain_twin(session):
    accounts.assert_same_answers(session, Plain, Sealed)


def test_writes_match_the_plain_twin(session):
    accounts.assert_same_after_writes(session, Plain, Sealed)


def test_range_filters_run_on_the_servers_that_hold_the_rows(session):
    sent = remote_sql(session, select(Sealed).where(Sealed.balance.between(-1000, 1000)))
    assert len(sent) == 2
    for sql in sent:
        assert re.search(r"WHERE .*balance_ope >= .*balance_ope <= ", sql)


def test_blind_terms_are_compared_on_the_servers_that_hold_the_rows(session):
    sent = remote_sql(session, select(Sealed).where(Sealed.email == "user17@example.org"))
    assert len(sent) == 2
    for sql in sent:
        assert re.search(r"WHERE .*email_bidx = ", sql)


def test_an_external_id_is_sought_on_one_server(session):
    account = session.scalars(select(Sealed).where(Sealed.number == 17)).one()
    by_id = select(Sealed.email).where(Sealed.id == account.id)
    assert session.scalars(by_id).all() == ["user17@example.org"]
    assert len(remote_sql(session, by_id)) == 1
