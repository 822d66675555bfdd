"""Writes that Python computes or filters give what they give on plaintext."""

from datetime import date
from decimal import Decimal
from uuid import UUID

import pytest
from sqlalchemy import (
    Column,
    Date,
    Integer,
    MetaData,
    String,
    Table,
    Uuid,
    bindparam,
    case,
    delete,
    event,
    exists,
    func,
    insert,
    lambda_stmt,
    select,
    update,
)
from sqlalchemy.exc import CompileError, IntegrityError, OperationalError
from sqlalchemy.orm import Session, aliased, with_loader_criteria

from sqla_searchcrypt import (
    Encrypted,
    InvalidValue,
    Keyring,
    Scan,
    UnsupportedQuery,
    tenant,
)
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.sql.runtime import locked_writes
from tests.support import databases
from tests.support.accounts import (
    assert_as_plaintext,
    before,
    contents,
    declare,
    fill,
    levels,
    run_together,
)
from tests.support.rings import KEY_2


def _total(A, column):
    rows = select(getattr(A, column).label("v")).subquery()
    return select(func.sum(rows.c.v)).scalar_subquery()


WRITES = {
    "guarded": lambda A, x: update(A).where(A.wallet >= 15 * x).values(wallet=A.wallet - 15 * x),
    "percent": lambda A, x: update(A).values(wallet=A.wallet * Decimal("1.033") + x),
    "exact": lambda A, x: update(A).values(strict=A.strict - 1000000 * x),
    "another column": lambda A, x: update(A).where(A.id > x).values(wallet=A.strict),
    "a plain column": lambda A, x: update(A).values(n=A.plain + x),
    "case": lambda A, x: update(A).values(label=case((A.n > x, "high"), else_=A.label + "!")),
    "plain case": lambda A, x: update(A).values(label=case((A.plain > 20, "high"), else_="low")),
    "decorated": lambda A, x: update(A).values(price=A.price + x),
    "null": lambda A, x: update(A).values(n=func.nullif(A.n, x) + 1),
    "date": lambda A, x: update(A).values(day=case((A.n > x, A.day), else_=date(2000, 1, x))),
    "json": lambda A, x: update(A).where(A.n > x).values(notes=A.notes),
    "to text": lambda A, x: update(A).values(label=A.n + x),
    "subquery": lambda A, x: update(A).where(A.id < 4).values(n=_total(A, "n") + x),
    "plain subquery": lambda A, x: update(A).where(A.n > x).values(plain=_total(A, "plain")),
    "verdict": lambda A, x: update(A).values(plain=case((A.label == "a", x), else_=0)),
    "constant": lambda A, x: (
        update(A).where(A.n * 2 > 3 * x).values(label="new", plain=A.plain + 1)
    ),
    "new owner": lambda A, x: update(A).where(A.id > 3).values(owner=x + 5),
    "no rows": lambda A, x: update(A).where(A.n > 99).values(n=A.n + x),
    "delete": lambda A, x: delete(A).where(A.wallet + A.n > 30 * x),
    "lambda": lambda A, x: lambda_stmt(lambda: update(A).where(A.n > x).values(n=A.n + x)),
    "criteria": lambda A, x: (
        update(A).values(n=A.n + 1).options(with_loader_criteria(A, A.wallet > 20 * x))
    ),
}


@pytest.mark.parametrize("name", WRITES)
def test_a_write_has_the_effect_and_the_count_of_plaintext(bank, name):
    def action(A, session):  # The second time from the cache.
        options = {"synchronize_session": False}
        return [
            session.execute(WRITES[name](A, x), None, execution_options=options).rowcount
            for x in (1, 2)
        ]

    assert_as_plaintext(bank, action)


@pytest.mark.parametrize("how", ["auto", "evaluate", "fetch"])
def test_the_session_follows(bank, how):
    def action(A, session):
        held = session.scalars(select(A).order_by(A.id)).all()
        options = {"synchronize_session": how}
        session.execute(update(A).where(A.n > 1).values(n=A.n + 5), execution_options=options)
        ticks = {account.tick for account in held} - {None}
        assert ticks == set(session.scalars(select(A.tick))) - {None}
        assert len(ticks) == 1
        session.execute(delete(A).where(A.n > 10), execution_options=options)
        return [account in session and account.n for account in held]

    assert_as_plaintext(bank, action)


def test_an_attribute_takes_an_expression(bank):
    def action(A, session):
        first, second = session.get(A, 1), session.get(A, 2)
        first.n, second.wallet, second.owner = A.n + 1, A.wallet * 2, 9
        session.flush()
        return first.n, second.wallet

    assert_as_plaintext(bank, action)


def test_each_set_of_parameters_sees_those_before_it(bank, monkeypatch):
    def action(A, session):
        t, x = A.__table__, bindparam("x", type_=Integer)
        spend = update(t).where(t.c.n >= x, t.c.owner == bindparam("o")).values(n=t.c.n - x)
        return session.execute(spend, [{"x": 2, "o": o} for o in (1, 1, 0, 5)]).rowcount

    assert_as_plaintext(bank, action)
    decrypted, decrypt_many, t = [], Field.decrypt_many, bank.free.__table__
    monkeypatch.setattr(
        Field, "decrypt_many", lambda f, c: decrypted.extend(c) or decrypt_many(f, c)
    )
    with bank.engine.connect() as connection:
        mark = update(t).where(t.c.wallet == bindparam("w")).values(plain=0)
        connection.execute(mark, [{"w": w} for w in range(20)])
    assert len(decrypted) == 6


@pytest.mark.parametrize("how", [False, "fetch"])
def test_returning(bank, how):
    def action(A, session):
        found, dialect = [], bank.engine.dialect
        for x in (1, 2, 99):
            statements = [
                dialect.update_returning and update(A).where(A.n > x).values(n=A.n + x),
                dialect.update_returning and update(A).where(A.id == x).values(plain=0),
                dialect.delete_returning and delete(A).where(A.n > 7 + x),
                dialect.insert_returning and insert(A).values(id=10 + x, n=x),
            ]
            for statement in (s for s in statements if s is not False):
                returning = statement.returning(A.id, A.n, A.n * x + 1)
                result = session.execute(returning, execution_options={"synchronize_session": how})
                found.append(sorted(map(tuple, result)))
        if dialect.insert_returning:
            rows = [{"id": 50, "n": 1}, {"id": 51, "n": 2}]
            found.append(sorted(session.scalars(insert(A).returning(A.n + 3), rows)))
        return found

    assert_as_plaintext(bank, action)


def test_a_set_clause_that_reads_what_it_writes(bank):
    assert_as_plaintext(
        bank,
        lambda A, s: s.execute(update(A).ordered_values((A.n, A.plain), (A.plain, 0))).rowcount,
    )

    def swap(A, session):
        return session.execute(update(A).values(wallet=A.strict, strict=A.wallet)).rowcount

    if bank.engine.name in ("mysql", "mariadb"):
        with Session(bank.engine) as session, pytest.raises(UnsupportedQuery, match="ordered_val"):
            swap(bank.free, session)
    else:
        assert_as_plaintext(bank, swap)


def test_what_cannot_be_written_changes_nothing(bank):
    A, x = bank.free, bindparam("x", 3)
    with Session(bank.engine) as session:
        session.execute(update(A).values(tick=0))
        before = contents(session, A)
        for error, statement in [
            (InvalidValue, update(A).values(strict=A.strict * Decimal("1.033"))),
            (InvalidValue, update(A).values(label=A.label + "too long to fit")),
            (UnsupportedQuery, update(A).values(plain=A.n)),
            (UnsupportedQuery, update(A).values(plain=A.n + 1)),
            (UnsupportedQuery, update(A).values(plain=_total(A, "n"))),
            (UnsupportedQuery, update(A).values(n=A.n + x, plain=x)),
            (UnsupportedQuery, update(A).where(A.n > x).values(plain=x)),
        ]:
            with pytest.raises(error, match=r"free\."):
                session.execute(statement)
        with pytest.raises(CompileError, match="reserved"):
            session.connection().execute(update(A).where(A.n > bindparam("plain")), {"plain": 1})
        if bank.engine.name != "postgresql":  # There, an error ends the whole transaction.
            with pytest.raises(IntegrityError):
                session.execute(update(A).values(code=case((A.id < 3, A.code + 1), else_=0)))
        assert contents(session, A) == before


def test_no_operand_and_no_result_is_sent(bank):
    A, sent = bank.free, []
    with bank.engine.connect() as connection:
        event.listen(connection, "before_cursor_execute", lambda *call: sent.append(call[2:4]))
        connection.execute(
            update(A).where(A.n < 818181).values(n=A.plain + 717171, code=A.code + 616161)
        )
        connection.execute(update(A).values(label=case((A.plain > 20, "hidden"), else_="other")))
    assert sent
    assert not any(secret in repr(sent) for secret in ("81818", "71717", "6161", "hidden"))


def test_a_tenant_computes_on_its_own_rows(bank):
    A = bank.free
    with Session(bank.engine) as session:
        with tenant(Keyring({1: KEY_2})):
            session.execute(insert(A).values(id=9, n=1, label="a"))
            assert session.execute(update(A).where(A.n > 0).values(n=A.n + 1)).rowcount == 1
            assert session.scalar(select(A.n).where(A.id == 9)) == 2
        assert session.scalar(select(A.n).where(A.id == 1)) == 1


def test_connections_that_add_to_one_row_lose_nothing(engine):
    A = fill(engine, declare("account", bind_to="id"))
    add = update(A).where(A.id == 1, A.n > 0).values(n=A.n + 1)
    for done, level in enumerate(levels(engine), 1):
        run_together(engine, level, [lambda connection, _: connection.execute(add)] * 8, 10)
        with engine.connect() as connection:
            assert connection.scalar(select(A.n).where(A.id == 1)) == 1 + 80 * done


def test_simultaneous_edits_keep_bound_cells_and_compound_indexes_right(engine):
    A = fill(engine, declare("account", bind_to=("id", "owner")))

    def edit(name, convert):
        def action(connection, number):
            with Session(connection) as session:
                session.execute(update(A), [{"id": 1, name: convert(number)}])
            assert connection.scalar(select(A.label).where(A.id == 1))

        return action

    run_together(engine, "AUTOCOMMIT", [edit("owner", int), edit("n", int), edit("label", str)], 30)
    with engine.connect() as connection:
        assert connection.scalars(select(A.id).where(A.both == (29, "29"))).all() == [1]


def test_a_row_that_comes_later_is_never_touched(engine):
    if engine.name == "sqlite":
        pytest.skip("no row can come while the file is locked")
    A = fill(engine, declare("account"))
    other = aliased(A)
    engine = engine.execution_options(isolation_level="READ COMMITTED")

    def arrive():
        with engine.begin() as second:
            second.execute(insert(A).values(id=9, owner=5, label="z"))

    named = select(other.owner).where(other.label == "a").subquery()
    with engine.begin() as connection, before(connection, "DELETE", arrive):
        connection.execute(delete(A).where(~exists().where(named.c.owner == A.owner)))
        assert connection.scalars(select(A.id).order_by(A.id)).all() == [2, 4, 6, 9]


def test_a_subquery_sees_the_rows_that_it_would_in_a_plain_write(engine):
    found = []
    if engine.name == "sqlite":
        pytest.skip("its transactions have one snapshot for reads and writes")
    for A in (fill(engine, declare("plain", False)), fill(engine, declare("account"))):
        with engine.begin() as connection:
            connection.scalar(select(func.count(A.id)))  # MySQL takes its snapshot here.
            with engine.begin() as second:
                second.execute(insert(A).values(id=9, n=100, plain=100))
            totals = {"n": _total(A, "n"), "plain": _total(A, "plain")}
            for name, total in totals.items():
                connection.execute(update(A).where(A.id == 1, A.code > 0).values({name: total}))
            found.append(connection.execute(select(A.n, A.plain).where(A.id == 1)).one())
    assert found == [(117, 247)] * 2


def test_sqlite_locks_the_file_before_it_reads_in_a_deferred_transaction(tmp_path):
    with databases.connected(f"sqlite:///{tmp_path}/a.db", connect_args={"timeout": 0}) as engine:
        A = fill(engine, declare("account"))

        def intrude():
            with engine.begin() as second, pytest.raises(OperationalError, match="locked"):
                second.execute(update(A).values(plain=0))

        with engine.begin() as connection:
            connection.exec_driver_sql("BEGIN DEFERRED")
            with before(connection, "SELECT", intrude):
                connection.execute(update(A).values(n=A.n + 1))


@pytest.mark.parametrize("key", [Integer, Uuid, String(40), Date])
def test_rows_are_named_by_any_key_and_in_several_lists(engine, key, monkeypatch):
    monkeypatch.setattr(locked_writes, "_MOST_TUPLES", 2)
    make = {Integer: int, Uuid: lambda n: UUID(int=n), Date: lambda n: date(2024, 1, n)}.get(
        key, str
    )
    t = Table(
        "pair",
        MetaData(),
        Column("a", key, primary_key=True),
        Column("b", Integer, primary_key=True),
        Column("n", Encrypted(Integer), Scan()),
    )
    with engine.begin() as connection:
        t.create(connection)
        connection.execute(insert(t), [{"a": make(n), "b": n % 2, "n": n} for n in range(1, 9)])
        assert connection.execute(update(t).where(t.c.n > 1).values(n=t.c.n * 10)).rowcount == 7
        assert connection.execute(delete(t).where(t.c.n > 30)).rowcount == 5
        assert connection.execute(delete(t).where(t.c.n > 30)).rowcount == 0
        assert sorted(connection.scalars(select(t.c.n))) == [1, 20, 30]


def test_workers_take_different_rows_from_a_queue(engine):
    if engine.name != "postgresql":
        pytest.skip("only it lets a write's own subquery skip locked rows")
    A = fill(engine, declare("account"))
    other = aliased(A)
    waiting = select(other.id).where(other.label == "a").order_by(other.id).limit(1)
    take = update(A).where(A.id == waiting.with_for_update(skip_locked=True).scalar_subquery())
    take = take.values(label="taken", n=A.code + 1).returning(A.id, A.n)
    with engine.begin() as first, engine.begin() as second:
        assert [worker.execute(take).one() for worker in (first, second)] == [(2, 21), (4, 41)]
