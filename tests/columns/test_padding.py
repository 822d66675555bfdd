"""`pad=`: what it stores, and that no other setting opens its cells."""

import json
from itertools import product
from pathlib import Path

import pytest
from sqlalchemy import (
    ARRAY,
    JSON,
    Column,
    Enum,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    insert,
    select,
    text,
    union_all,
    update,
)

from sqla_searchcrypt import (
    BlindIndex,
    DecryptionError,
    Encrypted,
    EncryptedString,
    Keyring,
    Scan,
    SchemaError,
    TextIndex,
    configure,
    decrypt,
    term,
    warm_up,
)
from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.crypto.hierarchy import field_key
from sqla_searchcrypt.crypto.kernels import aes_gcm, emitter, switched_off

VECTORS = json.loads((Path(__file__).parents[1] / "vectors" / "padded.json").read_text())
# Some end as padding does.
AWKWARD = [b"", b"\0", b"\x80", b"a\x80\0\0", bytes(15), bytes(16), b"a\x80" + bytes(14), b"x" * 99]


def ssn(type_, *indexes):
    columns = Column("id", Integer, primary_key=True), Column("ssn", type_, *indexes)
    return Table("contacts", MetaData(), *columns).c.ssn


@pytest.mark.parametrize("cell", VECTORS["cells"], ids=lambda cell: cell["backend"])
def test_vectors(cell):
    master, backend = bytes.fromhex(VECTORS["master_key"]), cell["backend"]
    configure(Keyring({1: master}))
    stored = bytes.fromhex(cell["stored"]) if backend == "gcm" else cell["stored"]
    bare = BACKENDS[backend]({1: field_key(master, "contacts", "ssn")}, 1)
    assert bare.decrypt(stored, bytes.fromhex(cell["aad"])).hex() == cell["plaintext"]
    column = ssn(EncryptedString(backend=backend, pad=cell["pad"], bind_to=cell["id"] and "id"))
    assert decrypt(column, stored, cell) == cell["value"]


@pytest.mark.parametrize("bind_to", [None, "id"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_only_the_same_setting_opens_a_cell(backend, bind_to):
    warm_up()
    fields = [
        ssn(Encrypted(LargeBinary, backend=backend, bind_to=bind_to, pad=pad)).type.searchable.field
        for pad in (None, 8, 16, 32)
    ]
    for writer, reader in product(fields, fields):
        aads = writer.aads([[n] for n in range(len(AWKWARD))], ["id"])
        cells = writer.encrypt_many(AWKWARD, aads)
        if reader is writer:
            assert reader.decrypt_many(cells, aads) == AWKWARD
            assert list(map(reader.decrypt, cells, aads)) == AWKWARD
            continue
        with pytest.raises(DecryptionError, match="pad="):
            reader.decrypt_many(cells, aads)
        for cell, aad in zip(cells, aads, strict=True):
            with pytest.raises(DecryptionError, match=r"contacts\.ssn"):
                reader.decrypt(cell, aad)


@pytest.mark.skipif(
    switched_off() or not emitter.cpu_has(*aes_gcm.CPU_FEATURES), reason="no kernel here"
)
def test_the_kernel_opens_padded_cells():
    warm_up()
    cipher = ssn(Encrypted(LargeBinary, pad=16)).type.searchable.field.cipher()
    assert cipher.open_batch(cipher.encrypt_many(AWKWARD)).split() == AWKWARD


def test_terms_do_not_change():
    bare, padded = (ssn(EncryptedString(pad=n), BlindIndex(), TextIndex()) for n in (None, 32))
    for index in ("ssn_bidx", "ssn_text"):
        assert term(bare, "Ada", index) == term(padded, "Ada", index)
    assert {i.name for i in bare.table.indexes} == {i.name for i in padded.table.indexes}


def test_values_and_lengths_in_a_database(engine):
    notes = Table(
        "notes",
        MetaData(),
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("name", EncryptedString(31, pad=32), BlindIndex(bits=2), Scan()),
        Column("bare", EncryptedString()),
        Column("data", Encrypted(LargeBinary, pad=32, bind_to="id")),
        Column("doc", Encrypted(JSON, pad=32)),
        Column("tags", Encrypted(ARRAY(String), pad=64)),
    )
    notes.create(engine)
    rows = [
        {"id": n, "name": "x" * n, "bare": "b", "data": bytes(n), "doc": [n], "tags": ["t" * n]}
        for n in range(32)
    ]
    sizes = text("SELECT DISTINCT length(name), length(data), length(doc), length(tags) FROM notes")
    with engine.begin() as connection:
        connection.execute(insert(notes), rows)
        read = select(*(notes.c[name] for name in rows[0])).order_by(notes.c.id)
        assert [row._asdict() for row in connection.execute(read)] == rows
        assert connection.scalars(select(notes.c.id).where(notes.c.name == "xxx")).all() == [3]
        both = union_all(*(select(notes.c[c]).where(notes.c.id == 2) for c in ("name", "bare")))
        assert sorted(connection.scalars(both)) == ["b", "xx"]
        connection.execute(update(notes).where(notes.c.id == 5).values(id=50, data=b"new"))
        assert connection.scalar(select(notes.c.data).where(notes.c.id == 50)) == b"new"
        assert connection.execute(sizes).all() == [(107, 107, 107, 139)]


@pytest.mark.parametrize("pad", [0, 1, -8, 65_537, True, 8.0, "8"])
def test_a_bad_width_is_refused(pad):
    with pytest.raises(SchemaError, match="pad takes"):
        EncryptedString(pad=pad)


@pytest.mark.parametrize("type_", [Integer(), Enum("a", "b")])
def test_other_types_are_refused(type_):
    with pytest.raises(SchemaError, match=r"contacts\.ssn.*only for text"):
        ssn(Encrypted(type_, pad=16))
