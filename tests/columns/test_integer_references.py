"""Foreign keys to an ExternalUUID that are declared as integers, as sqlacodegen writes them."""

from itertools import permutations

import pytest
from sqlalchemy import (
    BigInteger,
    Column,
    ForeignKey,
    ForeignKeyConstraint,
    Integer,
    MetaData,
    Table,
    insert,
    inspect,
    select,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

from sqla_searchcrypt import ExternalUUID
from tests.support.contents import stored
from tests.support.projects import Project


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
def test_a_chain_of_composite_keys_shows_the_uuid(engine, order):
    class Base(DeclarativeBase):
        pass

    def org():
        class Org(Base):
            __tablename__ = "org"
            id = mapped_column(ExternalUUID(), primary_key=True)
            teams = relationship("Team")

        return Org

    def team():
        class Team(Base):
            __tablename__ = "team"
            __table_args__ = (ForeignKeyConstraint(["org_id"], ["org.id"]),)
            org_id: Mapped[int] = mapped_column(Integer, primary_key=True)
            number: Mapped[int] = mapped_column(primary_key=True)
            tasks = relationship("Task")

        select(Team.org_id).where(Team.org_id.is_not(None))  # used before Org may be declared
        return Team

    def task():
        class Task(Base):
            __tablename__ = "task"
            __table_args__ = (
                ForeignKeyConstraint(["org_id", "team"], ["team.org_id", "team.number"]),
            )
            id: Mapped[int] = mapped_column(primary_key=True)
            org_id: Mapped[int] = mapped_column(BigInteger)
            team: Mapped[int]

        return Task

    declared = {place: (org, team, task)[place]() for place in order}
    Org, Team, Task = (declared[place] for place in range(3))
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(owner := Org(teams=[Team(number=4, tasks=[Task()])]))
        session.commit()
        assert owner.teams[0].tasks[0].org_id == owner.id
        assert session.get(Team, (owner.id, 4)) is owner.teams[0]
        for column in (Team.org_id, Task.org_id):
            assert session.scalars(select(column).where(column == owner.id)).all() == [owner.id]
        assert session.scalar(select(Task.team).join(Org, Org.id == Task.org_id)) == 4
        assert stored(session, Task.__table__) == [{"id": 1, "org_id": 1, "team": 4}]


def test_a_chain_that_names_columns_by_object_shows_the_uuid(engine):
    metadata = MetaData()
    b = Table("b", metadata, Column("id", Integer, ForeignKey("a.id"), primary_key=True))
    c = Table("c", metadata, Column("id", ForeignKey(b.c.id)))
    a = Table("a", metadata, Column("id", ExternalUUID(), primary_key=True))
    metadata.create_all(engine)
    with engine.begin() as connection:
        (id_,) = connection.execute(insert(a)).inserted_primary_key
        for table in (b, c):
            connection.execute(insert(table).values(id=id_))
            assert connection.scalar(select(table)) == id_


def test_the_database_keeps_its_integers(engine, tmp_path):
    models = """
        clinic = Table("clinic", metadata, Column("id", {}, primary_key=True))
        patient = Table("patient", metadata, Column("clinic_id", Integer, ForeignKey("clinic.id")))
    """
    project = Project(tmp_path, engine)
    project.migrate_to(models.format("Integer"))
    declared = project.declare(models.format("ExternalUUID()"))
    project.assert_settled()
    declared.patient.drop(engine)
    declared.metadata.create_all(engine)
    assert str(inspect(engine).get_columns("patient")[0]["type"]) == "INTEGER"
    project.assert_settled()
