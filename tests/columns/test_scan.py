from typing import Annotated

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import Column, Integer, MetaData, String, Table, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from sqla_searchcrypt import BlindIndex, EncryptedString, ExternalUUID, Scan, SchemaError


def people(*declarations):
    name = Column("name", EncryptedString(), *declarations)
    return Table("people", MetaData(), Column("id", Integer, primary_key=True), name)


def test_it_has_no_sibling_and_survives_a_copy():
    table = people(Scan(max_rows=7, order=str.casefold))
    for each in (table, table.to_metadata(MetaData(), name="copy")):
        scan = each.c.name.type.searchable.scan
        assert (scan.max_rows, scan.order) == (7, str.casefold)
        assert each.c.keys() == ["id", "name"] and not each.indexes
    assert people().c.name.type.searchable.scan is None


def test_it_comes_through_mixins_and_annotations():
    Name = Annotated[str, mapped_column(EncryptedString(), Scan(max_rows=5))]

    class Base(DeclarativeBase):
        pass

    class InTown:
        town: Mapped[str] = mapped_column(EncryptedString(), Scan(max_rows=6))

    class Person(InTown, Base):
        __tablename__ = "people"
        id: Mapped[int] = mapped_column(primary_key=True)
        name: Mapped[Name]
        alias: Mapped[Name] = mapped_column(Scan(max_rows=7))

    columns = Person.__table__.c["name", "town", "alias"]
    assert [column.type.searchable.scan.max_rows for column in columns] == [5, 6, 7]


@pytest.mark.parametrize("adding", [True, False])
def test_it_needs_no_migration(adding):
    tables = [people(BlindIndex()), people(BlindIndex(), Scan())]
    old, new = tables if adding else tables[::-1]
    engine = create_engine("sqlite://")
    with engine.begin() as connection:
        old.create(connection)
        assert compare_metadata(MigrationContext.configure(connection), new.metadata) == []
    engine.dispose()


@pytest.mark.parametrize(
    "declare",
    [
        lambda: Scan(max_rows=0),
        lambda: Scan(max_rows=True),
        lambda: Scan(max_rows=2**24),
        lambda: Scan(order="name"),
        lambda: Table("t", MetaData(), Scan()),
        lambda: Table("t", MetaData(), Column("c", String(), Scan())),
        lambda: Table("t", MetaData(), Column("c", ExternalUUID(), Scan())),
    ],
)
def test_mistakes_are_refused(declare):
    with pytest.raises(SchemaError):
        declare()
