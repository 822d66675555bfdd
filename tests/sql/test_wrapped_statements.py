"""EXPLAIN, aliases, positions and `return_defaults()` behave as they do on plain columns."""

import pytest
import sqlalchemy as sa
from sqlalchemy import BigInteger, Column, Integer, String, func, literal, select
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import Session, aliased, declarative_base

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    NoncedUUID,
    RangeIndex,
    Scan,
    UnsupportedQuery,
)

Base = declarative_base()


class Person(Base):
    __tablename__ = "people"
    id = Column(Integer, primary_key=True)
    nonce = Column(BigInteger)
    public_id = NoncedUUID("id", "nonce")
    made = Column(String(9), server_default="made")
    mail = Column(EncryptedString(), BlindIndex(bits=256))
    # The names of two columns that EXPLAIN returns.
    detail = Column(EncryptedString(), BlindIndex(), Scan())
    type = Column(Encrypted(Integer), RangeIndex())


people = Person.__table__


class Explain(sa.Executable, sa.ClauseElement):
    inherit_cache = False

    def __init__(self, statement):
        self.statement = statement


@compiles(Explain)
def render(element, compiler, **kw):
    prefix = "EXPLAIN QUERY PLAN " if compiler.dialect.name == "sqlite" else "EXPLAIN "
    return prefix + compiler.process(element.statement, **kw)


@pytest.fixture
def session(engine):
    Base.metadata.create_all(engine)
    with Session(engine) as found:
        found.add_all(Person(mail=f"m{n}", detail=f"d{n}", type=n) for n in range(20))
        found.flush()
        yield found


def test_explain_returns_the_databases_plan(session):
    for statement in [
        select(Person).where(Person.mail == "m1"),
        select(Person.mail),
        select(Person).where(Person.detail == "d1"),
        select(Person).where(Person.detail.contains("d")).order_by(Person.id).limit(9),
        select(Person.public_id, Person.type).order_by(Person.detail).limit(3),
        select(func.sum(Person.type)),
    ]:
        assert "people" in repr(session.execute(Explain(statement)).all())


def test_return_defaults_leaves_out_the_siblings(session):
    dialect = session.bind.dialect
    if not dialect.insert_returning:
        pytest.skip("no RETURNING")
    returned = [session.execute(people.insert().return_defaults(), {"mail": "a"})]
    assert returned[0].returned_defaults.made == "made"
    cleared = people.insert().values(mail=sa.null())
    returned.append(session.execute(cleared.return_defaults()))
    if dialect.update_returning:
        update = people.update().where(people.c.id == 1).values(mail=sa.null())
        returned.append(session.execute(update.return_defaults()))
    if dialect.delete_returning:
        returned.append(session.execute(people.delete().where(people.c.id == 2).return_defaults()))
        assert returned[-1].returned_defaults.mail == "m1"
    for result in returned:
        assert set(result.returned_defaults._fields) <= set(Person.__mapper__.c.keys())


def test_a_table_sample_leaves_out_the_siblings(session):
    sample = people.tablesample(100)
    assert select(sample).selected_columns.keys() == select(people).selected_columns.keys()
    named = select(people.c.mail_bidx).lateral()
    assert select(named).selected_columns.keys() == ["mail_bidx"]
    if session.bind.name == "postgresql":
        assert session.execute(select(sample).where(sample.c.mail == "m3")).one().type == 3


def test_a_nonced_uuid_keeps_its_name(session):
    expected = session.get(Person, 1).public_id
    for entity in (Person, aliased(Person)):
        inner = select(entity.public_id).where(entity.id == 1)
        assert session.execute(inner).one().public_id == expected
        for outer in (inner.subquery(), inner.cte()):
            query = select(outer).where(outer.c.public_id == expected)
            assert session.execute(query).one().public_id == expected


def test_a_parameter_cannot_sort_by_an_encrypted_position(session, engine):
    rows = select(Person.type, Person.id)
    inline = literal(1, literal_execute=True)
    keys = [inline, inline.desc()]
    if engine.name in ("mysql", "mariadb") or engine.driver == "psycopg2":
        assert session.scalars(rows.order_by(literal(2).desc())).first() == 19
        keys += [literal(1), literal(1).desc()]
    else:
        constant = rows.order_by(literal(1), Person.id.desc())
        assert session.scalars(constant).first() == 19
    for key in keys:
        for statement in (rows.order_by(key), rows.union_all(rows).order_by(key)):
            with pytest.raises(UnsupportedQuery, match=r"^people\.type .*position"):
                session.execute(statement)
    with pytest.raises(UnsupportedQuery, match=r"^people\.type .*position"):
        session.execute(select(Person.type).group_by(inline))
    with pytest.raises(UnsupportedQuery, match=r"^people\.type .*position"):
        rows.order_by(literal(1)).compile(engine, compile_kwargs={"literal_binds": True})
