"""`transforms.exact` declares the same index as no transform does."""

import pytest
from sqlalchemy import JSON, Column, MetaData, Table, func, insert, select

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    SchemaError,
    transforms,
)


def people(transform):
    return Table(
        "people",
        MetaData(),
        Column("town", EncryptedString(), BlindIndex(bits=256, transform=transform)),
        Column("name", EncryptedString()),
        CompoundIndex("town", "name", bits=256, transforms=transform and {"name": transform}),
    )


def test_it_changes_no_term_and_no_name_and_still_groups(engine):
    before, after = people(None), people(transforms.exact)
    assert {index.name for index in before.indexes} == {index.name for index in after.indexes}
    with engine.begin() as connection:
        before.create(connection)
        connection.execute(insert(before), [{"town": t, "name": "a"} for t in ("Ely", "ely")])
        connection.execute(insert(after).values(town="Ely", name="a"))
        for column in (after.c.town, after.c.town_name_bidx):
            counts = select(func.count()).select_from(after).group_by(column)
            assert sorted(connection.scalars(counts)) == [1, 2]
        other = after.alias()
        pairs = select(func.count()).select_from(after.join(other, after.c.town == other.c.town))
        assert connection.scalar(pairs) == 5


def test_it_does_not_make_a_document_indexable():
    with pytest.raises(SchemaError, match="needs a transform"):
        Table("t", MetaData(), Column("a", Encrypted(JSON), BlindIndex(transform=transforms.exact)))
