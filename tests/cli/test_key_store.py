"""`searchcrypt erase`, and what the key commands do with a key store."""

import sys
from types import SimpleNamespace

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, text

from sqla_searchcrypt import EncryptedString, Keyring, KeyStore, configure
from sqla_searchcrypt.keys.owners import ERASED
from tests.support.databases import connected
from tests.support.rings import KEY_1, KEY_2, KEY_3, RING

BOTH = Keyring({1: KEY_1, 2: KEY_2})


@pytest.fixture
def keys(tmp_path):
    with connected(f"sqlite:///{tmp_path / 'keys.db'}") as engine:
        yield engine


@pytest.fixture
def store(keys):
    found = KeyStore(keys, cache_seconds=0)
    found.create()
    configure(RING, owners=found)
    return found


@pytest.fixture
def command(run, tmp_path, monkeypatch):
    """`run`, on an application that has nothing under the master keys but its key store."""
    url, metadata = f"sqlite:///{tmp_path / 'app.db'}", MetaData()
    Table("note", metadata, Column("id", Integer, primary_key=True), Column("a", EncryptedString()))
    with connected(url) as engine:
        metadata.create_all(engine)
    monkeypatch.setitem(sys.modules, "notes", SimpleNamespace(metadata=metadata))
    monkeypatch.setenv("SEARCHCRYPT_MODELS", "notes:metadata")
    monkeypatch.setenv("SEARCHCRYPT_URL", url)
    return run


def test_erase_destroys_one_key_and_can_be_repeated(command, store, monkeypatch):
    monkeypatch.delenv("SEARCHCRYPT_URL")
    rings = store.rings_for_writing("person", [42, 43])
    for _ in range(2):
        done = command("erase", "person", 42)
        assert done.status == 0 and "Erased person 42" in done.out
    assert store.rings_for_reading("person", [42, 43]) == {42: ERASED, 43: rings[43]}


def test_erase_claims_no_success_for_a_mistyped_owner(command, store):
    store.rings_for_writing("person", [42])
    done = command("erase", "persons", 42)
    assert done.status == 1 and "had no key" in done.out


def test_erase_needs_a_store_and_its_master_keys(command, store, tmp_path):
    rings = store.rings_for_writing("person", [42])
    (tmp_path / "wrong").write_text(KEY_3.hex())
    refused = command("erase", "person", 42, "--key-file", tmp_path / "wrong")
    assert refused.status == 2 and "other master keys" in refused.err
    configure(RING, owners=lambda kind, ids: rings)
    refused = command("erase", "person", 42)
    assert refused.status == 2 and "configures no key store" in refused.err
    assert store.rings_for_reading("person", [42]) == rings


def test_a_master_key_is_retired_only_once_the_store_is_wrapped_again(command, store, tmp_path):
    rings = store.rings_for_writing("person", [1, 2, 3])
    store.erase("person", 3)
    (both := tmp_path / "both").write_text(f"2:{KEY_2.hex()},1:{KEY_1.hex()}")
    retire = ("retire", 1, "--key-file", both, "--output", output := tmp_path / "new")
    refused = command(*retire)
    assert refused.status == 1 and "3 keys in the key store" in refused.err and not output.exists()
    assert command("key-usage", 1).status == 1
    assert "wrapped 3 keys again under key 2" in command("rotate").out
    assert command("key-usage", 1).status == command(*retire).status == 0
    configure(Keyring.parse(output.read_text()))
    assert store.rings_for_reading("person", [1, 2, 3]) == rings | {3: ERASED}


@pytest.mark.parametrize(
    ("damage", "status"),
    [
        ("UPDATE searchcrypt_owner_keys SET wrapped = 7", 1),
        ("DROP TABLE searchcrypt_owner_keys", 2),
    ],
)
def test_a_store_that_cannot_be_read_stops_a_retirement(command, store, keys, damage, status):
    store.rings_for_writing("person", [1])
    with keys.begin() as connection:
        connection.execute(text(damage))
    configure(BOTH, owners=store)
    refused = command("retire", 1, "--output", "-")
    assert (refused.status, refused.out) == (status, "") and "key store" in refused.err
    assert command("rotate").status == status
