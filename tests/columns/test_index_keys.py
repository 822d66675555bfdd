"""What `set_index_key` makes of the declared indexes."""

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, UniqueConstraint, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    EncryptedString,
    Keyring,
    KeyUnavailable,
    OPEInteger,
    SchemaError,
    configure,
    set_index_key,
)
from sqla_searchcrypt.columns.siblings import terms_of
from tests.support.rings import KEY_1, KEY_2


def table(*items, key_id, **moving):
    metadata = MetaData()
    set_index_key(metadata, key_id, **moving)
    return Table("t", metadata, Column("id", Integer, primary_key=True), *items)


def siblings(of):
    return {i.column: (i.key_id, not i.standby) for column in of.c if (i := terms_of(column))}


@pytest.mark.parametrize(
    ("declared", "setting", "expected"),
    [
        ({}, {"key_id": 1}, {"a_bidx": (1, True)}),
        ({}, {"key_id": 1, "moving_to": 2}, {"a_bidx": (1, True), "a_k2_bidx": (2, False)}),
        ({}, {"key_id": 2, "moving_from": 1}, {"a_k2_bidx": (2, True), "a_bidx": (1, False)}),
        ({}, {"key_id": 2}, {"a_k2_bidx": (2, True)}),
        ({}, {"key_id": 2, "moving_to": 3}, {"a_k2_bidx": (2, True), "a_k3_bidx": (3, False)}),
        ({"key_id": 2}, {"key_id": 1, "moving_to": 2}, {"a_bidx": (2, True)}),
        ({"key_id": 5}, {"key_id": 2}, {"a_bidx": (5, True)}),
        (
            {"key_id": 2, "column": "b"},
            {"key_id": 1, "moving_to": 3},
            {"b": (2, True), "b_k3": (3, False)},
        ),
        ({"standby": True}, {"key_id": 2}, {"a_k2_bidx": (2, False)}),
    ],
    ids=str,
)
def test_the_siblings_of_each_stage(declared, setting, expected):
    assert siblings(table(Column("a", EncryptedString(), BlindIndex(**declared)), **setting)) == (
        expected
    )


def test_a_copy_of_the_table_keeps_the_setting():
    original = table(
        Column("a", EncryptedString(), BlindIndex(bits=256)),
        Column("b", OPEInteger()),
        CompoundIndex("a", "b"),
        UniqueConstraint("id", "a"),
        key_id=2,
        moving_from=1,
    )
    copy = original.to_metadata(MetaData())
    assert siblings(copy) == siblings(original) and len(siblings(copy)) == 6
    assert {i.name for i in copy.indexes} == {i.name for i in original.indexes}
    assert len(copy.c.a.type.searchable.compounds) == 2


def test_moving_changes_no_planned_width_and_fits_long_names():
    def widths(**setting):
        indexes = BlindIndex("x", bits=3), BlindIndex(expected_rows=10**6, column="c" * 63)
        found = table(Column("a", EncryptedString(), *indexes), **setting)
        return {index.bits for index in found.c.a.type.searchable.indexes}

    assert widths(key_id=1, moving_to=2) == widths(key_id=1)


def test_only_the_old_sibling_can_do_without_its_key(engine):
    class Base(DeclarativeBase):
        pass

    set_index_key(Base, 2, moving_from=1)

    class Person(Base):
        __tablename__ = "t"
        id: Mapped[int] = mapped_column(primary_key=True)
        a: Mapped[str] = mapped_column(EncryptedString(), BlindIndex(unique=True))
        b: Mapped[int] = mapped_column(OPEInteger())
        both = CompoundIndex("a", "b")

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        for b, keys in enumerate([{1: KEY_1, 2: KEY_2}, {2: KEY_2}]):
            configure(Keyring(keys))
            session.add(Person(a=f"a{b}", b=b))
            session.commit()
            assert session.scalar(select(Person.b).where(Person.both == (f"a{b}", b))) == b
        counts = "SELECT count(a_bidx), count(b_ope), count(both_bidx), count(a_k2_bidx) FROM t"
        assert session.connection().exec_driver_sql(counts).one() == (1, 1, 1, 2)

    configure(Keyring({1: KEY_1}))
    incoming = table(Column("a", EncryptedString(), BlindIndex()), key_id=1, moving_to=2)
    with pytest.raises(KeyUnavailable, match="Key 2"):
        terms_of(incoming.c.a_k2_bidx).for_rows(["a"])


@pytest.mark.parametrize(
    "setting",
    [
        {"key_id": 0},
        {"key_id": 2, "moving_to": 1},
        {"key_id": 2, "moving_to": 2},
        {"key_id": 1, "moving_from": 2},
        {"key_id": 2, "moving_from": 1, "moving_to": 3},
        {"key_id": 1, "moving_to": "2"},
    ],
    ids=str,
)
def test_a_setting_that_cannot_work_is_refused(setting):
    with pytest.raises(SchemaError):
        set_index_key(MetaData(), **setting)


def test_a_call_that_comes_too_late_is_refused():
    late = table(Column("a", EncryptedString(), BlindIndex()), key_id=1)
    with pytest.raises(SchemaError, match=r"t\.a is declared already"):
        set_index_key(late.metadata, 2)
    with pytest.raises(SchemaError, match="declarative base or a MetaData"):
        set_index_key(late, 2)
