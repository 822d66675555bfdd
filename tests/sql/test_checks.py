"""A CHECK constraint on an encrypted column is enforced in Python."""

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import (
    CheckConstraint,
    Integer,
    MetaData,
    and_,
    column,
    func,
    insert,
    null,
    select,
    update,
)
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import DeclarativeBase, Session, aliased, mapped_column
from sqlalchemy.schema import CreateTable

from sqla_searchcrypt import Encrypted, EncryptedString, UnsupportedQuery


def declare(rule=lambda name: and_(name.is_not(None), func.length(name) > 1)):
    class Base(DeclarativeBase):
        pass

    class Purse(Base):
        __tablename__ = "purse"
        id = mapped_column(Integer, primary_key=True, autoincrement=False)
        wallet = mapped_column(Encrypted(Integer))
        name = mapped_column(EncryptedString())
        __table_args__ = (
            CheckConstraint(wallet >= 0, name="solvent"),
            CheckConstraint(rule(column("name"))),
        )

    return Purse


def test_each_kind_of_write_is_checked(engine):
    P = declare()
    P.metadata.create_all(engine)
    copy = P.__table__.to_metadata(MetaData())
    with Session(engine) as session:
        session.add_all([P(id=1, wallet=9, name="ab"), P(id=2, wallet=5, name="cd")])
        session.add(P(id=3, wallet=None, name="ef"))
        session.commit()
        for word, statement in [
            ("solvent", insert(P).values(id=4, wallet=-7171, name="ab")),
            ("solvent", insert(copy).values(id=4, wallet=-7171, name="ab")),
            ("solvent", update(P).values(wallet=-7171)),
            ("solvent", update(P).values(wallet=P.wallet - 6)),
            ("solvent", update(P).values(wallet=func.coalesce(P.wallet, -7171))),
            (
                "solvent",
                insert(P).from_select(
                    ["id", "wallet", "name"], select(P.id + 5, -P.wallet, P.name)
                ),
            ),
            (r"purse\.name", insert(P).from_select(["id", "wallet"], select(P.id + 5, P.wallet))),
            (r"purse\.name", insert(P).values(id=4)),
            (r"purse\.name", update(P).values(name="a")),
            (r"purse\.name", update(P).values(name=null())),
        ]:
            with pytest.raises(IntegrityError, match=word) as failure:
                session.execute(statement)
            assert "7171" not in repr((failure.value, failure.value.params, failure.value.orig))
        session.execute(update(P).where(P.id == 9).values(name=P.name + "x"))
        session.execute(update(P).values(wallet=P.wallet - 5))
        assert session.scalars(select(P.wallet).order_by(P.id)).all() == [4, 0, None]
        session.get(P, 1).wallet = -1
        with pytest.raises(IntegrityError):
            session.flush()


def test_it_is_in_no_ddl_and_no_migration(engine):
    P = declare()
    ddl = str(CreateTable(P.__table__).compile(engine))
    assert "solvent" not in ddl
    assert ">= 0" not in ddl
    assert "IS NOT NULL AND" not in ddl
    P.metadata.create_all(engine)
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), P.metadata) == []


def test_what_python_cannot_test_refuses_every_write(engine):
    P = declare(lambda name: func.soundex(name) != "")
    P.metadata.create_all(engine)
    with engine.begin() as connection, pytest.raises(UnsupportedQuery, match=r"soundex.*CHECK"):
        connection.execute(insert(P).values(id=1, name="ab"))


def test_a_copy_of_the_same_column_is_checked(engine):
    P = declare()
    P.metadata.create_all(engine)
    other, names = aliased(P), ["id", "wallet", "name"]
    filled = select(P.id, func.coalesce(P.wallet, -1).label("wallet"), P.name).subquery()
    unmatched = select(P.id + 5, P.wallet, other.name).outerjoin_from(P, other, other.id == 9)
    with engine.begin() as connection:
        connection.execute(insert(P).values(id=1, wallet=None, name="ab"))
        for rows in select(filled.c.id + 5, filled.c.wallet, filled.c.name), unmatched:
            with pytest.raises(IntegrityError):
                connection.execute(insert(P).from_select(names, rows))
        with pytest.raises(UnsupportedQuery, match="CHECK"):
            connection.execute(update(P).where(P.id == filled.c.id).values(wallet=filled.c.wallet))
        connection.execute(insert(P).from_select(names, select(P.id + 1, P.wallet, P.name)))
        rows = connection.execute(select(P.id, P.wallet, P.name).order_by(P.id)).all()
    assert rows == [(1, None, "ab"), (2, None, "ab")]
