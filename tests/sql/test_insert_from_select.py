import pytest
from sqlalchemy import Integer, insert, select
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column, with_loader_criteria

from sqla_searchcrypt import BlindIndex, EncryptedString, OPEInteger, check_database


class Base(DeclarativeBase):
    pass


class Order(Base):
    __tablename__ = "orders"
    id = mapped_column(Integer, primary_key=True, autoincrement=False)
    item = mapped_column(EncryptedString(), BlindIndex(bits=1))
    price = mapped_column(OPEInteger())


NOT_TEA = with_loader_criteria(Order, Order.item != "tea")


@pytest.mark.parametrize(
    ("target", "options", "copies"),
    [(Order.__table__, [], [11, 12]), (Order, [], [11, 12]), (Order, [NOT_TEA], [12])],
)
def test_copies_are_found_by_their_values(engine, target, options, copies):
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all([Order(id=1, item="tea", price=3), Order(id=2, item="jam", price=5)])
        session.commit()
        rows = select(Order.id + 10, Order.item, Order.price)
        session.execute(insert(target).from_select(["id", "item", "price"], rows).options(*options))
        ids = select(Order.id).order_by(Order.id)
        assert session.scalars(ids).all() == [1, 2, *copies]
        assert session.scalars(ids.where(Order.item == "jam", Order.price > 4)).all() == [2, 12]
        check_database(session.connection(), Base)
