"""Columns that SQLAlchemy-Utils encrypted, with rows written by that package."""

import datetime as dt

import pytest

from sqla_searchcrypt import SearchCryptError
from tests.support.projects import table

IMPORTS = """import os
import sqlalchemy_utils
from sqlalchemy_utils.types.encrypted.encrypted_type import *
def old_key(): return os.environ["OLD_KEY"]
"""
ROWS = [
    {"id": 1, "email": "zoë@example.org", "born": dt.date(1990, 1, 2)},
    {"id": 2, "email": None, "born": None},
]
SEALED = table(
    "Column('email', EncryptedString(), BlindIndex())", "Column('born', Encrypted(Date))"
)


def start(project, monkeypatch, engine):
    monkeypatch.setenv("OLD_KEY", "the old passphrase")
    old = {
        name: f"sa.Column({name!r}, StringEncryptedType(sa.{type_}, old_key, {engine}, length=255))"
        for name, type_ in (("email", "Unicode"), ("born", "Date"))
    }
    key = "sa.Column('id', sa.Integer, primary_key=True)"
    project.write_revision(
        f"op.create_table('patient', {key}, {old['email']}, {old['born']})", imports=IMPORTS
    )
    project.upgrade()
    project.declare(f"import sqlalchemy as sa\n{IMPORTS}{table(*old.values())}")
    project.insert(ROWS)
    new = {
        "email": "sa.Column('email', EncryptedString(), BlindIndex())",
        "born": "sa.Column('born', Encrypted(sa.Date))",
    }
    return (
        "\n".join(
            f"searchcrypt.encrypt_column('patient', {new[n]}, existing={old[n]})" for n in old
        ),
        "\n".join(
            f"searchcrypt.decrypt_column('patient', {old[n]}, existing={new[n]})" for n in old
        ),
    )


@pytest.mark.parametrize(
    "cipher", ["AesEngine", "AesEngine, 'pkcs5'", "AesGcmEngine", "FernetEngine"]
)
def test_each_engine_is_converted_and_converted_back(project, monkeypatch, cipher):
    upgrade, downgrade = start(project, monkeypatch, cipher)
    project.write_revision(upgrade, downgrade, imports=IMPORTS)
    old = project.models.patient

    monkeypatch.setenv("OLD_KEY", "a wrong passphrase")
    with pytest.raises(SearchCryptError, match=r"id = 1: patient\.email: .*cannot read it"):
        project.upgrade()
    monkeypatch.setenv("OLD_KEY", "the old passphrase")
    project.upgrade()

    project.declare(SEALED)
    project.assert_settled()
    assert project.rows() == ROWS
    assert project.ids(project.models.patient.c.email == "zoë@example.org") == [1]
    project.downgrade()
    assert project.rows(old) == ROWS


def test_autogenerate_does_not_take_its_ciphertexts_for_plaintext(sqlite_project, monkeypatch):
    start(sqlite_project, monkeypatch, "FernetEngine")
    sqlite_project.declare(SEALED)
    with pytest.raises(SearchCryptError, match="SQLAlchemy-Utils"):
        sqlite_project.autogenerate()
