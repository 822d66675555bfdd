"""The command's advice, followed."""

import sys

import pytest

from sqla_searchcrypt import configure
from tests.cli.clinic import fill
from tests.support.rings import KEY_1


@pytest.mark.parametrize("database_name", ["sqlite"], indirect=True)
def test_models_that_require_a_tenant(clinic, engine, tmp_path):
    fill(engine, 3)
    configure(require_tenant=True)
    refused = clinic("check")
    assert refused.status == 2 and "--key-file" in refused.err and "--where" in refused.err
    (keys := tmp_path / "keys").write_text(KEY_1.hex())
    assert (
        clinic("check", "--key-file", keys, "--table", "patient", "--where", "org = 1").status == 0
    )


def test_a_missing_driver_is_named_as_pip_knows_it(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "MySQLdb", None)
    assert "install mysqlclient" in run("audit", "--url", "mysql+mysqldb://").err
