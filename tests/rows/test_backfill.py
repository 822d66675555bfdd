import io
import sys

import pytest
from sqlalchemy import Column, MetaData, Table, insert, select

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    DecryptionError,
    EncryptedString,
    ExternalUUID,
    OPEInteger,
    configure,
)
from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.rows import Rewritten, backfill, scan

PEOPLE = Table(
    "people",
    MetaData(),
    Column("id", ExternalUUID("uuid7"), primary_key=True),
    Column("name", EncryptedString(), BlindIndex(bits=32)),
    Column("code", EncryptedString(backend="boring"), BlindIndex(unique=True)),
    Column("score", OPEInteger()),
    CompoundIndex("name", "score", bits=32),
)
INDEXES = [index for column in PEOPLE.c if (index := terms_of(column))]
SIBLINGS = [index.column for index in INDEXES]
CLEAR = f"UPDATE people SET {', '.join(f'{name} = NULL' for name in SIBLINGS)}"


@pytest.fixture
def connection(engine):
    PEOPLE.create(engine)
    rows = [{"name": f"n{n}", "code": f"c{n}", "score": n % 5 or None} for n in range(50)]
    with engine.connect() as connection:
        connection.execute(insert(PEOPLE), rows)
        yield connection


def terms(connection):
    return [row for batch in scan(connection, PEOPLE, reads=SIBLINGS) for row in batch.rows]


def test_it_writes_the_terms_that_an_insert_would(connection):
    inserted = terms(connection)
    connection.exec_driver_sql(CLEAR)
    reflected = Table("people", MetaData(), autoload_with=connection)
    assert backfill(connection, reflected, INDEXES, missing_only=True) == Rewritten(50, 50)
    assert terms(connection) == inserted
    assert connection.scalars(select(PEOPLE.c.code).where(PEOPLE.c.name == "n7")).all() == ["c7"]
    assert backfill(connection, PEOPLE, INDEXES, missing_only=True) == Rewritten(0, 0)


def test_it_replaces_stale_terms_and_writes_no_other_row(connection):
    inserted = terms(connection)
    connection.exec_driver_sql("UPDATE people SET name_bidx = name_score_bidx WHERE score IS NULL")
    assert backfill(connection, PEOPLE, INDEXES) == Rewritten(50, 10)
    assert terms(connection) == inserted


def test_a_value_that_does_not_decrypt_stops_it(connection):
    connection.exec_driver_sql("UPDATE people SET name = score WHERE score IS NOT NULL")
    with pytest.raises(DecryptionError, match=r"people\.name"):
        backfill(connection, PEOPLE, INDEXES)


def test_paging_by_external_id_needs_no_key(connection):
    configure(require_tenant=True)
    assert len(terms(connection)) == 50


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(connection, monkeypatch, is_terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    backfill(connection, PEOPLE, INDEXES)
    shown = sys.stderr.getvalue()
    assert ("indexing people: 100%" in shown and "50/50" in shown) if is_terminal else not shown
