"""The owned cell and term of docs/formats.md, from the wrapped key down."""

import json
from pathlib import Path

from sqlalchemy import Column, Integer, MetaData, Table, text

from sqla_searchcrypt import (
    BlindIndex,
    EncryptedString,
    Keyring,
    KeyStore,
    configure,
    decrypt,
    term,
)
from tests.support.databases import connected

VECTOR = json.loads((Path(__file__).parents[1] / "vectors/owners.json").read_text("utf-8"))


def test_an_owned_cell_and_its_term():
    owned, entry = VECTOR["owned"], VECTOR["rows"][0]
    name = Column(
        owned["column"], EncryptedString(owner=(owned["kind"], "id")), BlindIndex(bits=64)
    )
    Table(owned["table"], MetaData(), Column("id", Integer, primary_key=True), name)
    with connected("sqlite://") as engine:
        (store := KeyStore(engine)).create()
        configure(Keyring.parse(VECTOR["master_key"]), owners=store)
        with engine.begin() as connection:
            connection.execute(
                text("INSERT INTO searchcrypt_owner_keys VALUES (:kind, :owner, :wrapped)"),
                {key: entry[key].encode() for key in ("kind", "owner")}
                | {"wrapped": bytes.fromhex(entry["wrapped"])},
            )
        assert decrypt(name, bytes.fromhex(owned["cell"]), {"id": owned["id"]}) == owned["value"]
        assert term(name, owned["value"], owner=owned["id"]).hex() == owned["term"]
