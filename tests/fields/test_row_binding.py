"""The associated data of bound cells, which must never change."""

import json
from pathlib import Path

import pytest

from sqla_searchcrypt import DecryptionError, Keyring, configure
from sqla_searchcrypt.fields.codecs.strings import TextCodec
from sqla_searchcrypt.fields.field import Field

VECTORS = json.loads((Path(__file__).parents[1] / "vectors" / "bound.json").read_text("utf-8"))


@pytest.mark.parametrize("vector", VECTORS["cells"], ids=lambda vector: vector["backend"])
def test_the_vectors(vector):
    configure(Keyring({1: bytes.fromhex(VECTORS["master_key"])}))
    names = tuple(f"c{n}" for n in range(len(vector["bound"])))
    field = Field("contacts", "ssn", TextCodec(), vector["backend"], bind_to=names)
    cell = vector["stored"].encode() if field.backend.is_text else bytes.fromhex(vector["stored"])
    (aad,) = field.aads([vector["bound"]], names)
    assert aad.hex() == vector["aad"]
    assert field.decrypt(cell, aad) == VECTORS["plaintext"]

    texts = ("-" if value is None else str(value).encode().hex() for value in vector["bound"])
    joined = b",".join([cell, *map(str.encode, texts)])
    assert field.decrypt_many([joined, None] * 3) == [VECTORS["plaintext"], None] * 3
    for wrong in (cell, joined + b"30", joined + b",30", joined + b"z", 7.5):
        with pytest.raises(DecryptionError):
            field.decrypt(wrong)
        with pytest.raises(DecryptionError):
            field.decrypt_many([joined, wrong, joined])
