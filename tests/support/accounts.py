"""A table of accounts, plain and encrypted, for the tests of computed writes."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from itertools import count
from types import SimpleNamespace

import pytest
from sqlalchemy import (
    JSON,
    Date,
    Integer,
    Numeric,
    String,
    TypeDecorator,
    event,
    insert,
    select,
)
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    Scan,
    configure,
)
from tests.support import databases
from tests.support.contents import assert_terms_are_fresh
from tests.support.rings import RING


class Cents(TypeDecorator):
    impl, cache_ok = Integer, True

    def process_bind_param(self, value, dialect):
        return None if value is None else int(value * 100)

    def process_result_value(self, value, dialect):
        return None if value is None else Decimal(value) / 100


def declare(name, encrypted=True, bind_to=None):
    ticks = count()

    def secret(type_, *indexes, coerce=False):
        if not encrypted:
            return mapped_column(type_)
        return mapped_column(Encrypted(type_, coerce=coerce, bind_to=bind_to), *indexes, Scan())

    class Base(DeclarativeBase):
        pass

    class Account(Base):
        __tablename__ = name
        id = mapped_column(Integer, primary_key=True, autoincrement=False)
        owner = mapped_column(Integer)
        wallet = secret(Numeric(12, 2), coerce=True)
        strict = secret(Numeric(12, 2))
        n = secret(Integer, BlindIndex(bits=1))
        code = secret(Integer, BlindIndex(unique=True))
        label = secret(String(12), BlindIndex(bits=1))
        price = secret(Cents)
        day = secret(Date)
        notes = secret(JSON)
        plain = mapped_column(Integer)
        tick = mapped_column(Integer, onupdate=lambda: next(ticks))
        if encrypted:
            both = CompoundIndex("n", "label", bits=4)

    return Account


def fill(engine, model):
    model.metadata.create_all(engine)
    rows = [
        {
            "id": i,
            "owner": i % 2,
            "wallet": Decimal("10.10") * i,
            "strict": Decimal("1000000.10") + i,
            "n": i if i != 4 else None,
            "code": 10 * i,
            "label": "ab"[i % 2],
            "price": i,
            "day": date(2024, 1, i),
            "notes": {"i": i},
            "plain": 7 * i,
        }
        for i in range(1, 7)
    ]
    with engine.begin() as connection:
        connection.execute(insert(model), rows)
    return model


@pytest.fixture(scope="module")
def bank(database_name, tmp_path_factory):
    """Three tables with the same rows. Nothing is ever committed to them."""
    configure(RING)
    folder = tmp_path_factory.mktemp("bank")
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        models = declare("plain", False), declare("free"), declare("tied", bind_to=("id", "owner"))
        plain, free, tied = (fill(engine, model) for model in models)
        yield SimpleNamespace(engine=engine, plain=plain, free=free, tied=tied)


def contents(session, A):
    columns = [c for c in select(A.__table__).selected_columns if c.key != "tick"]
    return [tuple(row) for row in session.execute(select(*columns).order_by(A.id))]


def assert_as_plaintext(bank, action):
    found = []
    for A in (bank.plain, bank.free, bank.tied):
        with Session(bank.engine) as session:
            found.append((action(A, session), contents(session, A)))
            if A is not bank.plain:
                assert_terms_are_fresh(session.connection(), A.__table__)
    assert found[1] == found[0]
    assert found[2] == found[0]


def levels(engine):
    if engine.name == "sqlite":
        return ["SERIALIZABLE", "AUTOCOMMIT"]
    return ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE", "AUTOCOMMIT"]


def run_together(engine, level, workers, times):
    """Runs each function on a connection of its own, and again where plaintext would have to."""

    def work(action):
        with engine.connect().execution_options(isolation_level=level) as connection:
            for number in range(times):
                while True:
                    try:
                        with connection.begin():
                            action(connection, number)
                        break
                    except OperationalError as error:
                        if not any(words in str(error) for words in _TRY_AGAIN):
                            raise

    with ThreadPoolExecutor(len(workers)) as pool:
        list(pool.map(work, workers))


_TRY_AGAIN = ("could not serialize", "Record has changed", "database is locked")


@contextmanager
def before(connection, verb, action):
    """Calls `action` once, just before the connection sends a statement that starts so."""
    pending = [action]

    def listen(connection, cursor, statement, *_):
        if statement.startswith(verb) and pending:
            pending.pop()()

    event.listen(connection, "before_cursor_execute", listen)
    yield
    assert not pending
