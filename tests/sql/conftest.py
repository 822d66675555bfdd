from contextlib import ExitStack
from functools import cache

import pytest

from sqla_searchcrypt import configure
from tests.support import databases
from tests.support.accounts import bank  # noqa: F401
from tests.support.payroll import Payroll
from tests.support.rings import RING
from tests.support.twins import Twins


def _twins(database_name, folder, **options):
    configure(RING)
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        yield Twins(engine, **options)


@pytest.fixture(scope="session")
def twins(database_name, tmp_path_factory):
    """Shared by many tests, so nothing is ever committed to it."""
    yield from _twins(database_name, tmp_path_factory.mktemp("twins"))


@pytest.fixture(scope="session")
def scanned(database_name, tmp_path_factory):
    """The same, with `Scan()` on every encrypted column."""
    yield from _twins(database_name, tmp_path_factory.mktemp("scanned"), scan=True)


@pytest.fixture(scope="session")
def _payrolls(tmp_path_factory):
    """Fills each database once, in whatever order the tests that choose their databases run."""

    @cache
    def filled(name):
        url = stack.enter_context(databases.scratch(name, tmp_path_factory.mktemp("payroll")))
        return Payroll(stack.enter_context(databases.connected(url)), name)

    with ExitStack() as stack:
        yield filled


@pytest.fixture
def payroll(database_name, _payrolls):
    """Shared by many tests, so nothing is ever committed to it."""
    return _payrolls(database_name)
