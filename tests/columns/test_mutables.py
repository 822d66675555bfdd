"""Edits inside an encrypted document are saved, however the column is made mutable."""

from typing import Annotated

from sqlalchemy import JSON, Integer, TypeDecorator
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from sqla_searchcrypt import Encrypted

Document = Annotated[dict, mapped_column(MutableDict.as_mutable(Encrypted(JSON())))]


class Associated(JSON):
    pass


class Decorated(TypeDecorator):
    impl = JSON
    cache_ok = True


MutableDict.associate_with(Associated)


def test_each_spelling_saves_an_edit(engine):
    class Base(DeclarativeBase):
        pass

    class Mixin:
        mixed_in = mapped_column(MutableDict.as_mutable(Encrypted(JSON())))

    class Row(Mixin, Base):
        __tablename__ = "t"
        id = mapped_column(Integer, primary_key=True)
        annotated: Mapped[Document]
        annotated_again: Mapped[Document]
        inside = mapped_column(Encrypted(MutableDict.as_mutable(JSON())))
        decorated = mapped_column(Encrypted(MutableDict.as_mutable(Decorated())))
        associated = mapped_column(Encrypted(Associated()))
        untracked = mapped_column(Encrypted(JSON()))

    class Special(Row):
        pass

    tracked = ["mixed_in", "annotated", "annotated_again", "inside", "decorated", "associated"]
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        for model in (Row, Special):
            session.add(row := model(untracked={}, **{name: {} for name in tracked}))
            session.commit()
            for name in [*tracked, "untracked"]:
                getattr(row, name)["edited"] = True
            session.commit()
            assert [name for name in [*tracked, "untracked"] if getattr(row, name)] == tracked
