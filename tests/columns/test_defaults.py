"""`set_defaults`, and `index=True` on a column that has only `Scan()`."""

from decimal import Decimal

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    InvalidValue,
    Scan,
    SchemaError,
    UnsupportedQuery,
    set_defaults,
)


def table(metadata, *columns):
    return sa.Table("item", metadata, sa.Column("id", sa.Integer, primary_key=True), *columns)


def test_every_column_scans_and_coerces_unless_it_declares_otherwise(engine):
    class Base(DeclarativeBase):
        pass

    set_defaults(Base, scan=Scan(), coerce=True)

    class Item(Base):
        __tablename__ = "item"
        id = mapped_column(sa.Integer, primary_key=True)
        name = mapped_column(EncryptedString(), index=True)
        price = mapped_column(Encrypted(sa.Numeric(10, 2)))
        exact = mapped_column(Encrypted(sa.Numeric(10, 2), coerce=False), Scan(max_rows=1))

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all([Item(name="b", price=Decimal("21.489")), Item(name="a", price=1)])
        prices = sa.select(Item.price).where(Item.name != "c").order_by(Item.name)
        assert session.scalars(prices).all() == [1, Decimal("21.49")]
        with pytest.raises(UnsupportedQuery, match="more than 1 candidates"):
            session.scalars(sa.select(Item.id).order_by(Item.exact)).all()
        with pytest.raises(InvalidValue, match=r"item.exact"):
            session.execute(sa.insert(Item).values(exact=Decimal("21.489")))


def test_a_copy_keeps_the_defaults_and_other_models_do_not_get_them():
    metadata, shared = sa.MetaData(), EncryptedString()
    set_defaults(metadata, scan=Scan(), coerce=True)
    copy = table(metadata, sa.Column("name", shared, index=True)).to_metadata(sa.MetaData())
    other = table(sa.MetaData(), sa.Column("name", shared))
    assert copy.c.name.type.coerce and copy.c.name.type.searchable.scan and not copy.indexes
    assert not other.c.name.type.coerce and not other.c.name.type.searchable.scan


def test_a_late_call_is_refused():
    late = table(sa.MetaData(), sa.Column("name", EncryptedString())).metadata
    with pytest.raises(SchemaError, match=r"item.name is declared already; call set_defaults"):
        set_defaults(late, scan=Scan())


@pytest.mark.parametrize(
    "given", [{"scan": True}, {"scan": Scan}, {"scan": BlindIndex()}, {"coerce": "no"}]
)
def test_bad_arguments_are_refused(given):
    with pytest.raises(SchemaError, match="takes scan="):
        set_defaults(sa.MetaData(), **given)


def test_the_index_flag_builds_no_b_tree_on_ciphertext(engine):
    items = table(sa.MetaData(), sa.Column("name", EncryptedString(), Scan(), index=True))
    items.create(engine)
    assert sa.inspect(engine).get_indexes("item") == []
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), items.metadata) == []


def test_scan_does_not_stand_in_for_uniqueness():
    with pytest.raises(SchemaError, match="unique constraint"):
        table(sa.MetaData(), sa.Column("name", EncryptedString(), Scan(), index=True, unique=True))
