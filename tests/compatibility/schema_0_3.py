"""The models, keys and values of `version_0_3.db`, which has each format that version 0.3 added.

`version_0_3_keys.db` is its key store. Nothing here may change: it stands for an application that
was written against version 0.3.
"""

from pathlib import Path
from uuid import UUID

from sqlalchemy import ARRAY, JSON, Column, Integer, LargeBinary, MetaData, String, Table, Uuid

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    Encrypted,
    EncryptedString,
    OPEInteger,
    RangeIndex,
    TextIndex,
)

DATABASE = Path(__file__).with_name("version_0_3.db")
STORE = Path(__file__).with_name("version_0_3_keys.db")
KEYS = {1: bytes(range(32)), 2: bytes(range(100, 132))}
BACKENDS = ("gcm", "boring", "fips", "modern")
OWNED_BACKENDS = BACKENDS[:3]
PERSON = ("person", "id")
ERASED_ID = 3

PADDED = (
    {"id": 1, "text": "", "data": b"\x80\x00", "document": {"a": [1, None]}, "words": []},
    {"id": 2, "text": "Zoë 雪 " * 3, "data": bytes(16), "document": "x", "words": ["a", None]},
)
PEOPLE = [
    {
        "id": n,
        "team": team,
        "token": UUID(f"12345678-9abc-4def-8123-456789abcde{n}"),
        "name": name,
        "email": f"{n}@example.org",
        "income": 1000 * n - 1500,
        "balance": 7 * n,
        "note": f"note {n}",
        "by_team": f"team {n}",
        "by_token": f"token {n}",
    }
    for n, team, name in ((1, "Zoë", "Ada Lovelace"), (2, "b", "Grace 雪"), (3, "b", "Edsger"))
]

metadata = MetaData()


def _padded(backend):
    return Table(
        f"padded_{backend}",
        metadata,
        Column("id", Integer, primary_key=True),
        Column("text", EncryptedString(backend=backend, pad=16), BlindIndex(bits=256)),
        Column("data", Encrypted(LargeBinary, backend=backend, pad=16, bind_to="id")),
        Column("document", Encrypted(JSON, backend=backend, pad=7)),
        Column("words", Encrypted(ARRAY(String()), backend=backend, pad=32)),
    )


def _owned(backend):
    person = {"backend": backend, "owner": PERSON}
    shared = None if backend == "fips" else backend
    return Table(
        f"owned_{backend}",
        metadata,
        Column("id", Integer, primary_key=True),
        Column("team", String(20)),
        Column("token", Uuid),
        Column("name", EncryptedString(**person), BlindIndex(unique=True), TextIndex()),
        Column("email", EncryptedString(**person), BlindIndex(bits=256, shared=shared)),
        Column("income", OPEInteger(**person), BlindIndex(key_id=2)),
        Column("balance", Encrypted(Integer, **person), RangeIndex(bucket=10)),
        Column("note", EncryptedString(**person, pad=32, bind_to="token")),
        Column("by_team", EncryptedString(backend=backend, owner=("team", "team"))),
        Column("by_token", EncryptedString(backend=backend, owner=("device", "token"))),
        CompoundIndex("name", "income", bits=256),
    )


padded = {backend: _padded(backend) for backend in BACKENDS}
owned = {backend: _owned(backend) for backend in OWNED_BACKENDS}
