"""Real columns against the rows and terms that CipherSweet's PHP library wrote."""

import json

import pytest
from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Integer,
    MetaData,
    Table,
    insert,
    select,
    text,
)

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    Keyring,
    configure,
    transforms,
)
from tests.integration.tools import ROOT

VECTORS = json.loads((ROOT / "tests" / "vectors" / "ciphersweet.json").read_text("utf-8"))


@pytest.fixture(params=VECTORS["backends"])
def backend(request, _keys):
    configure(Keyring({1: bytes.fromhex(VECTORS["master_key"])}))
    return request.param


@pytest.fixture
def rows(backend):
    return VECTORS["backends"][backend]["rows"]


@pytest.fixture
def both():
    return CompoundIndex("ssn", "age", "active", name="both", bits=32)


@pytest.fixture
def contacts(engine, backend, both):
    table = Table(
        VECTORS["table"],
        MetaData(),
        Column("id", Integer, primary_key=True),
        Column("ssn", EncryptedString(backend=backend)),
        Column(
            "age",
            Encrypted(BigInteger(), backend=backend),
            BlindIndex("age_idx", bits=32, column="age_idx"),
        ),
        Column("score", Encrypted(Double(), backend=backend)),
        Column("active", Encrypted(Boolean(), backend=backend)),
        both,
    )
    table.create(engine)
    return table


def test_rows_from_php_are_read_and_found(engine, contacts, both, rows):
    with engine.begin() as connection:
        connection.execute(
            text(
                "INSERT INTO contacts (ssn, age, score, active, age_idx, both_bidx)"
                " VALUES (:ssn, :age, :score, :active, :age_idx, :both)"
            ),
            [row["stored"] | {"age_idx": row["age_idx"], "both": row["both"]} for row in rows],
        )
        values = select(contacts.c["ssn", "age", "score", "active"])
        for plain in (row["plain"] for row in rows):
            for match in (
                contacts.c.age == plain["age"],
                contacts.c.age.by("age_idx") == plain["age"],
                both == (plain["ssn"], plain["age"], plain["active"]),
            ):
                assert connection.execute(values.where(match)).mappings().all() == [plain]


def test_written_rows_have_the_terms_and_the_shape_that_php_gives(engine, contacts, rows):
    with engine.begin() as connection:
        connection.execute(insert(contacts), [row["plain"] for row in rows])
        written = connection.execute(text("SELECT * FROM contacts ORDER BY id")).mappings().all()
    for ours, theirs in zip(written, rows, strict=True):
        assert (ours["age_idx"], ours["both_bidx"]) == (theirs["age_idx"], theirs["both"])
        for name, ciphertext in theirs["stored"].items():
            assert (ours[name][:5], len(ours[name])) == (ciphertext[:5], len(ciphertext))


@pytest.mark.parametrize("slow", [False, True], ids=["fast", "slow"])
@pytest.mark.parametrize("database_name", ["sqlite"], indirect=True)
def test_named_indexes_hold_the_terms_that_php_gives(engine, backend, slow):
    indexes = [i for i in VECTORS["backends"][backend]["indexes"] if i["slow"] == slow]
    declared = [
        BlindIndex(
            index["name"],
            bits=index["bits"],
            slow=slow,
            transform=index["transform"] and getattr(transforms, index["transform"]),
        )
        for index in indexes
    ]
    ssn = Column(VECTORS["column"], EncryptedString(backend=backend), *declared)
    table = Table(VECTORS["table"], MetaData(), Column("id", Integer, primary_key=True), ssn)
    table.create(engine)
    values = [value for value, _ in indexes[0]["terms"]]
    with engine.begin() as connection:
        connection.execute(insert(table), [{"ssn": value} for value in values])
        for index in indexes:
            stored = text(f"SELECT ssn_{index['name']}_bidx FROM contacts ORDER BY id")
            terms = zip(values, connection.scalars(stored), strict=True)
            assert dict(terms) == dict(index["terms"]), index["name"]
            assert values[0] in connection.scalars(
                select(ssn).where(ssn.by(index["name"]) == values[0])
            )
