"""What `owner=` accepts, and which keys a cell and its terms are under."""

from uuid import UUID

import pytest
from sqlalchemy import Column, Date, Integer, MetaData, String, Table, Uuid, select, text

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    DecryptionError,
    EncryptedString,
    ExternalUUID,
    InvalidValue,
    Keyring,
    KeyUnavailable,
    OPEInteger,
    SchemaError,
    UnsupportedQuery,
    configure,
    decrypt,
    tenant,
    term,
)
from tests.support.rings import RING

OWNER = ("person", "person_id")


def notes(id_type=Integer, owner=OWNER, **options):
    return Table(
        "note",
        MetaData(),
        Column("id", Integer, primary_key=True),
        Column("person_id", id_type),
        Column("body", EncryptedString(owner=owner, **options), BlindIndex(bits=256)),
        Column("pay", OPEInteger(32, owner=owner)),
    )


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: notes(owner="person_id"), "takes a kind and a column"),
        (lambda: notes(owner=("", "person_id")), "kind of owner"),
        (lambda: notes(owner=("person", "nobody")), "no such column"),
        (lambda: notes(owner=("person", "pay")), "not a plain column"),
        (lambda: notes(Date), "integer, text or UUID"),
        (lambda: notes(ExternalUUID()), "ExternalUUID"),
        (lambda: notes(backend="modern"), "commits to no key"),
        (
            lambda: Table(
                "t",
                MetaData(),
                Column("person_id", Integer),
                Column("a", EncryptedString(owner=OWNER)),
                Column("b", EncryptedString()),
                CompoundIndex("a", "b"),
            ),
            "same owner=",
        ),
    ],
)
def test_a_declaration_that_cannot_work_is_refused(declare, message):
    with pytest.raises(SchemaError, match=message):
        declare()


@pytest.mark.parametrize(
    ("id_type", "ids", "options"),
    [
        (Integer, [1, 2], {"pad": 32}),
        (String(20), ["7", "zoë"], {"bind_to": "id"}),
        (Uuid, [UUID(int=1), UUID(int=2)], {"backend": "boring"}),
    ],
)
def test_a_tenants_rows_open_under_the_same_rings(engine, id_type, ids, options):
    rings = {owner: Keyring({1: bytes([200 + n]) * 32}) for n, owner in enumerate(ids)}
    before, after = notes(id_type, None, **options), notes(id_type, **options)
    before.create(engine)
    with engine.begin() as connection:
        for n, owner in enumerate(ids, 1):
            with tenant(rings[owner]):
                connection.execute(before.insert(), {"id": n, "person_id": owner, "body": "same"})
        configure(RING, owners=lambda kind, wanted: {owner: rings[owner] for owner in wanted})
        connection.execute(after.insert(), {"id": 3, "person_id": ids[0], "body": "same"})
        assert connection.scalars(select(after.c.body)).all() == ["same"] * 3
        rows = connection.execute(text("SELECT * FROM note ORDER BY id")).all()
        with tenant(rings[ids[0]]):
            assert connection.scalar(select(before.c.body).where(before.c.id == 3)) == "same"
    assert [decrypt(after.c.body, row.body, row) for row in rows] == ["same"] * 3
    terms = [term(after.c.body, "same", owner=owner) for owner in (*ids, ids[0])]
    assert [row.body_bidx for row in rows] == terms
    assert terms[0] != terms[1]
    assert {index.name for index in before.indexes} == {index.name for index in after.indexes}


def test_a_cell_opens_only_for_its_owner(engine, store):
    table = notes()
    table.create(engine)
    with engine.begin() as connection:
        rows = [{"id": n, "person_id": n, "body": f"of {n}"} for n in (1, 2, 3)]
        connection.execute(table.insert(), rows)
        store.erase("person", 3)
        bodies = select(table.c.body).order_by(table.c.id)
        assert connection.scalars(bodies).all() == ["of 1", "of 2", None]
        for owner, error in (
            ("2", DecryptionError),
            ("NULL", DecryptionError),
            ("9", KeyUnavailable),
        ):
            connection.execute(text(f"UPDATE note SET person_id = {owner} WHERE id = 1"))
            with pytest.raises(error, match=r"note\.body"):
                connection.scalars(bodies).all()
        for owner, error in ((None, InvalidValue), (3, KeyUnavailable)):
            with pytest.raises(error, match=r"note\.body"):
                connection.execute(table.insert(), {"id": 4, "person_id": owner, "body": "x"})
    with pytest.raises(UnsupportedQuery, match="person_id"):
        decrypt(table.c.body, b"cell")
    with pytest.raises(UnsupportedQuery, match="owner="):
        term(table.c.body, "x")
