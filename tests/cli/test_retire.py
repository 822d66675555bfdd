"""`searchcrypt retire`, and what its messages advise."""

import logging
import re
import sys
from types import ModuleType

import pytest
from botocore.stub import Stubber
from sqlalchemy import create_engine, insert, select

from sqla_searchcrypt import (
    DecryptionError,
    Keyring,
    KeyUnavailable,
    KmsProvider,
    VaultProvider,
    check_database,
    configure,
)
from tests.support.kms import endpoint, kms, only_moto, wrap
from tests.support.projects import PRELUDE, table
from tests.support.rings import KEY_1, KEY_2, RING
from tests.support.vault import transit

__all__ = ["endpoint", "kms", "only_moto", "transit", "wrap"]

BOTH = Keyring({1: KEY_1, 2: KEY_2})
PATIENT = """
patient = Table("patient", metadata, Column("id", ExternalUUID(), primary_key=True),
    Column("name", EncryptedString()), Column("town", EncryptedString(backend="boring")))
"""
OTHERS = """
note = Table("note", metadata, Column("patient_id", ForeignKey("patient.id"), primary_key=True))
event = Table("event", metadata,
    Column("id", ExternalUUID("uuid7", key_name=("old", "name")), primary_key=True))
sale = Table("sale", metadata, Column("id", Integer, primary_key=True), Column("n", BigInteger))
public = NoncedUUID("id", "n", "aes").of(sale)
"""


class Site:
    def __init__(self, run, folder, monkeypatch):
        self._run, self._monkeypatch, self.output = run, monkeypatch, folder / "new.keys"
        self.engine = create_engine(f"sqlite:///{folder / 'site.db'}")

    def declare(self, source):
        self.models = ModuleType("site_models")
        exec(PRELUDE + source, vars(self.models))
        self._monkeypatch.setitem(sys.modules, "site_models", self.models)
        self.models.metadata.create_all(self.engine)
        return self.models

    def run(self, *arguments):
        ran = self._run(*arguments, "--url", self.engine.url, "--models", "site_models:metadata")
        assert not re.search("[0-9a-f]{32}", ran.err)
        return ran

    def retire(self, *arguments):
        return self.run("retire", 1, "--output", self.output, *arguments)

    def execute(self, statement):
        with self.engine.begin() as connection:
            result = connection.execute(statement)
            return result.all() if result.returns_rows else None

    def add_patient(self):
        self.execute(insert(self.models.patient).values(name="Ada", town="Bath"))

    def adopt(self):
        configure(ring := Keyring.parse(self.output.read_bytes()))
        return ring


@pytest.fixture
def site(run, tmp_path, monkeypatch):
    found = Site(run, tmp_path, monkeypatch)
    found.declare(PATIENT)
    yield found
    found.engine.dispose()


def test_every_kind_of_id_stays_and_no_old_value_opens(site):
    m = site.declare(PATIENT + OTHERS)
    site.add_patient()
    site.execute(insert(m.note).values(patient_id=site.execute(select(m.patient.c.id))[0][0]))
    site.execute(insert(m.event))
    site.execute(insert(m.sale))
    everything = [select(m.patient), select(m.note), select(m.event), select(m.public)]
    before = list(map(site.execute, everything))
    with site.engine.connect() as connection:
        old_cells = connection.exec_driver_sql("SELECT name, town FROM patient").one()

    configure(BOTH)
    refused = site.retire()
    assert refused.status == 1 and not site.output.exists()
    assert "1 value of patient.town" in refused.err and "`searchcrypt rotate`" in refused.err
    site.run("rotate")
    assert "`searchcrypt retire 1` can take it out" in site.run("key-usage", 1).out
    done = site.retire()
    assert (done.status, done.out) == (0, "") and "old.name\n  patient.id\n  sale.id" in done.err
    assert site.output.stat().st_mode & 0o077 == 0 and KEY_1.hex() not in site.output.read_text()

    site.adopt()
    assert list(map(site.execute, everything)) == before
    assert site.run("check").status == site.run("key-usage", 1).status == 0
    for column, cell in zip((m.patient.c.name, m.patient.c.town), old_cells, strict=True):
        with pytest.raises(DecryptionError):
            column.type.searchable.field.decrypt(cell)


def test_it_writes_nothing_while_the_key_may_be_needed(site):
    assert "it is the primary key" in site.retire().err
    configure(BOTH)
    site.declare(table("Column('a', EncryptedString(), BlindIndex())", name="t"))
    assert "the index t.a_bidx" in site.retire().err
    configure(RING)
    site.execute(insert(site.models.t).values(a="x"))
    site.declare(PATIENT)
    configure(BOTH)
    doubted = site.retire()
    assert doubted.status == 1 and "t.a: it looks encrypted" in doubted.err
    assert site.run("retire", 3, "--output", site.output).status == 2
    assert not site.output.exists()


def test_it_overwrites_nothing_and_prints_keys_only_when_asked(site):
    text = f"1:{KEY_1.hex()},2:{KEY_2.hex()}"
    site.output.write_text(text)
    assert site.retire("--key-file", site.output).status == 2
    assert site.output.read_text() == text
    printed = site.run("retire", 1, "--output", "-", "--key-file", site.output).out
    assert Keyring.parse(printed).retired == (1,)
    assert site.run("retire", 1, "--output", site.output / "x").status == 2


def test_one_table_is_selected_and_the_ids_of_all_are_kept(site):
    site.declare(PATIENT + OTHERS)
    configure(BOTH)
    assert site.retire("--table", "patient", "--where", "1 = 1").status == 0
    site.adopt()
    check_database(site.engine, site.models.metadata)


def test_the_advice_for_ids_that_were_left_out_or_are_new(site):
    configure(BOTH)
    site.retire()
    site.adopt()
    m = site.declare(PATIENT + OTHERS)
    with pytest.raises(KeyUnavailable, match=r"`searchcrypt retire 1` again.*key_id=2"):
        check_database(site.engine, m.metadata)
    assert site.run("key-usage", 1).status == 1

    configure(BOTH)
    site.output.unlink()
    site.retire()
    site.adopt()
    m = site.declare(
        PATIENT + OTHERS + "Table('t', metadata, Column('id', ExternalUUID(key_id=2)))"
    )
    check_database(site.engine, m.metadata)


def test_the_advice_for_an_index_that_defaults_to_the_retired_key(site):
    configure(BOTH)
    site.retire()
    site.adopt()
    indexed = table("Column('a', EncryptedString(), BlindIndex())", name="t")
    t = site.declare(indexed).t
    with pytest.raises(Exception, match=r"Key 1 is retired.* set_index_key\(models, 2\)"):
        site.execute(insert(t).values(a="x"))
    t.drop(site.engine)
    t = site.declare("set_index_key(metadata, 2)\n" + indexed).t
    site.execute(insert(t).values(a="x"))
    assert site.execute(select(t.c.id).where(t.c.a == "x")) == [(1,)]


@pytest.mark.parametrize(("tables", "blobs"), [(0, 1), (40, 2)])
def test_a_wrapped_ring_stays_wrapped(site, kms, wrap, caplog, tables, blobs):
    caplog.set_level(logging.DEBUG, "botocore")
    many = f"for n in range({tables}): Table(f't{{n}}', metadata, Column('id', ExternalUUID()))"
    m = site.declare(PATIENT + many)
    context = {"app": "clinic"}
    one, two = (wrap(key, EncryptionContext=context) for key in (KEY_1, KEY_2))
    provider = KmsProvider({1: one, 2: two}, encryption_context=context)
    configure(provider() if tables else provider)
    site.add_patient()
    before = site.execute(select(m.patient))
    caplog.clear()
    assert site.retire().status == 0
    assert "Plaintext" not in caplog.text

    written = site.output.read_text()
    assert written.count(",") == blobs - 1 and "@" not in written
    for given in (written, f'"{written.strip()}"\r\n'.encode("utf-16")):
        configure(provider := KmsProvider({1: given, 2: two}, encryption_context=context))
        assert (provider().ids, provider().retired) == ((2,), (1,))
        assert site.execute(select(m.patient)) == before
        assert site.run("check").status == 0


@pytest.mark.parametrize("tables", [0, 40])
def test_a_ring_that_vault_wraps_stays_wrapped(site, transit, tables):
    many = f"for n in range({tables}): Table(f't{{n}}', metadata, Column('id', ExternalUUID()))"
    m = site.declare(PATIENT + many)
    options = {"key": "app", "mount": transit.mount, "associated_data": "clinic"}
    one, two = (transit.wrap(key, associated_data=b"clinic") for key in (KEY_1, KEY_2))
    client = transit.client_that_may_only_decrypt()
    configure(VaultProvider({1: one, 2: two}, client=client, **options))
    site.add_patient()
    before = site.execute(select(m.patient))
    refused = site.retire()
    assert refused.status == 2 and "/encrypt/" in refused.err and not site.output.exists()

    configure(VaultProvider({1: one, 2: two}, **options))
    done = site.retire()
    assert done.status == 0 and "Give it to VaultProvider" in done.err
    written = site.output.read_text()
    assert written.startswith("vault:v1:") and "@" not in written
    configure(provider := VaultProvider({1: written, 2: two}, **options))
    assert (provider().ids, provider().retired) == ((2,), (1,))
    assert site.execute(select(m.patient)) == before
    assert site.run("check").status == site.run("rotate").status == 0


def test_a_wrapped_key_that_no_ids_use_is_just_left_out(site, wrap):
    site.declare(table("Column('a', EncryptedString())", name="t"))
    configure(KmsProvider({1: wrap(KEY_1), 2: wrap(KEY_2)}))
    done = site.retire()
    assert done.status == 0 and "Take it out of KmsProvider" in done.err
    assert not site.output.exists()


def test_a_retired_ring_is_never_sent_as_a_wrapped_key(site):
    configure(BOTH)
    site.retire()
    for given in (site.output.read_bytes(), site.output.read_text().split(",")[1]):
        with pytest.raises(KeyUnavailable, match="seems to hold a bare one"):
            KmsProvider({1: given})


def test_a_caller_who_may_not_wrap_is_told_what_it_lacks(site, kms):
    blob, key = b"\x01" * 100, "arn:aws:kms:eu-west-1:111122223333:key/1"
    with Stubber(kms) as stub:
        for plaintext in (KEY_1, KEY_2, KEY_2):
            stub.add_response("decrypt", {"Plaintext": plaintext, "KeyId": key})
        stub.add_client_error("encrypt", "AccessDeniedException")
        configure(KmsProvider({1: blob, 2: blob}, client=kms))
        refused = site.retire()
    assert refused.status == 2 and "kms:Encrypt" in refused.err and not site.output.exists()
