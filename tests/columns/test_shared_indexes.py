"""Indexes with one key for several columns, and indexes on lower()."""

from datetime import datetime
from decimal import Decimal

import pytest
from sqlalchemy import (
    Column,
    DateTime,
    Index,
    Integer,
    MetaData,
    Numeric,
    SmallInteger,
    String,
    Table,
    column,
    func,
    text,
)
from sqlalchemy.exc import IntegrityError

from sqla_searchcrypt import (
    BlindIndex,
    DecryptionError,
    Encrypted,
    EncryptedString,
    RangeIndex,
    SchemaError,
    transforms,
)
from sqla_searchcrypt.crypto.blind_terms import BlindHasher
from sqla_searchcrypt.crypto.hierarchy import index_key
from tests.support.rings import KEY_1


def declare(name, type_, *indexes, metadata=None):
    table = Table(name, metadata or MetaData(), Column("c", type_, *indexes))
    return table.c.c.type.searchable


def shared(name=None, **settings):
    return BlindIndex(name, **{"bits": 256, "shared": "email"} | settings)


def test_terms_are_shared_and_ciphertexts_are_not():
    metadata = MetaData()
    users = declare("users", EncryptedString(), shared(unique=True), metadata=metadata)
    mails = declare("mails", EncryptedString(9), BlindIndex(), shared("whole"), metadata=metadata)
    expected = BlindHasher("gcm", index_key(KEY_1, "@shared", "email", "bidx"), 256, None)
    assert [i.for_rows(["a@b"]) for i in users.joining(mails, same_owner=True)] == [
        [expected.term(b"a@b")]
    ] * 2
    with pytest.raises(DecryptionError):
        mails.field.decrypt(users.field.encrypt_many(["a@b"])[0])


@pytest.mark.parametrize(
    ("first", "second", "value"),
    [
        (Encrypted(Integer), Encrypted(SmallInteger), -7),
        (Encrypted(Numeric(6, 2)), Encrypted(Numeric(12, 4)), Decimal("1.50")),
        (EncryptedString(backend="boring"), EncryptedString(backend="modern"), "a"),
        (Encrypted(DateTime), Encrypted(DateTime), datetime(2020, 1, 2)),
    ],
)
def test_types_that_agree_have_equal_terms(first, second, value):
    a, b = declare("a", first, shared()).joining(declare("b", second, shared()), same_owner=True)
    assert a.for_rows([value]) == b.for_rows([value])


@pytest.mark.parametrize(
    ("type_", "settings", "named"),
    [
        (EncryptedString(), {"bits": 128}, "bits"),
        (EncryptedString(), {"key_id": 2}, "key_id"),
        (EncryptedString(), {"slow": True}, "slow"),
        (EncryptedString(), {"transform": transforms.casefold}, "transform"),
        (EncryptedString(backend="boring"), {}, "backend"),
        (Encrypted(Integer), {}, "type"),
    ],
)
def test_settings_that_disagree_are_named(type_, settings, named):
    metadata = MetaData()
    first = declare("a", EncryptedString(), shared(), metadata=metadata)
    with pytest.raises(SchemaError, match=rf"b\.c and a\.c .* differ in {named},"):
        declare("b", type_, shared(**settings), metadata=metadata)
    assert first.joining(declare("elsewhere", type_, shared(**settings)), same_owner=True) is None


def test_columns_keep_joining_while_they_move_to_a_new_key():
    metadata, new = MetaData(), shared(key_id=2, column="c_2")
    moved = declare("a", EncryptedString(), new, shared(), metadata=metadata)
    waiting = shared(key_id=2, column="c_2", standby=True)
    behind = declare("b", EncryptedString(), shared(), waiting, metadata=metadata)
    assert [index.key_id for index in moved.joining(behind, same_owner=True)] == [1, 1]


def test_a_shared_index_joins_only_if_it_means_what_equality_means():
    folding = BlindIndex(transform=transforms.casefold)
    verbatim = declare("a", EncryptedString(), shared())
    assert (
        verbatim.joining(declare("b", EncryptedString(), folding, shared("whole")), same_owner=True)
        is None
    )


@pytest.mark.parametrize("index", [lambda: BlindIndex(bits=256), RangeIndex])
def test_terms_agree_through_key_name(index):
    first = declare("a", Encrypted(Integer), index())
    a, b = first.joining(
        declare("b", Encrypted(Integer, key_name=("a", "c")), index()), same_owner=True
    )
    assert a.for_rows([5]) == b.for_rows([5])
    assert first.joining(declare("b", Encrypted(Integer), index()), same_owner=True) is None


@pytest.mark.parametrize(
    ("backend", "settings"),
    [("gcm", {"bits": None}), ("gcm", {"bits": 127}), ("gcm", {"shared": ""}), ("fips", {})],
)
def test_a_shared_index_is_exact_and_well_named(backend, settings):
    with pytest.raises(SchemaError):
        declare("a", EncryptedString(backend=backend), shared(**settings))


def users(*indexes, keys=lambda c: [func.lower(c.email)]):
    columns = Column("org", String(9)), Column("email", EncryptedString(), *indexes)
    table = Table("users", MetaData(), *columns)
    Index("one_each", *keys(table.c), unique=True)
    return table


@pytest.mark.parametrize("transform", [transforms.casefold, transforms.lowercase, transforms.loose])
def test_a_unique_index_on_lower_holds(engine, transform):
    table = users(BlindIndex(), BlindIndex("folded", bits=256, transform=transform))
    table.to_metadata(MetaData()).create(engine)
    with engine.begin() as connection:
        connection.execute(table.insert(), [{"email": "Ada@x"}, {"email": "bob@x"}])
        with pytest.raises(IntegrityError):
            connection.execute(table.insert(), {"email": "ADA@X"})


@pytest.mark.parametrize(
    "keys",
    [
        lambda c: [c.org, text("lower(email)")],
        lambda c: [func.lower(c.org), func.lower(column("email"))],
        lambda c: [c.org, func.lower(c.email).label("folded")],
        lambda c: [c.org, func.lower(c.email).desc()],
    ],
)
def test_each_spelling_of_lower_moves_to_the_sibling(keys):
    table = users(BlindIndex(bits=256, transform=transforms.casefold), keys=keys)
    (index,) = (index for index in table.indexes if index.name == "one_each")
    assert index.columns.keys() == ["org", "email_bidx"]


@pytest.mark.parametrize("settings", [{"bits": 256}, {"transform": transforms.casefold}])
def test_without_such_a_sibling_the_refusal_names_one(settings):
    with pytest.raises(SchemaError, match=r"users\.email.*bits=256, transform=transforms.casefold"):
        users(BlindIndex(**settings))
