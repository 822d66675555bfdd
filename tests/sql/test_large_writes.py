"""A write that exceeds the server's packet is split, or refused with the connection intact."""

import pytest
from sqlalchemy import Column, Integer, LargeBinary, Text, func, insert, select, text, update
from sqlalchemy.orm import Session, declarative_base

from sqla_searchcrypt import Encrypted, InvalidValue

Base = declarative_base()


class Document(Base):
    __tablename__ = "documents"
    id = Column(Integer, primary_key=True)
    body = Column(Encrypted(LargeBinary))
    plain = Column(Text)


@pytest.fixture
def session(engine):
    Base.metadata.create_all(engine)
    with Session(engine) as found:
        yield found


def test_a_flush_is_split_by_bytes(session):
    documents = [Document(body=n.to_bytes(2) * 9000, plain="é" * 1000) for n in range(1000)]
    session.add_all(documents)
    session.flush()
    stored = dict(session.execute(select(Document.id, Document.body)).all())
    assert stored == {document.id: document.body for document in documents}


def test_large_values_are_written_together(session):
    bodies = [bytes([n]) * 5 * 2**20 for n in range(2)]
    session.add_all(Document(body=body) for body in bodies)
    assert session.scalars(select(Document.body).order_by(Document.id)).all() == bodies


def test_a_value_beyond_the_packet_is_refused(session, engine):
    if engine.name not in ("mysql", "mariadb"):
        pytest.skip("only these have packets")
    limit = session.scalar(text("SELECT @@max_allowed_packet"))
    if limit > 2**26:
        pytest.skip("this server takes the largest value")
    session.execute(insert(Document).values(body=b"kept"))
    body = bytes(limit // 2)
    for statement in (
        insert(Document).values(body=body),
        insert(Document).values([{"body": body[: limit // 3]}] * 3),
        update(Document).values(body=body),
    ):
        with pytest.raises(InvalidValue, match=r"^documents\.body: .*max_allowed_packet"):
            session.execute(statement)
    assert session.execute(select(func.count(), func.max(Document.id))).one() == (1, 1)
    assert session.scalar(select(Document.body)) == b"kept"
