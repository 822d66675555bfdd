"""Code that walks a model's table, or pickles it."""

import pickle
import subprocess
import sys

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy.orm import Session
from sqlalchemy_utils import has_unique_index

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    EncryptedString,
    ExternalUUID,
    NoncedUUID,
    UnsupportedQuery,
)
from tests.libraries.people import Plain, Secret, filled, on_both, rows
from tests.support.models import Patient


def as_dict(row):
    return {c.name: getattr(row, c.name) for c in row.__table__.columns}


def test_a_row_as_a_dict_shows_no_term(engine):
    with filled(engine, Secret) as session:
        found = as_dict(session.get(Secret, 1))
    siblings = set(Secret.__table__.c.keys()) - set(Plain.__table__.c.keys())
    assert "email_bidx" in siblings
    assert found == {"id": 1} | rows()[0] | dict.fromkeys(siblings)


def test_a_row_is_cloned_through_its_dict(engine):
    def clone(model, session):
        session.add(model(**as_dict(session.get(model, 1)) | {"id": 50, "email": "twin@x.org"}))
        session.commit()
        return session.scalars(sa.select(model.name).filter_by(email="twin@x.org")).all()

    assert on_both(engine, clone) == ["mia"]


def test_a_sibling_is_neither_set_nor_searched_through_the_class():
    assert "email_bidx" not in sa.inspect(Secret).all_orm_descriptors
    with pytest.raises(UnsupportedQuery, match=r"person\.email_bidx holds index terms"):
        Secret(email_bidx=b"term")
    with pytest.raises(UnsupportedQuery, match="holds index terms"):
        sa.select(Secret).where(Secret.email_bidx == b"term")


def test_a_sibling_belongs_to_its_columns_attribute():
    owner, siblings = sa.inspect(Patient).get_property_by_column, Patient.__table__.c
    assert owner(siblings.email_bidx).key == "email"
    assert owner(siblings.ssn_born_bidx).key == "ssn"


@pytest.mark.parametrize("model", [Plain, Secret])
def test_the_unique_key_is_found(model):
    assert [c.name for c in model.__table__.c if c.unique] == ["email"]
    assert has_unique_index(model.__table__.c.email)
    assert not has_unique_index(model.__table__.c.smoker)


def test_unique_keys_are_shown_and_never_created_or_compared(engine):
    table = sa.Table(
        "t",
        sa.MetaData(naming_convention={"uq": "uq_%(table_name)s_%(column_0_N_name)s"}),
        sa.Column("org", sa.Integer),
        sa.Column("a", EncryptedString(), BlindIndex(bits=256)),
        sa.Column("b", EncryptedString(), BlindIndex(unique=True)),
        sa.Column("c", EncryptedString()),
        sa.UniqueConstraint("org", "a"),
        CompoundIndex("a", "c", unique=True),
    )

    def keys():
        uniques = (c for c in table.constraints if isinstance(c, sa.UniqueConstraint))
        return sorted(tuple(unique.columns.keys()) for unique in uniques)

    shown = [("a", "c"), ("b",), ("org", "a"), ("org", "a_bidx")]
    assert keys() == shown
    with engine.begin() as connection:
        table.create(connection)
        created = sa.inspect(connection).get_unique_constraints("t")
        assert not {"a", "b", "c"} & {name for one in created for name in one["column_names"]}
        assert compare_metadata(MigrationContext.configure(connection), table.metadata) == []
    assert keys() == shown


UNPICKLING = """
import pickle, sys
import sqlalchemy as sa
from sqla_searchcrypt import configure
from tests.support.rings import RING

configure(RING)
url, metadata = pickle.load(sys.stdin.buffer)
patient = metadata.tables["patient"]
with sa.create_engine(url).begin() as connection:
    connection.execute(patient.insert().values(email="New@x.org", ssn="1", income=9))
    query = sa.select(patient.c.email).where(patient.c.income > 5, patient.c.email == "old@x.org")
    print(connection.scalars(query).all())
"""


def test_a_pickled_metadata_works_in_another_process(tmp_path):
    engine = sa.create_engine(f"sqlite:///{tmp_path}/pickled.db")
    Patient.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(Patient(email="Old@x.org", income=7))
        session.commit()
        assert session.scalars(sa.select(Patient).where(Patient.__table__.c.income > 5)).one()
        given = pickle.dumps((engine.url, Patient.metadata))
        ran = subprocess.run([sys.executable, "-c", UNPICKLING], input=given, capture_output=True)
        assert ran.stdout.strip() == b"['Old@x.org']", ran.stderr.decode()
        assert session.scalars(sa.select(Patient).filter_by(email="new@x.org")).one().income == 9
    engine.dispose()


def test_a_pickled_table_still_makes_its_ids(engine):
    table = sa.Table(
        "t",
        sa.MetaData(),
        sa.Column("id", ExternalUUID("uuid7"), primary_key=True),
        sa.Column("number", sa.BigInteger, default=1),
        sa.Column("nonce", sa.BigInteger, nullable=False),
    )
    NoncedUUID("number", "nonce").of(table)
    copy = pickle.loads(pickle.dumps(table.metadata)).tables["t"]
    with engine.begin() as connection:
        copy.create(connection)
        (made,) = connection.execute(copy.insert()).inserted_primary_key
        assert connection.scalar(sa.select(table.c.id)) == made
