"""Which tests are repeated under a second version of SQLAlchemy."""

from pathlib import Path

from tests.support.databases import NAMES

TESTS = Path(__file__).parents[1]
# The first path that fits gives the databases on which a test is repeated. MySQL is left out,
# since SQLAlchemy has one dialect for it and MariaDB.
REPEATED_ON = {
    "crypto/": (),
    "keys/": (),
    "test_docs.py": (),
    "columns/": ("sqlite", "postgresql"),
    "cli/test_killed_rotation.py": (),
    "cli/test_drivers.py": ("sqlite", "postgresql", "mariadb"),
    "cli/": ("sqlite",),
    "integration/test_benchmarks.py": (),
    "integration/test_ciphersweet": (),
    "integration/test_examples.py": (),
    "integration/": ("sqlite", "postgresql"),
    "maintenance/": ("sqlite",),
    "migrate/test_killed.py": (),
    "migrate/test_columns.py": ("sqlite", "postgresql", "mariadb"),
    "migrate/": ("sqlite",),
    "": ("sqlite", "postgresql", "mariadb"),
}


def depends_on_sqlalchemy(test):
    path = test.path.relative_to(TESTS).as_posix()
    names = next(names for start, names in REPEATED_ON.items() if path.startswith(start))
    parameters = test.callspec.params.values() if hasattr(test, "callspec") else ()
    used = [value for value in parameters if isinstance(value, str) and value in NAMES]
    return bool(names) and all(name in names for name in used)
