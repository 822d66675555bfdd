"""The digest in each B-tree's name."""

import pytest
from sqlalchemy import Column, Date, Enum, MetaData, Numeric, Table

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    OPEInteger,
    RangeIndex,
    Slow,
    TextIndex,
    transforms,
)


def name(type_, *index, table="t", column="c"):
    (tree,) = Table(table, MetaData(), Column(column, type_, *index)).indexes
    return tree.name


def compound(*members, **settings):
    columns = (Column(member, EncryptedString()) for member in "abc")
    (tree,) = Table(
        "t", MetaData(), *columns, CompoundIndex(*members, name="n", **settings)
    ).indexes
    return tree.name


def test_every_setting_that_changes_the_terms_changes_the_name():
    settings = [
        {},
        {"bits": 15},
        {"bits": 256, "shared": "a"},
        {"bits": 256, "shared": "b"},
        {"bits": 256},
        {"unique": True},
        {"key_id": 2},
        {"slow": True},
        {"slow": Slow(passes=5)},
        {"slow": Slow(memory_mib=64)},
        {"slow": Slow(rounds=60_000)},
        {"name": "other"},
        {"transform": lambda text: text[:5]},
        {"transform": lambda text: text[:6]},
        *({"transform": getattr(transforms, each)} for each in {*transforms.__all__} - {"exact"}),
    ]
    types = [
        EncryptedString(backend="boring"),
        EncryptedString(backend="fips"),
        EncryptedString(key_name=("t", "d")),
        EncryptedString(key_name=("u", "c")),
        Encrypted(Date),
    ]
    ordered = [OPEInteger(32), OPEInteger(64), Encrypted(Numeric(9, 2)), Encrypted(Numeric(9, 3))]
    names = [
        *(name(OPEInteger(bucket=width)) for width in (1, 2, 3)),
        *(name(EncryptedString(), TextIndex(bits=bits)) for bits in (255, 256)),
        *(name(EncryptedString(), BlindIndex(column="x", **each)) for each in settings),
        *(name(type_, BlindIndex()) for type_ in types),
        *(name(type_, RangeIndex()) for type_ in ordered),
        *(compound(*members) for members in ("ab", "ba", "ac", "abc")),
        *(compound("a", "b", transforms={each: transforms.casefold}) for each in "ab"),
    ]
    assert len({each[-8:] for each in names}) == len(names)


def test_what_leaves_the_terms_alone_leaves_the_digest_alone():
    plain = name(EncryptedString(), BlindIndex())
    assert name(EncryptedString(9), BlindIndex(bits=16, standby=True, entropy=20)) == plain
    renamed = name(EncryptedString(key_name=("t", "c")), BlindIndex(), table="u", column="d")
    assert renamed == plain.replace("t_c", "u_d")
    assert name(Encrypted(Enum("a")), BlindIndex()) == name(Encrypted(Enum("b", "a")), BlindIndex())


@pytest.mark.parametrize(
    ("made", "expected"),
    [
        (lambda: name(EncryptedString(), BlindIndex()), "ix_t_c_bidx_2d94889a"),
        (
            lambda: name(EncryptedString(), BlindIndex(transform=transforms.casefold)),
            "ix_t_c_bidx_266ebbfe",
        ),
        (lambda: name(OPEInteger()), "ix_t_c_ope_a2c4823c"),
        (lambda: compound("a", "b", slow=True), "ix_t_n_bidx_6b1dcd21"),
    ],
)
def test_names_never_change_between_releases(made, expected):
    assert made() == expected


def test_long_names_fit_and_stay_apart():
    first, second = (
        name(EncryptedString(key_name=("t", "c")), BlindIndex(), table="é" * 30, column=column)
        for column in ("a", "b")
    )
    assert first != second
    assert len(first.encode()) <= 63
