"""With `searchcrypt_skip_unreadable`, a list loads past a damaged cell, and no write loses it."""

import pytest
from sqlalchemy import ForeignKey, Integer, delete, func, select, text, update
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column, relationship, selectinload

from sqla_searchcrypt import (
    DecryptionError,
    Encrypted,
    EncryptedString,
    InvalidValue,
    KeyUnavailable,
    Scan,
    UnsupportedQuery,
    configure,
)
from tests.support.rings import RING

SKIP = {"searchcrypt_skip_unreadable": True}


class Base(DeclarativeBase):
    pass


class Patient(Base):
    __tablename__ = "patient"
    id = mapped_column(Integer, primary_key=True)
    ward = mapped_column(Integer)
    carer_id = mapped_column(ForeignKey("patient.id"))
    name = mapped_column(EncryptedString(), Scan())
    note = mapped_column(EncryptedString(owner=("ward", "ward")), Scan())
    age = mapped_column(Encrypted(Integer), Scan())
    cared_for = relationship("Patient")


P = Patient
STORED = text("SELECT name, note, age FROM patient WHERE id = 2")


@pytest.fixture
def session(engine):
    """Each encrypted cell of patient 2 is another column's."""
    configure(RING, owners=lambda kind, ids: dict.fromkeys(ids, RING))
    Base.metadata.create_all(engine)
    with Session(engine) as found:
        for n, name in enumerate(["ada", "bob", "cy", "dee"], 1):
            found.add(P(id=n, ward=n, name=name, note=name, age=n, carer_id=1 if n == 2 else None))
        found.flush()
        found.execute(text("UPDATE patient SET name = age, age = note WHERE id = 2"))
        found.execute(text("UPDATE patient SET note = name WHERE id = 2"))
        found.commit()
        found.expunge_all()
        yield found


def test_a_cell_reads_as_none_and_is_logged(session, caplog):
    def rows(statement):
        return list(map(tuple, session.execute(statement, execution_options=SKIP)))

    names = select(P.name, P.note).order_by(P.id)
    assert rows(names) == [("ada", "ada"), (None, None), ("cy", "cy"), ("dee", "dee")]
    assert [record.levelname for record in caplog.records] == ["WARNING"] * 2
    assert "patient.name" in caplog.text
    assert "bob" not in caplog.text
    assert rows(names.where(P.id == 2)) == [(None, None)]
    assert rows(select(P.id).where(P.name != "cy").order_by(P.note)) == [(1,), (4,)]
    assert rows(select(func.sum(P.age), func.max(P.name))) == [(8, "dee")]
    with pytest.raises(DecryptionError):
        session.execute(names).all()
    with pytest.raises(InvalidValue, match="True or False"):
        session.execute(names, execution_options={"searchcrypt_skip_unreadable": "no"})


def test_a_missing_key_is_never_none(session):
    configure(RING, owners=lambda kind, ids: {1: RING, 2: RING})
    with pytest.raises(KeyUnavailable):
        session.execute(select(P.note), execution_options=SKIP).all()


def test_the_row_can_be_edited_repaired_and_deleted(session):
    before = session.execute(STORED).one()
    listing = select(P).options(selectinload(P.cared_for)).where(P.id == 1)
    (broken,) = session.scalars(listing.execution_options(**SKIP)).one().cared_for
    broken.carer_id = None
    session.flush()
    assert session.execute(STORED).one() == before
    broken.name = broken.note = "bo"
    session.flush()
    assert session.execute(select(P.name, P.note).where(P.id == 2)).one() == ("bo", "bo")
    session.delete(broken)
    session.flush()
    assert session.execute(STORED).all() == []


def test_no_write_selects_or_overwrites_the_row(session):
    connection, other = session.connection().execution_options(**SKIP), P.__table__.alias()
    before = connection.execute(STORED).one()
    for condition in (P.name != "x", P.name.is_distinct_from("x"), func.coalesce(P.age, 0) >= 0):
        assert connection.execute(update(P).where(condition).values(carer_id=None)).rowcount == 3
    assert (
        connection.execute(delete(P).where(P.note.is_distinct_from("cy"), P.id > 1)).rowcount == 1
    )
    readable = select(select(other.c.id).where(other.c.name != "x").subquery())
    for statement in (
        delete(P).where(P.id.not_in(readable)),
        update(P).values(age=P.age + 1),
        update(P).where(P.id == 2).values(ward=1),
    ):
        with pytest.raises((DecryptionError, UnsupportedQuery)):
            connection.execute(statement)
    assert connection.execute(STORED).one() == before


@pytest.mark.parametrize("column", [P.name, P.note])
def test_the_session_does_not_take_the_cell_for_null(session, column):
    broken, unnamed = session.get(P, 2, execution_options=SKIP), P(id=5, ward=5, carer_id=4)
    session.add(unnamed)
    statement = update(P).where(column.is_(None)).values(carer_id=3)
    with pytest.raises(UnsupportedQuery, match="synchronize_session"):
        session.execute(statement, execution_options=SKIP)
    session.execute(statement, execution_options=SKIP | {"synchronize_session": "fetch"})
    assert (broken.carer_id, unnamed.carer_id) == (1, 3)
