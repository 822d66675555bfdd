"""The commands on columns with `owner=`, for all owners in one run."""

import json
import sys
from hashlib import sha256
from types import SimpleNamespace
from uuid import UUID

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, Uuid, insert, select

from sqla_searchcrypt import (
    BlindIndex,
    EncryptedString,
    Keyring,
    KeyStore,
    KeyUnavailable,
    OPEInteger,
    check_database,
    configure,
    set_index_key,
)
from tests.support.contents import stored
from tests.support.databases import connected
from tests.support.rings import KEY_1, KEY_2, RING

BOTH = Keyring({1: KEY_1, 2: KEY_2})
on_sqlite = pytest.mark.parametrize("database_name", ["sqlite"])
OWNER = ("person", "person_id")
ROWS = [
    {"id": n, "person_id": min(n // 2, 3), "name": f"secret-{n}", "pay": n} for n in range(1, 13)
]


@pytest.fixture
def app(run, engine, url, monkeypatch):
    """Declares and fills a table under the owners given. `shared` is the index's on `name`."""
    monkeypatch.setenv("SEARCHCRYPT_MODELS", "staff:metadata")
    monkeypatch.setenv("SEARCHCRYPT_URL", url.render_as_string(hide_password=False))

    def start(owners, shared=None, index_key=1):
        configure(RING, owners=owners)
        set_index_key(metadata := MetaData(), index_key)
        staff = Table(
            "staff",
            metadata,
            Column("id", Integer, primary_key=True),
            Column("person_id", Integer),
            Column("name", EncryptedString(owner=OWNER), BlindIndex(bits=256, shared=shared)),
            Column("pay", OPEInteger(owner=OWNER)),
        )
        monkeypatch.setitem(sys.modules, "staff", SimpleNamespace(metadata=metadata))
        metadata.create_all(engine)
        with engine.begin() as connection:
            connection.execute(insert(staff), ROWS)
            connection.execute(insert(staff), {"id": 99})
        return staff

    return start


def new_store(engine):
    found = KeyStore(engine)
    found.create()
    return found


@pytest.fixture
def store(tmp_path):
    with connected(f"sqlite:///{tmp_path / 'keys.db'}") as engine:
        yield new_store(engine)


def raw(engine, table):
    with engine.connect() as connection:
        return stored(connection, table)


def pay(engine, staff):
    with engine.connect() as connection:
        return connection.scalars(select(staff.c.pay).order_by(staff.c.id)).all()


def test_check_tells_erased_rows_from_damage_and_clears_their_terms(app, run, store, sql):
    app(store, shared="name")
    store.erase("person", 1)
    done = run("check")
    assert done.status == 0 and "staff.name: 2 values erased" in done.out
    assert "staff.name_bidx: 2 terms of erased values" in done.out
    sql("UPDATE staff SET pay_ope = NULL WHERE id = 12")
    assert "no term in 1 of 13 rows" in run("check").out
    assert run("check", "--repair").status == 0
    cleared = "SELECT id FROM staff WHERE name_bidx IS NULL AND pay_ope IS NULL ORDER BY id"
    assert sql(cleared) == [(2,), (3,), (99,)]
    sql("UPDATE staff SET person_id = 2 WHERE id = 1")
    sql("UPDATE staff SET person_id = NULL WHERE id = 4")
    done = run("check")
    assert done.status == 1 and "terms of erased" not in done.out
    assert "staff.pay: no key decrypts 1 of" in done.out
    assert "staff.pay: moved, damaged or unencrypted data in 1 of" in done.out


@on_sqlite
def test_an_empty_or_wrong_store_is_noticed_and_given_no_key(app, run, store, engine):
    staff = app(store)
    with connected("sqlite://") as other:
        configure(BOTH, owners=(empty := new_store(other)))
        done = run("check", "--repair")
        assert done.status == 1 and "no record of an erasure in 12 of 13 rows" in done.out
        with pytest.raises(KeyUnavailable, match="wrong, new, or older"):
            check_database(engine, staff)
        assert run("retire", 1, "--output", "-").status == 1
        assert not empty._count_by_master_key()
        empty.rings_for_writing("person", range(4))
        assert "no key decrypts 12 of 13 rows; check the key store" in run("check").out
        assert run("retire", 1, "--output", "-").status == 1


def test_check_objects_to_a_store_in_the_same_database(app, run, store, engine):
    staff = app(store)
    assert run("check").status == 0
    new_store(engine)
    done = run("check")
    assert done.status == 1 and "inside the application's database" in done.out
    check_database(engine, staff)


@on_sqlite
@pytest.mark.parametrize("index_key", [1, 7])
def test_a_rotation_under_a_store_rewrites_no_row(app, run, store, engine, index_key):
    staff = app(store, index_key=index_key)
    store.erase("person", 0)
    before = raw(engine, staff)
    configure(BOTH, owners=store)
    assert run("key-usage", 1).out == "Key 1 is needed for:\n  4 keys in the key store\n"
    assert run("rotate").status == 0 and raw(engine, staff) == before
    assert run("key-usage", 1).status == 0
    configure(Keyring.parse(run("retire", 1, "--output", "-").out), owners=store)
    assert run("check").status == 0
    assert pay(engine, staff) == [None, *range(2, 13), None]


@on_sqlite
def test_a_shared_index_needs_its_master_key(app, run, store):
    app(store, shared="name")
    configure(BOTH, owners=store)
    run("rotate")
    assert run("key-usage", 1).out == "Key 1 is needed for:\n  the index staff.name_bidx\n"


@on_sqlite
def test_retire_needs_the_store_even_while_no_row_is_owned(app, run, store, sql):
    app(store)
    sql("DELETE FROM staff")
    configure(BOTH)
    done = run("retire", 1, "--output", "-")
    assert (done.status, done.out) == (1, "") and "a key store may need the key" in done.err


@on_sqlite
@pytest.mark.parametrize(
    ("id_type", "owner", "typed"),
    [(Integer, 42, "0042"), (Uuid, UUID(int=0xABC), str(UUID(int=0xABC)).upper())],
)
def test_erase_reads_an_id_by_its_type(run, store, engine, monkeypatch, id_type, owner, typed):
    configure(RING, owners=store)
    name = Column("name", EncryptedString(owner=OWNER))
    staff = Table("staff", MetaData(), Column("person_id", id_type, primary_key=True), name)
    monkeypatch.setitem(sys.modules, "staff", SimpleNamespace(metadata=staff.metadata))
    staff.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(staff), {"person_id": owner, "name": "ann"})
        assert run("erase", "person", typed, "--models", "staff:metadata").status == 0
        assert connection.scalars(select(name)).all() == [None]


def rings(*key_ids):
    return lambda kind, ids: {
        owner: Keyring({n: sha256(bytes([owner, n])).digest() for n in key_ids}) for owner in ids
    }


def test_a_functions_rings_rotate_and_are_counted_by_their_own_ids(app, run, engine):
    staff = app(rings(1, 3), index_key=3)
    configure(BOTH, owners=rings(1, 3, 4), require_tenant=True)
    assert "re-encrypted 12 of 13 rows" in run("rotate").out
    assert run("check").status == 0
    configure(BOTH, owners=rings(3, 4))
    assert pay(engine, staff) == [*range(1, 13), None]
    done = run("key-usage", 3)
    assert done.status == 1 and "own rings is needed for:\n  12 values of staff.name_k3" in done.out
    assert "values of staff.pay\n" in run("key-usage", 4).out
    configure(BOTH, owners=rings(4))
    assert run("key-usage", 1).status == 1


@on_sqlite
def test_retire_waits_only_for_an_owner_that_has_the_very_same_key(app, run):
    app(lambda kind, ids: rings(1)(kind, ids) | {2: RING})
    configure(BOTH, owners=lambda kind, ids: rings(1)(kind, ids) | {2: RING})
    refused = run("retire", 1, "--output", "-")
    assert refused.status == 1 and "2 values of staff.pay\n" in refused.err
    assert "10 values" not in refused.err


def test_audit_compares_terms_only_within_an_owner(app, run, store):
    app(store, shared="name")
    configure(RING)
    report = json.loads(run("audit", "--json").out)
    (blind,), (range_,) = report["blind"], report["range"]
    assert range_["rows"] == 7 and range_["verdict"] != "mixed keys"
    assert blind["rows"] == 12 and "outlive an erasure" in blind["advice"]
