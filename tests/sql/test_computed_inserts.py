"""Upserts and INSERTs that Python computes give what they give on plaintext."""

from decimal import Decimal

import pytest
from sqlalchemy import (
    Column,
    Integer,
    MetaData,
    String,
    Table,
    case,
    column,
    event,
    func,
    insert,
    literal_column,
    select,
    table,
    text,
    update,
    values,
)
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.orm import Session

from sqla_searchcrypt import Encrypted, UnsupportedQuery
from tests.support.accounts import (
    assert_as_plaintext,
    before,
    declare,
    fill,
    levels,
    run_together,
)


def upsert(engine, table, changes, where=None, values=None):
    dialect = {"sqlite": sqlite, "postgresql": postgresql}.get(engine.name, mysql)
    statement = dialect.insert(table) if values is None else dialect.insert(table).values(values)
    if dialect is mysql:
        return statement.on_duplicate_key_update(changes(statement.inserted))
    new = statement.excluded
    return statement.on_conflict_do_update(
        index_elements=["id"], set_=changes(new), where=where and where(new)
    )


CHANGES = {
    "adds": lambda A, new: {"wallet": A.wallet + new.wallet},
    "counts": lambda A, new: {"n": A.n + 1, "plain": A.plain + new.plain, "tick": 3},
    "greater": lambda A, new: {"n": case((new.n > A.n, new.n), else_=A.n), "label": new.label},
    "verdict": lambda A, new: {"plain": case((A.label == new.label, 1), else_=0)},
}


@pytest.mark.parametrize("name", CHANGES)
def test_an_upsert_computes(bank, name):
    def action(A, session):
        rows = [
            {"id": id_, "owner": 7, "wallet": Decimal("1.25"), "n": n, "label": "a", "plain": 2}
            for n, id_ in enumerate((1, 2, 20, 20, 1, 4))
        ]
        statement = upsert(bank.engine, A, lambda new: CHANGES[name](A, new))
        # PyMySQL cannot repeat an upsert that has parameters in its assignments.
        for batch in [rows] if name in ("adds", "greater") else rows:
            session.execute(statement, batch)
        last = {**rows[2], "n": 99, "label": "b"}
        one = upsert(bank.engine, A.__table__, lambda new: CHANGES[name](A, new), values=last)
        return session.execute(one, execution_options={"preserve_rowcount": True}).rowcount

    assert_as_plaintext(bank, action)


def test_an_upsert_returns_and_heeds_its_where(bank):
    if bank.engine.name in ("mysql", "mariadb"):
        pytest.skip("their upserts have no WHERE")

    def action(A, session):
        statement = upsert(bank.engine, A, lambda new: {"n": A.n - new.n}, lambda new: A.n >= new.n)
        rows = [{"id": id_, "n": 2} for id_ in (1, 3, 5, 4, 30)]
        found = sorted(map(tuple, session.execute(statement.returning(A.id, A.n), rows)))
        always = upsert(bank.engine, A, lambda new: {"n": A.n + new.n})
        ordered = always.returning(A.n, sort_by_parameter_order=True)
        objects = session.scalars(always.returning(A), rows).all()
        return found, sorted((a.id, a.n) for a in objects), session.execute(ordered, rows).all()

    assert_as_plaintext(bank, action)


def test_an_upsert_of_a_list_of_values_cannot_compute(bank):
    A, rows = bank.free, [{"id": 1, "n": 1}, {"id": 2, "n": 1}]
    statement = upsert(bank.engine, A, lambda new: {"wallet": A.wallet + new.n}, values=rows)
    with Session(bank.engine) as session, pytest.raises(UnsupportedQuery, match=r"free\.wallet"):
        session.execute(statement)


def test_connections_that_upsert_the_same_new_rows_lose_nothing(engine):
    A = fill(engine, declare("account", bind_to="id"))
    add = upsert(engine, A.__table__, lambda new: {"n": A.n + new.n})
    for start, level in enumerate(levels(engine), 1):

        def work(connection, number, start=start):
            connection.execute(add, {"id": 100 * start + number // 2, "n": 1})

        run_together(engine, level, [work] * 4, 6)
    with engine.connect() as connection:
        assert connection.scalars(select(A.n).where(A.id >= 100)).all() == [8] * 3 * start


def test_the_where_of_an_upsert_tests_a_row_that_has_just_come(engine):
    if engine.name != "postgresql":
        pytest.skip("only there can an upsert with a WHERE meet a second writer")
    A = fill(engine, declare("account"))

    def arrive():
        with engine.begin() as second:
            second.execute(insert(A).values(id=9, label="a", plain=0))

    def mark(values):
        return upsert(engine, A, lambda new: {"plain": 1}, lambda new: A.label == "a", values)

    with engine.begin() as connection, before(connection, "INSERT", arrive):
        connection.execute(mark({"id": 9}))
        assert connection.scalar(select(A.plain).where(A.id == 9)) == 1
        with pytest.raises(UnsupportedQuery, match="one row"):
            connection.execute(mark([{"id": 9}, {"id": 10}]))


COPIES = {
    "expressions": lambda A, x: (
        ["id", "owner", "wallet", "n", "label", "plain"],
        select(A.id + 100 * x, A.owner, A.wallet * 2, A.code, A.label + "!", A.plain).where(
            A.n > x
        ),
    ),
    "totals": lambda A, x: (
        ["id", "wallet"],
        select(A.owner + 100 * x, func.sum(A.wallet)).where(A.id < 50).group_by(A.owner),
    ),
    "plain columns": lambda A, x: (["id", "n"], select(A.id + 100 * x, A.plain + x)),
    "no rows": lambda A, x: (["id", "n"], select(A.id + 100, A.n + x).where(A.n > 99)),
}


@pytest.mark.parametrize("name", COPIES)
def test_insert_from_select_of_expressions(bank, name):
    def action(A, session):
        copies = (insert(A.__table__).from_select(*COPIES[name](A, x)) for x in (1, 3))
        options = {"preserve_rowcount": True}
        return [session.execute(copy, execution_options=options).rowcount for copy in copies]

    assert_as_plaintext(bank, action)


def test_insert_from_select_returns_its_rows(bank):
    if not bank.engine.dialect.insert_returning:
        pytest.skip("it has no RETURNING")

    def action(A, session):
        copies = (insert(A).from_select(*COPIES[name](A, 1)) for name in ("expressions", "no rows"))
        return [sorted(session.scalars(copy.returning(A.n))) for copy in copies]

    assert_as_plaintext(bank, action)


def test_an_inserted_value_may_be_an_expression(bank):
    def action(A, session):
        rows = select(A.n).subquery()
        session.add(new := A(id=9, n=select(func.max(rows.c.n) + 1).scalar_subquery()))
        session.execute(insert(A).values(id=10, label=func.upper("x")))
        return new.n

    assert_as_plaintext(bank, action)


@pytest.mark.parametrize("source", ["list", "function", "function's column"])
def test_rows_that_are_made_of_parameters_are_not_sent(bank, source):
    A, sent = bank.free, []
    listed = values(column("value", String), name="given").data([("hidden",)])
    name = "json_each" if bank.engine.name == "sqlite" else "json_array_elements_text"
    call = getattr(func, name)('["hidden"]')
    value = {
        "list": listed.cte().c.value,
        "function": call.table_valued(column("value", String)).c.value,
        "function's column": call.column_valued("value"),
    }[source]
    with bank.engine.connect() as connection:
        event.listen(connection, "before_cursor_execute", lambda *call: sent.append(call[2:4]))
        for statement in (
            insert(A).from_select(["id", "label"], select(literal_column("9"), value)),
            update(A).values(label=select(value).scalar_subquery()),
        ):
            with pytest.raises(UnsupportedQuery, match=r"free\.label"):
                connection.execute(statement)
    assert "hidden" not in repr(sent)


@pytest.mark.parametrize("is_raw", [False, True])
def test_the_subquery_of_a_default_sees_no_row_of_the_same_write(engine, is_raw):
    earlier = select(table("ledger", column("turn", Integer))).subquery()
    following = select(func.max(earlier.c.turn) + 1).scalar_subquery()
    if is_raw:
        following = text("(SELECT max(turn) + 1 FROM (SELECT turn FROM ledger) AS earlier)")
    ledger = Table(
        "ledger",
        MetaData(),
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("n", Encrypted(Integer)),
        Column("turn", Integer, default=following, onupdate=following),
    )
    ledger.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(ledger), [{"id": i, "n": i, "turn": 0} for i in (1, 2)])
        connection.execute(update(ledger).values(n=ledger.c.n + 1))
        more = select(ledger.c.id + 2, ledger.c.n * 10)
        connection.execute(insert(ledger).from_select(["id", "n"], more))
        rows = connection.execute(select(ledger).order_by(ledger.c.id)).all()
    assert rows == [(1, 2, 1), (2, 3, 1), (3, 20, 2), (4, 30, 2)]
